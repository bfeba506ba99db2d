//! One pipelined connection to a group, as its users see it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use slotway_protocol::{OwnedRequest, Protocol};
use slotway_topology::Group;
use slotway_topology::access::Role;
use tokio::sync::{Notify, oneshot};

use super::queue::{Effect, Queue, Sink, Stranded, Waiter};
use super::{driver, durability};
use crate::buffer::Buffer;
use crate::fault::{Fault, Outcome};
use crate::routes::Routes;
use crate::worker::Worker;

/// Clients are no longer read once a lane that they need holds this much.
const MAX_QUEUED_BYTES: usize = 4 << 20;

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
    /// For lanes that only listen. RESP3 marks what was not asked for.
    pub const LISTENING: Self = Self { protocol: Protocol::Resp3, ..Self::INITIAL };
}

/// Hears what a server sends unasked. A lane with an observer dials at once and stays connected.
pub trait Observer {
    /// A command that must succeed on each new connection before it is used. A RESP2 connection cannot
    /// carry pushes, so it is given a second one for them, whose id is `side_id`.
    fn setup(&self, _side_id: Option<i64>) -> Option<OwnedRequest> {
        None
    }

    /// A connection is ready.
    fn connected(&self, _lane: &Lane) {}

    /// Takes `message` and returns true, unless it is the reply to a request.
    fn notice(&self, lane: &Lane, message: &[u8]) -> bool;

    /// The topology has changed, and with it perhaps the users.
    fn followed(&self) {}

    /// Messages may have been missed.
    fn missed(&self) {}
}

/// Why a lane is told to give up its connection. A later one outweighs an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Interruption {
    PrimaryChanged,
    Aborted,
}

/// A replica to dial in place of the primary, and the lane that takes over what it fails to answer.
pub struct ReplicaTarget {
    pub address: Arc<str>,
    pub fallback: Rc<Lane>,
}

/// A lane follows its group, not a server: when the primary changes it dials the new one and sends what
/// was waiting.
pub struct Lane {
    pub group: u16,
    pub(super) worker: Rc<Worker>,
    pub(super) spec: Spec,
    pub(super) observer: Option<Rc<dyn Observer>>,
    pub(super) replica: Option<ReplicaTarget>,
    pub(super) queue: RefCell<Queue>,
    /// The routes under which the server sent what has yet to be read, if not the current ones. Oldest first.
    pub(super) earlier_routes: RefCell<VecDeque<Arc<Routes>>>,
    /// Set while the driver sleeps and wants to hear of new requests.
    pub(super) waker: Cell<Option<Waker>>,
    /// Why the driver should give up its connection.
    pub(super) interruption: Cell<Option<Interruption>>,
    /// While set, requests fail at once with it. The driver keeps dialling.
    pub(super) outage: RefCell<Option<Fault>>,
    /// The server's id for the current connection.
    pub(super) server_id: Cell<Option<i64>>,
    /// Counts the connections that were lost, and with them whatever state they had.
    pub(super) losses: Cell<u64>,
    /// Notified when the lane connects, fails, or has room again.
    pub(super) changed: Notify,
    /// How many replicas must have a write before it is answered, and whether so many were last found wanting.
    pub(super) copies: Cell<u8>,
    pub(super) lacks_copies: Cell<bool>,
    pub(super) crowded: Cell<bool>,
    pub(super) used: Cell<bool>,
    /// Whether its owner is gone, so that it ends when it has nothing left to do.
    pub(super) abandoned: Cell<bool>,
    /// Requests rely on the connection's state, so none may move to another.
    pub pinned: Cell<bool>,
    /// The request may rightly get no reply for a long time.
    pub blocking: Cell<bool>,
    max_queued_bytes: usize,
}

/// Keeps a lane running.
pub struct OwnedLane(Rc<Lane>);

impl OwnedLane {
    pub(super) fn spawn(
        worker: &Rc<Worker>,
        spec: Spec,
        group: u16,
        observer: Option<Rc<dyn Observer>>,
        replica: Option<ReplicaTarget>,
    ) -> Self {
        let lane = Rc::new(Lane {
            group,
            worker: worker.clone(),
            spec,
            observer,
            replica,
            queue: RefCell::default(),
            earlier_routes: RefCell::default(),
            waker: Cell::new(None),
            interruption: Cell::new(None),
            outage: RefCell::new(None),
            server_id: Cell::new(None),
            losses: Cell::new(0),
            changed: Notify::new(),
            copies: Cell::new(required_copies(&worker.routes(), group)),
            lacks_copies: Cell::new(false),
            crowded: Cell::new(false),
            used: Cell::new(false),
            abandoned: Cell::new(false),
            pinned: Cell::new(false),
            blocking: Cell::new(false),
            max_queued_bytes: MAX_QUEUED_BYTES.min(worker.config().total_buffer_limit.0 / 16),
        });
        worker.backends.lanes.borrow_mut().push(Rc::downgrade(&lane));
        tokio::task::spawn_local(driver::drive(lane.clone()));
        Self(lane)
    }
}

fn required_copies(routes: &Routes, group: u16) -> u8 {
    routes.group(group).map_or(0, Group::required_copies)
}

impl Deref for OwnedLane {
    type Target = Rc<Lane>;

    fn deref(&self) -> &Rc<Lane> {
        &self.0
    }
}

impl Drop for OwnedLane {
    fn drop(&mut self) {
        self.abandoned.set(true);
        self.wake();
    }
}

impl Lane {
    /// Queues the requests in `pieces`. `sink` gets the reply after the first `skipped`, or an error.
    ///
    /// The driver runs after every task that is ready now, so all they queue goes out in one write.
    #[inline]
    pub fn send(&self, pieces: &[&[u8]], skipped: u32, effect: Effect, sink: Sink) {
        self.enqueue(pieces, Waiter::new(sink, effect, skipped));
    }

    /// [`Self::send`] for a script whose `skipped` requests log in as another user.
    pub fn send_confined(&self, pieces: &[&[u8]], skipped: u32, effect: Effect, sink: Sink) {
        self.enqueue(pieces, Waiter::confined(sink, effect, skipped));
    }

    #[inline]
    fn enqueue(&self, pieces: &[&[u8]], waiter: Waiter) {
        if self.refuses(waiter.effect) {
            return self.turn_away(waiter.sink);
        }
        // A lane with an observer has one client, and may carry a push between a reply and its echo.
        let guarded = waiter.effect.needs_guard() && !self.is_observed();
        let mut queue = self.queue.borrow_mut();
        queue.push(pieces, waiter);
        if guarded {
            queue.guard_last(&self.worker.backends.guard.request);
        }
        self.wake();
    }

    /// [`Self::call`] for a large request that needs no guard.
    pub async fn call_large(&self, request: Buffer, effect: Effect) -> Outcome {
        let (sender, receiver) = oneshot::channel();
        if self.refuses(effect) {
            self.turn_away(Sink::Call(sender));
        } else {
            self.queue.borrow_mut().push_large(request, Waiter::new(Sink::Call(sender), effect, 0));
            self.wake();
        }
        receiver.await.expect("a lane answers or fails every request")
    }

    #[inline]
    fn refuses(&self, effect: Effect) -> bool {
        self.is_down() || (self.lacks_copies.get() && effect.writes())
    }

    #[cold]
    fn turn_away(&self, sink: Sink) {
        let fault = self.outage.borrow().clone();
        self.fail(sink, &fault.unwrap_or_else(|| durability::too_few_copies(self)));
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
        let (sender, receiver) = oneshot::channel();
        self.send(pieces, skipped, effect, Sink::Call(sender));
        async { receiver.await.expect("a lane answers or fails every request") }
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.queue.borrow().bytes() < self.max_queued_bytes
    }

    /// Waits until there is room, which a timeout brings about if the server does not.
    pub async fn room(&self) {
        while !self.has_room() {
            self.crowded.set(true);
            self.changed.notified().await;
        }
    }

    /// Waits until a lane with an observer is connected or has given up for now.
    pub async fn settled(&self) {
        while !self.is_established() && !self.is_down() {
            self.changed.notified().await;
        }
    }

    /// Whether requests fail at once.
    #[inline]
    pub fn is_down(&self) -> bool {
        self.outage.borrow().is_some()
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

    /// Whether the lane has a connection and is not about to give it up.
    pub fn is_established(&self) -> bool {
        self.server_id().is_some() && self.interruption.get().is_none()
    }

    pub fn server_id(&self) -> Option<i64> {
        self.server_id.get()
    }

    pub fn losses(&self) -> u64 {
        self.losses.get()
    }

    /// Fails what is waiting, and drops the connection with whatever state it has.
    pub fn abort(&self) {
        self.interrupt(Interruption::Aborted);
    }

    pub(super) fn follow(&self, old: &Routes, new: &Routes) {
        self.copies.set(required_copies(new, self.group));
        if self.primary_differs(old, new) || self.replica_has_left(new) {
            self.outage.take();
            self.interrupt(Interruption::PrimaryChanged);
        }
    }

    pub(super) fn primary_differs(&self, old: &Routes, new: &Routes) -> bool {
        let [old, new] = [old, new].map(|routes| routes.group(self.group).map(|group| &group.primary));
        old != new
    }

    /// A replica that has left its group may be given another group's data.
    fn replica_has_left(&self, routes: &Routes) -> bool {
        let listed = routes.group(self.group).map_or(&[][..], |group| &group.replicas);
        self.replica.as_ref().is_some_and(|replica| !listed.iter().any(|it| **it == *replica.address))
    }

    fn interrupt(&self, interruption: Interruption) {
        self.interruption.update(|earlier| earlier.max(Some(interruption)));
        self.wake();
    }

    #[inline]
    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub(super) fn shrink(&self, even_if_used: bool) {
        if !self.used.take() || even_if_used {
            self.queue.borrow_mut().shrink();
        }
    }

    /// Settles every waiter of a connection that is gone. Those that can safely be sent again go to the
    /// fallback if there is one, stay if `keep` says so, and fail otherwise.
    pub(super) fn strand(&self, cause: &str, first_refused: bool, keep: bool) {
        let Stranded { resendable, lost } = self.queue.borrow_mut().strand(first_refused);
        let cause = self.describe(cause);
        let (not_run, in_doubt) = (Fault::unavailable(&cause), Fault::in_doubt(&cause));
        for (sink, may_have_run) in lost {
            self.fail(sink, if may_have_run { &in_doubt } else { &not_run });
        }
        match &self.replica {
            Some(replica) => resendable.drain(|bytes, waiter| replica.fallback.enqueue(&[bytes], waiter)),
            None if keep => *self.queue.borrow_mut() = resendable,
            None => resendable.drain(|_, waiter| self.fail(waiter.sink, &not_run)),
        }
        self.changed.notify_waiters();
    }

    pub(super) fn describe(&self, cause: &str) -> String {
        format!("group {}: {cause}", self.group_name())
    }

    fn group_name(&self) -> String {
        self.worker.routes().group(self.group).map_or_else(|| "(removed)".into(), |group| group.name.clone())
    }

    pub(super) fn fail(&self, sink: Sink, fault: &Fault) {
        if !matches!(sink, Sink::Nobody) {
            let outcome = if fault.may_have_run() { "unknown" } else { "not_run" };
            self.worker
                .shared
                .metrics
                .backend_failures
                .with_label_values(&[&self.group_name(), outcome])
                .inc();
        }
        self.worker.tally.tick();
        sink.fail(fault);
    }
}
