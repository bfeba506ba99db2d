//! MONITOR: every group's commands, from all proxies, in one stream. A thread's monitors share their connections.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use memchr::memmem;
use slotway_protocol::OwnedRequest;
use slotway_topology::INTERNAL_PREFIX;
use slotway_topology::duplicate_count::JOB_MARK;

use crate::backend::{Backends, Connection, ConnectionSet, Observer, Spec};
use crate::base::fault::Fault;
use crate::base::version::Version;
use crate::client::{Client, Port};
use crate::routing::nodes::Share;
use crate::routing::stamp;

/// Proxies answer these themselves, so a server that logs one is being looked after rather than used.
const HOUSEKEEPING: [&str; 10] =
    ["auth", "client", "echo", "hello", "info", "ping", "replconf", "role", "select", "wait"];

/// After this, the address of a job's connection may belong to another.
const MARK_LIFETIME: Duration = Duration::from_secs(10);

/// Dropping it ends the client's MONITOR.
pub struct Monitor {
    client: u64,
    lines: Rc<Lines>,
    _connections: Rc<ConnectionSet>,
}

#[derive(Default)]
pub struct Monitors {
    lines: Rc<Lines>,
    connections: RefCell<Weak<ConnectionSet>>,
}

#[derive(Default)]
struct Lines {
    clients: RefCell<HashMap<u64, Rc<Client>>>,
    /// The groups whose lines the cluster port's clients get.
    share: Cell<Share>,
    jobs: RefCell<JobLines>,
}

/// Picks out the lines of the dashboard's jobs, whose connections begin each burst of commands with a mark.
#[derive(Default)]
struct JobLines {
    /// When each was last marked, by group and address.
    connections: HashMap<(u16, Vec<u8>), Instant>,
    /// The groups whose latest command was a job's, as the calls of a script that follow it then are.
    busy_groups: HashSet<u16>,
}

impl JobLines {
    fn has(&mut self, group: u16, origin: &[u8], is_mark: bool) -> bool {
        if is_mark {
            self.connections.retain(|_, marked| marked.elapsed() < MARK_LIFETIME);
            self.connections.insert((group, origin.to_vec()), Instant::now());
        }
        if origin != b"lua]" && !self.connections.is_empty() {
            match self
                .connections
                .get(&(group, origin.to_vec()))
                .is_some_and(|at| at.elapsed() < MARK_LIFETIME)
            {
                true => self.busy_groups.insert(group),
                false => self.busy_groups.remove(&group),
            };
        }
        self.busy_groups.contains(&group)
    }
}

impl Monitors {
    pub async fn start(&self, client: &Rc<Client>, backends: &Backends) -> Result<Monitor, Fault> {
        let spec = Spec { protocol: Spec::LISTENING.protocol, ..Spec::CONTROL };
        let open = self.connections.borrow().upgrade();
        let connections = open.unwrap_or_else(|| backends.observed(spec, self.lines.clone(), true));
        self.connections.replace(Rc::downgrade(&connections));
        // This also lets the lines of earlier commands go by.
        connections.set_up().await?;
        self.lines.clients.borrow_mut().insert(client.id, client.clone());
        Ok(Monitor { client: client.id, lines: self.lines.clone(), _connections: connections })
    }

    pub fn set_share(&self, share: Share) {
        self.lines.share.set(share);
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.lines.clients.borrow_mut().remove(&self.client);
    }
}

impl Observer for Lines {
    fn setup(&self, _version: Version, _side_id: Option<i64>) -> Option<OwnedRequest> {
        Some(OwnedRequest::from_args(&["MONITOR"]))
    }

    /// A line is `+<time> [<database> <origin>] "<command>" "<argument>"…`.
    fn notice(&self, connection: &Connection, line: &[u8]) -> bool {
        if !matches!(line, [b'+', b'0'..=b'9', ..]) {
            return false;
        }
        let mut quoted = line.split(|&byte| byte == b'"');
        let origin =
            quoted.next().and_then(|head| head.split(|&byte| byte == b' ').nth(2)).unwrap_or_default();
        let from_script = origin == b"lua]";
        let command = quoted.next().unwrap_or_default();
        let is = |name: &str| command.eq_ignore_ascii_case(name.as_bytes());
        let first_argument = quoted.nth(1).unwrap_or_default();
        let is_mark = !from_script && is("ping") && first_argument == JOB_MARK;
        if self.jobs.borrow_mut().has(connection.group, origin, is_mark)
            || stamp::is_subject_of(command, first_argument, line)
        {
            return true;
        }
        let about_internals =
            ["memory", "hgetall", "publish", "pubsub", "subscribe", "unsubscribe"].into_iter().any(is)
                && memmem::find(line, INTERNAL_PREFIX).is_some();
        // A connection that is being closed may have a successor already.
        if connection.is_owned() && (from_script || !(about_internals || HOUSEKEEPING.into_iter().any(is))) {
            let is_for_nodes = self.share.get().has_group(connection.group);
            let clients = self.clients.borrow();
            clients.values().filter(|it| is_for_nodes || it.port == Port::Plain).for_each(|it| it.push(line));
        }
        true
    }
}
