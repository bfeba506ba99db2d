//! MONITOR: every group's commands, from all proxies, in one stream.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use memchr::memmem;
use slotway_protocol::OwnedRequest;
use slotway_topology::INTERNAL_PREFIX;
use slotway_topology::duplicate_count::JOB_MARK;

use crate::backend::{Backends, Connection, ConnectionSet, Observer, Spec};
use crate::client::Client;
use crate::routing::stamp;

/// Proxies answer these themselves, so a server that logs one is being looked after rather than used.
const HOUSEKEEPING: [&str; 10] =
    ["auth", "client", "echo", "hello", "info", "ping", "replconf", "role", "select", "wait"];

/// After this, the address of a job's connection may belong to another.
const MARK_LIFETIME: Duration = Duration::from_secs(10);

pub struct Monitor {
    lines: Rc<Lines>,
    pub connections: Rc<ConnectionSet>,
}

struct Lines {
    client: Rc<Client>,
    ended: Cell<bool>,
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

impl Monitor {
    pub fn start(client: &Rc<Client>, backends: &Backends) -> Self {
        let lines =
            Rc::new(Lines { client: client.clone(), ended: Cell::new(false), jobs: RefCell::default() });
        let spec = Spec { protocol: Spec::LISTENING.protocol, ..Spec::CONTROL };
        Self { connections: backends.observed(spec, lines.clone(), true), lines }
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        self.lines.ended.set(true);
    }
}

impl Observer for Lines {
    fn setup(&self, _side_id: Option<i64>) -> Option<OwnedRequest> {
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
            (is("memory") || is("hgetall") || is("publish")) && memmem::find(line, INTERNAL_PREFIX).is_some();
        if !self.ended.get() && (from_script || !(about_internals || HOUSEKEEPING.into_iter().any(is))) {
            self.client.push(line);
        }
        true
    }
}
