//! Carries letters between proxies. Each listens on a channel of its own, on the first few groups.
//!
//! A letter may be lost, so whoever asks sends it again, by another group.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use slotway_protocol::{OwnedRequest, encode, reply};
use slotway_topology::INTERNAL_PREFIX;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::backend::{Backends, Connection, ConnectionSet, Observer, ReplyTarget, Spec};
use crate::base::effect::Effect;
use crate::base::fault::{build, request};
use crate::base::version::Version;
use crate::process::Thread;
use crate::routing::Gate;
use crate::routing::nodes::long_id;

/// Proxies hear each other while any of this many groups is up.
const GROUPS_USED: usize = 3;
/// A group that has been silent for longer is used last, and is not waited for.
const GROUP_WAIT: Duration = Duration::from_millis(250);
const MAX_UNREAD_LETTERS: usize = 16 * 1024;

/// The first line of a letter.
#[derive(Serialize, Deserialize)]
pub struct Heading {
    pub from: String,
    /// The asker's number for the call, or 0 for a notice, to which no answer belongs.
    pub call: u64,
    /// Where in the answer the page begins that is asked for or sent.
    pub offset: usize,
    /// The length of the whole answer, if this is a page of it.
    pub answer_bytes: Option<usize>,
}

pub struct Letter {
    pub heading: Heading,
    pub body: Vec<u8>,
    /// The group that it came by.
    pub group: u16,
}

pub struct Post {
    thread: Rc<Thread>,
    gate: Rc<Gate>,
    connections: Rc<ConnectionSet>,
}

struct Mailbox {
    channel: Vec<u8>,
    gate: Rc<Gate>,
    letters: mpsc::Sender<Letter>,
    notices: mpsc::Sender<Letter>,
}

/// What arrives.
pub struct Inbox {
    pub letters: mpsc::Receiver<Letter>,
    pub notices: mpsc::Receiver<Letter>,
}

pub fn channel(proxy: &str) -> Vec<u8> {
    [INTERNAL_PREFIX, b"proxy:", proxy.as_bytes()].concat()
}

/// Starts every letter. Clients can publish to any channel, but are never shown this, so they cannot pass for a proxy.
fn password(gate: &Gate) -> String {
    long_id(&format!("between the proxies of {}", gate.routes().topology.cluster_id))
}

impl Post {
    pub fn open(thread: Rc<Thread>, gate: Rc<Gate>, backends: &Backends) -> (Rc<Self>, Inbox) {
        let [(letters, unread_letters), (notices, unread_notices)] =
            [(); 2].map(|()| mpsc::channel(MAX_UNREAD_LETTERS));
        let channel = channel(&thread.process.identity.id);
        let mailbox = Rc::new(Mailbox { channel, gate: gate.clone(), letters, notices });
        let connections = backends.observed(Spec::LISTENING, mailbox, false);
        (
            Rc::new(Self { thread, gate, connections }),
            Inbox { letters: unread_letters, notices: unread_notices },
        )
    }

    /// A group without slots may be about to leave, and has nothing by which a failover could freeze it.
    fn connections(&self) -> Vec<Rc<Connection>> {
        let routes = self.gate.routes();
        let groups = routes.topology.groups.iter().filter(|group| !group.slots.is_empty() && !group.down);
        groups.take(GROUPS_USED).map(|group| self.connections.to(group.id)).collect()
    }

    /// The groups by which a letter can go now, best first.
    pub fn usable_groups(&self) -> Vec<u16> {
        let mut groups = Vec::from_iter(self.connections().iter().map(|connection| connection.group));
        groups.retain(|&group| self.is_usable(group));
        groups.sort_by_key(|&group| self.thread.process.health.is_silent(group, GROUP_WAIT));
        groups
    }

    /// PUBLISH is replicated, so during a failover it would put the old primary ahead of the new.
    pub fn is_usable(&self, group: u16) -> bool {
        self.connections.to(group).is_open() && !self.gate.routes().is_failing_over(group)
    }

    pub fn send(&self, group: u16, to: &str, heading: &Heading, body: &[u8]) {
        self.publish(group, to, heading, body, ReplyTarget::Nobody);
    }

    /// `target` gets the number of those who received it, unless the group cannot be used.
    pub fn send_notice(&self, group: u16, to: &str, body: &[u8], target: ReplyTarget) {
        let from = self.thread.process.identity.id.clone();
        self.publish(group, to, &Heading { from, call: 0, offset: 0, answer_bytes: None }, body, target);
    }

    fn publish(&self, group: u16, to: &str, heading: &Heading, body: &[u8], target: ReplyTarget) {
        if self.is_usable(group) {
            let heading = serde_json::to_vec(heading).expect("a heading is plain data");
            let letter = [password(&self.gate).as_bytes(), &heading, b"\n", body].concat();
            let publish = request!("PUBLISH", channel(to), letter);
            self.connections.to(group).send(&[&publish], 0, Effect::Read, target);
        }
    }

    /// Which of `proxies` listen on some group, or `None` if no group says. Every letter that was sent before has then
    /// arrived, unless its group does not answer.
    pub async fn listeners(&self, proxies: &[String]) -> Option<HashSet<String>> {
        let (connections, health) = (self.connections(), &self.thread.process.health);
        if proxies.is_empty() {
            return Some(HashSet::new());
        }
        let args =
            ["PUBSUB", "NUMSUB"].map(Vec::from).into_iter().chain(proxies.iter().map(|it| channel(it)));
        let question = build(|out| encode::command(out, &Vec::from_iter(args)));
        let ask = async |connection: &Rc<Connection>| {
            // One question is enough to find out when a group that hangs is back.
            if health.is_silent(connection.group, GROUP_WAIT) && !connection.is_idle() {
                return None;
            }
            timeout(GROUP_WAIT, connection.call(&question, Effect::Read)).await.ok()?.ok()
        };
        let mut listening: Option<HashSet<_>> = None;
        for answer in join_all(connections.iter().map(ask)).await.into_iter().flatten() {
            let Some(fields) = reply::elements(&answer) else { continue };
            let counts = fields.skip(1).step_by(2).map(reply::integer);
            let found = proxies.iter().zip(counts).filter(|(_, count)| *count > Some(0));
            listening.get_or_insert_default().extend(found.map(|(proxy, _)| proxy.clone()));
        }
        listening
    }
}

impl Mailbox {
    fn open(&self, group: u16, push: &[u8]) -> Option<Letter> {
        let text =
            reply::string(reply::elements(push)?.nth(2)?)?.strip_prefix(password(&self.gate).as_bytes())?;
        let (heading, body) = text.split_at(memchr::memchr(b'\n', text)? + 1);
        Some(Letter { heading: serde_json::from_slice(heading).ok()?, body: body.into(), group })
    }
}

impl Observer for Mailbox {
    fn setup(&self, _version: Version, _side_id: Option<i64>) -> Option<OwnedRequest> {
        Some(OwnedRequest::from_args(&[&b"SUBSCRIBE"[..], &self.channel]))
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        let is_push = message[0] == b'>';
        if let Some(letter) = is_push.then(|| self.open(connection.group, message)).flatten() {
            let _ = if letter.heading.call == 0 { &self.notices } else { &self.letters }.try_send(letter);
        }
        is_push
    }
}
