//! Keeps a thread subscribed, on every group, to the names that its clients want.
//!
//! Changes go to the servers in numbered rounds, each of all that came in one turn. A server that has answered a round
//! has made its changes, and has sent every message that was published before.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use slotway_protocol::{encode, reply};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::backend::{Backends, Connection, ConnectionSet, Mode, Observer, ReplyTarget, Spec};
use crate::base::effect::Effect;
use crate::base::fault::{Fault, request};
use crate::base::version::Version;
use crate::peers::NameKind;
use crate::process::Thread;
use crate::routing::Gate;

/// How long a round waits for a group that is silent or has no socket. It joins when it can.
const GROUP_WAIT: Duration = Duration::from_millis(250);
/// How often a round that waits looks at the groups, and what a server has refused is sent again.
const LOOK_INTERVAL: Duration = Duration::from_millis(25);
/// How often a subscriber's wait for a group may be cut short by a lost socket.
const MAX_LOST_SOCKETS: usize = 3;
/// A socket that ends this soon after a message had more on their way.
const BUSY_WITHIN: Duration = Duration::from_secs(1);
/// A server that takes a new socket this soon has been up all along.
const UP_WITHIN: Duration = Duration::from_millis(250);
/// The connections are closed after this many seconds without a subscriber.
const IDLE_SECONDS: u32 = 5;

pub type Name = (NameKind, Rc<[u8]>);

/// The subscribers, as far as the connections need to know them.
pub trait Wanted {
    fn names(&self) -> Vec<Name>;
    fn has(&self, name: &Name) -> bool;
    fn deliver(&self, connection: &Connection, kind: NameKind, push: &[u8]);

    /// The server went on publishing while this thread was cut off. Redis's subscribers learn that by being closed.
    fn messages_were_lost(&self, group: u16);
}

/// What is known of a group's current socket, or its last.
struct Link {
    answered: u64,
    /// Why the server has refused changes, until it has taken them, and those that have yet to be sent again.
    refusal: Option<Fault>,
    refused: HashSet<Name>,
    primary: Option<String>,
    heard_at: Option<Instant>,
    closed_at: Instant,
}

impl Default for Link {
    fn default() -> Self {
        let (refusal, refused, primary, heard_at) = Default::default();
        Self { answered: 0, refusal, refused, primary, heard_at, closed_at: Instant::now() }
    }
}

pub struct Servers {
    wanted: Rc<dyn Wanted>,
    pub(super) thread: Rc<Thread>,
    pub(super) gate: Rc<Gate>,
    backends: Rc<Backends>,
    this: std::rc::Weak<Self>,
    connections: RefCell<Option<Rc<ConnectionSet>>>,
    links: RefCell<HashMap<u16, Link>>,
    /// The changes of the next round, if anybody waits for one.
    next: RefCell<Option<Vec<Name>>>,
    /// The latest round that was sent, and the latest that need not be waited for any longer.
    sent: Cell<u64>,
    settled: Cell<u64>,
    has_work: Notify,
    has_settled: Notify,
    idle_seconds: Cell<u32>,
}

impl Servers {
    pub fn start(
        wanted: Rc<dyn Wanted>,
        thread: Rc<Thread>,
        gate: Rc<Gate>,
        backends: Rc<Backends>,
    ) -> Rc<Self> {
        let (connections, links, next, sent, settled, has_work, has_settled, idle_seconds) =
            Default::default();
        let servers = Rc::new_cyclic(|this| {
            let this = this.clone();
            Self {
                wanted,
                thread,
                gate,
                backends,
                this,
                connections,
                links,
                next,
                sent,
                settled,
                has_work,
                has_settled,
                idle_seconds,
            }
        });
        tokio::task::spawn_local(servers.clone().send_rounds());
        servers
    }

    /// Has the next round say whether `name` is wanted, and returns its number.
    pub fn tell(&self, name: Option<Name>) -> u64 {
        self.next.borrow_mut().get_or_insert_default().extend(name);
        self.idle_seconds.set(0);
        self.has_work.notify_one();
        self.sent.get() + 1
    }

    /// Waits until every group has answered `round`, or is not worth waiting for.
    pub async fn until_settled(&self, round: u64) {
        while self.settled.get() < round {
            self.has_settled.notified().await;
        }
    }

    pub fn connections(&self) -> Rc<ConnectionSet> {
        let new =
            || self.backends.observed(Spec::LISTENING, self.this.upgrade().expect("it is in use"), true);
        self.connections.borrow_mut().get_or_insert_with(new).clone()
    }

    /// Whether the group has the subscriptions of `round`, which are never those of round 0.
    pub fn is_live(&self, connection: &Connection, round: u64) -> bool {
        let has_answered = |link: &Link| link.answered >= round.max(1) && link.refusal.is_none();
        connection.is_open() && self.links.borrow().get(&connection.group).is_some_and(has_answered)
    }

    /// Waits until it [has](Self::is_live), or says why it cannot.
    pub async fn until_live(&self, connection: &Connection, round: u64) -> Result<(), Fault> {
        let mut lost_sockets = 0;
        while !self.is_live(connection, round) {
            if let Some(refusal) =
                self.links.borrow().get(&connection.group).and_then(|it| it.refusal.clone())
            {
                return Err(refusal);
            }
            match connection.call(&request!("PING"), Effect::Read).await {
                Ok(reply) if reply.starts_with(b"-BUSY ") => return Err(Fault::from_reply(&reply)),
                Err(fault) if connection.is_down() || lost_sockets == MAX_LOST_SOCKETS => return Err(fault),
                outcome => lost_sockets += usize::from(outcome.is_err()),
            }
        }
        Ok(())
    }

    pub fn is_worth_waiting_for(&self, connection: &Connection) -> bool {
        let mut links = self.links.borrow_mut();
        let link = links.entry(connection.group).or_default();
        link.refusal.is_none()
            && (connection.is_open() || link.closed_at.elapsed() < GROUP_WAIT)
            && !self.thread.process.health.is_silent(connection.group, GROUP_WAIT)
    }

    /// Must be called once a second.
    pub fn sweep(&self, is_unused: bool) {
        self.idle_seconds.update(|seconds| if is_unused { seconds.saturating_add(1) } else { 0 });
        if self.idle_seconds.get() >= IDLE_SECONDS && self.settled.get() == self.sent.get() {
            self.connections.take();
            self.links.take();
        }
    }

    async fn send_rounds(self: Rc<Self>) {
        let mut resent_at = Instant::now();
        loop {
            if self.settled.get() < self.sent.get()
                || self.links.borrow().values().any(|it| it.refusal.is_some())
            {
                let _ = timeout(LOOK_INTERVAL, self.has_work.notified()).await;
            } else {
                self.has_work.notified().await;
            }
            if self.next.borrow().is_none() && self.connections.borrow().is_none() {
                continue;
            }
            let connections = self.connections().started();
            let open = || connections.iter().filter(|connection| connection.is_open());
            if let Some(names) = self.next.take() {
                self.sent.update(|sent| sent + 1);
                open().for_each(|connection| self.send(connection, &names, false));
            }
            if resent_at.elapsed() >= LOOK_INTERVAL {
                resent_at = Instant::now();
                open().for_each(|connection| self.resend_refused(connection));
            }
            let awaited = connections.iter().filter(|it| self.is_worth_waiting_for(it));
            let settled = awaited.map(|it| self.links.borrow()[&it.group].answered).min();
            let settled = settled.unwrap_or(self.sent.get());
            if settled > self.settled.get() {
                self.settled.set(settled);
                self.has_settled.notify_waiters();
            }
        }
    }

    fn resend_refused(&self, connection: &Connection) {
        let refused =
            self.links.borrow_mut().get_mut(&connection.group).map(|it| std::mem::take(&mut it.refused));
        if let Some(refused) = refused.filter(|refused| !refused.is_empty()) {
            self.send(connection, &Vec::from_iter(refused), true);
        }
    }

    /// Each name has a command of its own, since only then is there one reply for each, also if it is refused.
    fn send(&self, connection: &Connection, names: &[Name], is_retry: bool) {
        let has_shards = self.backends.version(connection.group) >= Some(Version(7, 0, 0));
        let names =
            Vec::from_iter(names.iter().filter(|it| has_shards || it.0 != NameKind::ShardChannel).cloned());
        let mut requests = if names.is_empty() { request!("PING") } else { Vec::new() };
        for name in &names {
            let commands = [
                ["UNSUBSCRIBE", "SUBSCRIBE"],
                ["PUNSUBSCRIBE", "PSUBSCRIBE"],
                ["SUNSUBSCRIBE", "SSUBSCRIBE"],
            ];
            let command = commands[name.0 as usize][usize::from(self.wanted.has(name))];
            encode::command(&mut requests, &[command.as_bytes(), &name.1]);
        }
        let (this, group, round, skipped) =
            (self.this.clone(), connection.group, self.sent.get(), names.len().max(1) - 1);
        // If the socket is lost instead, the next one starts from all the names.
        let note_answer = move |reply: &[u8]| {
            let Some(servers) = this.upgrade() else { return };
            let mut links = servers.links.borrow_mut();
            let link = links.entry(group).or_default();
            link.answered = link.answered.max(round);
            if reply::is_error(reply) && !names.is_empty() {
                link.refusal = Some(Fault::from_reply(reply));
                link.refused.extend(names);
            } else if is_retry && link.refused.is_empty() {
                link.refusal = None;
            }
            servers.has_work.notify_one();
        };
        connection.send(&[&requests], skipped as u32, Effect::Read, ReplyTarget::on_reply(note_answer));
    }
}

impl Observer for Servers {
    fn connected(&self, connection: &Connection) {
        connection.mode.set(Mode::Pinned);
        let primary = self.gate.routes().primary(connection.group).cloned();
        let link = Link { primary: primary.clone(), ..Link::default() };
        if let Some(last) = self.links.borrow_mut().insert(connection.group, link)
            && last.primary == primary
            && last.closed_at.elapsed() < UP_WITHIN
            && last.heard_at.is_some_and(|heard_at| last.closed_at - heard_at < BUSY_WITHIN)
        {
            self.wanted.messages_were_lost(connection.group);
        }
        self.send(connection, &self.wanted.names(), false);
    }

    /// A server's confirmation of a subscription is a push too, and is taken as the reply.
    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        let push = Some(message).filter(|message| message[0] == b'>');
        let kind = match push.and_then(|push| reply::string(reply::elements(push)?.next()?)) {
            Some(b"message") => NameKind::Channel,
            Some(b"pmessage") => NameKind::Pattern,
            Some(b"smessage") => NameKind::ShardChannel,
            _ => return false,
        };
        // A connection that is being closed may have a successor already.
        if connection.is_owned() {
            self.links.borrow_mut().entry(connection.group).or_default().heard_at = Some(Instant::now());
            self.wanted.deliver(connection, kind, message);
        }
        true
    }

    fn lost(&self, connection: &Connection) {
        let mut links = self.links.borrow_mut();
        let link = links.entry(connection.group).or_default();
        *link = Link { primary: link.primary.take(), heard_at: link.heard_at, ..Link::default() };
    }

    fn reads_to_the_end(&self) -> bool {
        true
    }

    fn is_ready(&self, connection: &Connection) -> bool {
        self.is_live(connection, 0)
    }
}
