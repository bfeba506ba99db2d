//! One pipelined connection to a group, as its users see it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use hashbrown::HashMap;
use slotway_coordination::proxy::Routes;
use slotway_protocol::{OwnedRequest, Protocol};
use slotway_topology::Group;
use slotway_topology::access::Role;
use tokio::sync::{Notify, oneshot};

use super::echo::Echo;
use super::lost_sockets::LostSockets;
use super::queue::{Queue, Waiter};
use super::state::{End, Event, Interruption, State};
use super::target::ReplyTarget;
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, request};
use crate::base::version::Version;
use crate::process::Thread;
use crate::routing::Gate;

/// Clients are no longer read once a connection that they need holds this much.
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// How long a group may have been silent before a client starts to listen without it.
const SET_UP_WAIT: Duration = Duration::from_secs(1);

/// The state that a connection is given when it is dialled, and keeps.
///
/// Databases do not share a connection: a SELECT between requests can be refused, for instance with BUSY,
/// and the requests behind it would then run in the wrong database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Spec {
    pub database: u8,
    pub protocol: Protocol,
    pub role: Role,
    pub no_touch: bool,
}

impl Spec {
    /// What a new client starts with.
    pub const INITIAL: Self =
        Self { database: 0, protocol: Protocol::Resp2, role: Role::Data, no_touch: false };
    /// For the proxy's own questions. A busy server can be reached with it, since it needs no SELECT.
    pub const CONTROL: Self = Self { role: Role::Control, ..Self::INITIAL };
    /// For connections that only listen. RESP3 marks what was not asked for.
    pub const LISTENING: Self = Self { protocol: Protocol::Resp3, ..Self::INITIAL };
}

/// Hears what a server sends unasked. A connection with an observer dials at once and stays connected.
pub trait Observer {
    /// Whether the pushes come on a second socket. The first then carries only replies, so clients can share it.
    fn has_side_socket(&self) -> bool {
        false
    }

    /// A command that must succeed on each new socket before it is used. `side_id` is the second socket's id.
    fn setup(&self, _version: Version, _side_id: Option<i64>) -> Option<OwnedRequest> {
        None
    }

    /// A new socket is ready.
    fn connected(&self, _connection: &Connection) {}

    /// Takes `message` and returns true, unless it is the reply to a request.
    fn notice(&self, connection: &Connection, message: &[u8]) -> bool;

    /// Messages may have been missed, since keys have moved.
    fn missed(&self) {}

    /// A socket has ended, and messages may have been missed with it.
    fn lost(&self, _connection: &Connection) {
        self.missed();
    }

    /// Whether a planned failover has to let it read all that the old primary has sent. Its requests may then still go
    /// there, so they must touch no key.
    fn reads_to_the_end(&self) -> bool {
        false
    }

    /// Whether it misses nothing that happens on the group from now on.
    fn is_ready(&self, connection: &Connection) -> bool {
        connection.is_open()
    }
}

/// What a borrower is doing with a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Plain,
    /// Its requests rely on the socket's state, so none may move to another.
    Pinned,
    /// Its request may rightly get no reply for a long time.
    Blocking,
}

/// What all of a thread's connections have in common.
#[derive(Clone)]
pub(super) struct Context {
    pub thread: Rc<Thread>,
    pub gate: Rc<Gate>,
    pub echo: Rc<Echo>,
    pub lost_sockets: Rc<LostSockets>,
    /// What each group's primary said it was, when it was last dialled.
    pub versions: Rc<RefCell<HashMap<u16, Version>>>,
}

/// A replica to dial in place of the primary, and the connection that takes over what it fails to answer.
pub(super) struct ReplicaTarget {
    pub address: Arc<str>,
    pub fallback: Rc<Connection>,
}

/// A connection follows its group, not a server: when the primary changes it dials the new one and sends what was
/// waiting.
pub struct Connection {
    pub group: u16,
    pub mode: Cell<Mode>,
    pub(super) context: Context,
    pub(super) spec: Spec,
    pub(super) observer: Option<Rc<dyn Observer>>,
    /// Whether pushes come between its replies. Clients' own requests are never sent on such a connection.
    pub(super) carries_pushes: bool,
    pub(super) replica: Option<ReplicaTarget>,
    pub(super) queue: RefCell<Queue>,
    state: RefCell<State>,
    /// Counts the sockets that were lost, and with them whatever state they had.
    pub(super) losses: Cell<u64>,
    /// Whether it still has an owner. Without one it ends as soon as it has nothing left to do.
    pub(super) is_owned: Cell<bool>,
    /// How many replicas must have a write before it is answered, and whether so many were last found wanting.
    pub(super) copies: Cell<u8>,
    pub(super) lacks_copies: Cell<bool>,
    /// The routes under which the server sent what has yet to be read, if not the current ones. Oldest first.
    pub(super) earlier_routes: RefCell<VecDeque<Arc<Routes>>>,
    /// Whether its server is known to be in another zone.
    is_far: Cell<bool>,
    /// Set while the task sleeps and wants to hear of new requests.
    pub(super) waker: Cell<Option<Waker>>,
    /// Notified when there is room again, if anybody has asked for that.
    has_room_again: Notify,
    is_room_awaited: Cell<bool>,
    was_used: Cell<bool>,
    max_queued_bytes: usize,
}

fn required_copies(routes: &Routes, group: u16) -> u8 {
    routes.group(group).map_or(0, Group::required_copies)
}

impl Connection {
    pub(super) fn new(
        context: Context,
        spec: Spec,
        group: u16,
        observer: Option<Rc<dyn Observer>>,
        replica: Option<ReplicaTarget>,
    ) -> Self {
        let copies = required_copies(&context.gate.routes(), group);
        Self {
            max_queued_bytes: MAX_QUEUED_BYTES.min(context.thread.config().total_buffer_limit.0 / 16),
            group,
            mode: Cell::default(),
            context,
            spec,
            carries_pushes: observer.as_ref().is_some_and(|observer| !observer.has_side_socket()),
            observer,
            replica,
            queue: RefCell::default(),
            state: RefCell::default(),
            losses: Cell::new(0),
            is_owned: Cell::new(true),
            copies: Cell::new(copies),
            lacks_copies: Cell::new(false),
            earlier_routes: RefCell::default(),
            is_far: Cell::new(false),
            waker: Cell::new(None),
            has_room_again: Notify::new(),
            is_room_awaited: Cell::new(false),
            was_used: Cell::new(false),
        }
    }

    /// Queues the requests in `pieces`. `target` gets the reply after the first `skipped`, or an error.
    ///
    /// The connection's task runs after every task that is ready now, so all they queue goes out in one write.
    #[inline]
    pub fn send(&self, pieces: &[&[u8]], skipped: u32, effect: Effect, target: ReplyTarget) {
        self.enqueue(pieces, Waiter::new(target, effect, skipped));
    }

    /// [`Self::send`] for a script whose `skipped` requests log in as another user.
    pub fn send_confined(&self, pieces: &[&[u8]], skipped: u32, effect: Effect, target: ReplyTarget) {
        self.enqueue(pieces, Waiter::confined(target, effect, skipped));
    }

    #[inline]
    pub(super) fn enqueue(&self, pieces: &[&[u8]], waiter: Waiter) {
        if self.refuses(waiter.effect) {
            return self.fail(waiter.target, &self.refusal());
        }
        let needs_echo = waiter.effect.needs_echo() && !self.carries_pushes;
        let mut queue = self.queue.borrow_mut();
        queue.push(pieces, waiter);
        if needs_echo {
            queue.echo_after_last(&self.context.echo.request);
        }
        self.wake();
    }

    /// Queues one request now; the future only waits for the reply.
    pub fn call(&self, request: &[u8], effect: Effect) -> impl Future<Output = Outcome> + use<> {
        self.call_several(&[request], 0, effect)
    }

    /// Like [`Self::send`], with the reply as a future.
    pub fn call_several(
        &self,
        pieces: &[&[u8]],
        skipped: u32,
        effect: Effect,
    ) -> impl Future<Output = Outcome> + use<> {
        let (target, reply) = ReplyTarget::call(None);
        self.send(pieces, skipped, effect, target);
        reply
    }

    /// [`Self::call`] for a large write.
    pub fn call_large(&self, request: Buffer) -> impl Future<Output = Outcome> + use<> {
        let (target, reply) = ReplyTarget::call(None);
        if self.refuses(Effect::Write) {
            self.fail(target, &self.refusal());
        } else {
            self.queue.borrow_mut().push_large(request, Waiter::new(target, Effect::Write, 0));
            self.wake();
        }
        reply
    }

    /// Gives a future that is ready once every request that is queued now has been answered or has failed. For a
    /// connection that has none, that is once it has been set up or has failed to be.
    pub fn drained(&self) -> impl Future<Output = ()> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.send(&[&request!("PING")], 0, Effect::Read, ReplyTarget::Drain(sender));
        async { _ = receiver.await }
    }

    #[inline]
    fn refuses(&self, effect: Effect) -> bool {
        self.is_down() || (self.lacks_copies.get() && effect.writes())
    }

    #[cold]
    fn refusal(&self) -> Fault {
        match &*self.state.borrow() {
            State::Down(fault) => fault.clone(),
            State::Closed => Fault::unavailable(self.describe("the connection was closed")),
            // Durability is never lowered instead.
            _ => {
                let cause = self.describe("too few replicas are in sync");
                Fault::new(format!("NOREPLICAS {cause}; the command had no effect"))
            }
        }
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.queue.borrow().bytes() < self.max_queued_bytes
    }

    /// Waits until there is room, which a timeout brings about if the server does not.
    pub async fn room(&self) {
        while !self.has_room() {
            self.is_room_awaited.set(true);
            self.has_room_again.notified().await;
        }
    }

    /// For the connection's task to call when requests may have left the queue.
    #[inline]
    pub(super) fn note_turn(&self) {
        self.was_used.set(true);
        if self.is_room_awaited.get() && self.has_room() {
            self.is_room_awaited.set(false);
            self.has_room_again.notify_waiters();
        }
    }

    /// Whether requests fail at once.
    #[inline]
    pub fn is_down(&self) -> bool {
        self.state.borrow().refuses()
    }

    /// Whether no request awaits a reply.
    pub fn is_idle(&self) -> bool {
        self.queue.borrow().is_empty()
    }

    pub fn role(&self) -> Role {
        self.spec.role
    }

    pub fn is_observed(&self) -> bool {
        self.observer.is_some()
    }

    pub fn is_observed_by(&self, observer: &dyn Observer) -> bool {
        self.observer.as_ref().is_some_and(|own| std::ptr::addr_eq(Rc::as_ptr(own), observer))
    }

    pub fn is_owned(&self) -> bool {
        self.is_owned.get()
    }

    /// Waits for `set_up`, which makes an observer hear this group. A group that is dead, hung or busy with a script has
    /// nothing to report, and is set up when it is back, so that is no error.
    pub async fn unless_out_of_service(
        &self,
        set_up: impl Future<Output = Result<(), Fault>>,
    ) -> Result<(), Fault> {
        let health = &self.context.thread.process.health;
        match health.unless_silent(self.group, SET_UP_WAIT, set_up).await {
            Some(Err(fault))
                if !fault.cause().starts_with("BUSY ") && !health.is_silent(self.group, SET_UP_WAIT / 4) =>
            {
                Err(fault)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn is_blocking(&self) -> bool {
        self.mode.get() == Mode::Blocking
    }

    /// Whether there is a socket that is not about to be given up.
    pub fn is_open(&self) -> bool {
        self.server_id().is_some()
    }

    /// The server's id for the socket, if it [is open](Self::is_open).
    pub fn server_id(&self) -> Option<i64> {
        if let State::Open { server_id } = *self.state.borrow() { Some(server_id) } else { None }
    }

    pub fn losses(&self) -> u64 {
        self.losses.get()
    }

    /// Fails what is waiting, and drops the socket with whatever state it has.
    pub fn abort(&self) {
        self.interrupt(Interruption::Aborted);
    }

    pub(super) fn interrupt(&self, interruption: Interruption) {
        self.change_state(Event::Interrupt(interruption));
        self.wake();
    }

    /// The only place where the state changes.
    pub(super) fn change_state(&self, event: Event) {
        self.state.replace(self.state.take().after(event));
    }

    /// Why the task has to give up its socket, if it has to.
    #[inline]
    pub(super) fn poll_end(&self) -> Poll<End> {
        let State::Interrupted(interruption) = *self.state.borrow() else {
            return if self.is_owned.get() || !self.is_idle() {
                Poll::Pending
            } else {
                Poll::Ready(End::Abandoned)
            };
        };
        self.change_state(Event::InterruptionNoted);
        Poll::Ready(End::Interrupted(interruption))
    }

    pub(super) fn find_zone(&self, routes: &Routes) {
        let address =
            self.replica.as_ref().map(|it| &*it.address).or(routes.primary(self.group).map(String::as_str));
        let is_near = address.and_then(|it| self.context.thread.process.identity.is_near(&routes.policy, it));
        self.is_far.set(is_near == Some(false));
    }

    /// Notes bytes that were written to the server or read from it.
    #[inline]
    pub(super) fn count_bytes(&self, bytes: usize) {
        if self.is_far.get() {
            self.context.thread.process.metrics.cross_zone_bytes.inc_by(bytes as u64);
        }
    }

    pub(super) fn follow(&self, old: &Routes, new: &Routes) {
        self.copies.set(required_copies(new, self.group));
        self.find_zone(new);
        // A replica that has left its group may be given another group's data.
        let listed = new.group(self.group).map_or(&[][..], |group| &group.replicas);
        let has_left = |replica: &ReplicaTarget| !listed.iter().any(|it| **it == *replica.address);
        let has_new_server =
            old.primary(self.group) != new.primary(self.group) || self.replica.as_ref().is_some_and(has_left);
        if has_new_server && !self.finishes_old_primary(old, new) {
            self.interrupt(Interruption::ServerChanged);
        }
    }

    /// Whether it turns to its group's new primary only once it [has read the old one's messages](Observer::reads_to_the_end).
    pub(super) fn finishes_old_primary(&self, old: &Routes, new: &Routes) -> bool {
        let is_planned =
            new.is_failing_over(self.group) && old.primary(self.group) != new.primary(self.group);
        is_planned
            && self.is_open()
            && self.observer.as_ref().is_some_and(|observer| observer.reads_to_the_end())
    }

    /// Whether a message that has just been read, about `key`, comes from the group that owned it then, and not
    /// from a job's copy or leftover.
    pub fn spoke_as_owner(&self, database: u8, key: &[u8]) -> bool {
        match self.earlier_routes.borrow().front() {
            Some(routes) => self.is_owner_in(routes, database, key),
            None => self.is_owner(database, key),
        }
    }

    /// Whether the connection's group owns `key` now.
    pub fn is_owner(&self, database: u8, key: &[u8]) -> bool {
        self.is_owner_in(&self.context.gate.routes(), database, key)
    }

    /// Without a job nothing is hidden, since a client may publish to a keyspace channel on any group.
    fn is_owner_in(&self, routes: &Routes, database: u8, key: &[u8]) -> bool {
        !routes.topology.is_moving_keys || routes.owner_of_key(database, key) == Ok(self.group)
    }

    #[inline]
    pub(super) fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub(super) fn shrink(&self, even_if_used: bool) {
        if !self.was_used.take() || even_if_used {
            self.queue.borrow_mut().shrink();
        }
    }

    pub(super) fn describe(&self, cause: &str) -> String {
        format!("group {}: {cause}", self.group_name())
    }

    fn group_name(&self) -> String {
        let routes = self.context.gate.routes();
        routes.group(self.group).map_or_else(|| "(removed)".into(), |group| group.name.clone())
    }

    pub(super) fn fail(&self, target: ReplyTarget, fault: &Fault) {
        let thread = &self.context.thread;
        if target.is_awaited() {
            let outcome = if fault.may_have_run() { "unknown" } else { "not_run" };
            thread.process.metrics.backend_failures.with_label_values(&[&self.group_name(), outcome]).inc();
        }
        thread.tally.tick();
        target.fail(fault);
    }
}
