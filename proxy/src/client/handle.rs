//! The side of a client that other tasks on its thread can reach.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use slotway_protocol::command::Command;
use slotway_protocol::{OwnedRequest, Protocol, Request};

use super::Clients;
use super::delayed_flush::{Delay, Flushable};
use super::login::Login;
use super::presence::Presence;
use super::replies::Replies;
use super::tenant::Seat;
use super::writes::Writes;
use crate::backend::{Recipient, Ticket};
use crate::base::buffer::Buffer;
use crate::base::memory::SMALL_CLIENT_BYTES;
use crate::metrics::senders::Origin;
use crate::process::{Thread, batching};

/// Output this long is written without waiting for the rest of its batch.
pub const FLUSH_BYTES: usize = 64 * 1024;
/// All that may wait for a client that has not given the password.
pub const UNAUTHENTICATED_LIMIT_BYTES: usize = 256 * 1024;
/// The bounds on how many of a client's requests may await their replies.
const MIN_WINDOW: usize = 4;
const FIRST_WINDOW: usize = 256;
const MAX_WINDOW: usize = 4096;
/// A shared connection cannot be paused for one client, so its window narrows until about this much is on the way.
const WINDOW_BYTES: usize = 8 << 20;

/// Which listener a client came through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Port {
    Plain,
    Cluster,
}

/// The limit that cost a client its connection.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Client,
    Subscriber,
    Total,
    User,
}

/// Why a client's next request has not started.
#[derive(Clone, Copy)]
pub enum Wait {
    /// It has been paid for, and its user's rate allows it then.
    ForTurn(Instant),
    /// Its thread is overloaded. It and those that came with it are refused then.
    ForRoom(Instant),
}

/// Why a blocked command should stop waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unblock {
    /// Answer as if the time had run out.
    Timeout,
    Error,
    /// Nobody is there to answer.
    Gone,
}

/// What CLIENT LIST shows of a session.
#[derive(Default)]
pub struct Profile {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub database: u8,
    pub protocol: Protocol,
    /// Of channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    pub monitoring: bool,
    pub readonly: bool,
    pub no_evict: bool,
    pub no_touch: bool,
    /// The client that gets its invalidations, zero for itself, if it is tracking.
    pub tracking_redirect: Option<u64>,
    pub tracking_broadcast: bool,
    pub redirect_broken: bool,
    pub watched_keys: usize,
}

impl Profile {
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}

pub struct Client {
    pub id: u64,
    /// Orders the thread's clients by age.
    pub serial: u64,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub port: Port,
    pub thread: Rc<Thread>,
    pub clients: Rc<Clients>,
    pub login: Login,
    /// Set while it is logged in.
    pub(super) seat: RefCell<Option<Seat>>,
    pub wait: Cell<Option<Wait>>,
    /// Whether its latest request with keys was refused for overload.
    pub was_shed: Cell<bool>,
    pub profile: RefCell<Profile>,
    pub writes: Writes,
    /// By [`Thread::now_seconds`].
    pub created_at: u64,
    pub active_at: Cell<u64>,
    pub seen: batching::Seen,
    pub last_command: Cell<Option<&'static Command>>,
    /// The commands and bytes of an open transaction.
    pub queued: Cell<Option<(usize, usize)>>,
    /// Requests that were read and not yet passed on.
    pub input_bytes: Cell<usize>,
    pub limit_bytes: Cell<usize>,
    /// The request with which a wait that was cut short by the proxy's stopping can go on elsewhere.
    pub unfinished: Cell<Option<Box<[u8]>>>,
    /// When that wait began.
    pub blocked_since_ns: Cell<Option<u64>>,
    /// A request that has to [start again](Self::start_again), before any other.
    pub repeated: Cell<Option<Box<OwnedRequest>>>,
    /// How long the running command has waited for its slots, if it has locked any.
    pub lock_wait_us: Cell<Option<u32>>,
    /// For [`Presence`]. The client's task owns the socket.
    pub socket: Cell<RawFd>,
    pub replies: RefCell<Replies>,
    pub delay: Delay,
    pub window: Cell<usize>,
    /// The client's task is woken once no more than this many replies are pending.
    pub wake_at_pending: Cell<usize>,
    pub shrink_requested: Cell<bool>,
    pub retiring: Cell<bool>,
    /// Set while the task sleeps.
    waker: Cell<Option<Waker>>,
    /// Messages that must follow the reply of the command that is running.
    deferred: RefCell<Option<Buffer>>,
    blocked: Cell<bool>,
    presence: RefCell<Option<Arc<Presence>>>,
    unblock: Cell<Option<Unblock>>,
    gone: Cell<bool>,
    closed: Cell<bool>,
}

impl Client {
    pub fn new(clients: &Rc<Clients>, id: u64, peer: SocketAddr, local: SocketAddr, port: Port) -> Self {
        let thread = &clients.thread;
        Self {
            id,
            serial: clients.next_serial(),
            seat: RefCell::default(),
            wait: Cell::new(None),
            was_shed: Cell::new(false),
            peer,
            local,
            port,
            thread: thread.clone(),
            clients: clients.clone(),
            login: Login::new(&clients.accounts()),
            profile: RefCell::default(),
            writes: Writes::default(),
            created_at: thread.now_seconds(),
            active_at: Cell::new(thread.now_seconds()),
            repeated: Cell::new(None),
            lock_wait_us: Cell::new(None),
            seen: batching::Seen::default(),
            last_command: Cell::new(None),
            queued: Cell::new(None),
            input_bytes: Cell::new(0),
            limit_bytes: Cell::new(thread.config().client_limit_bytes()),
            unfinished: Cell::new(None),
            blocked_since_ns: Cell::new(None),
            socket: Cell::new(-1),
            replies: RefCell::default(),
            delay: Delay::default(),
            window: Cell::new(FIRST_WINDOW),
            wake_at_pending: Cell::new(0),
            shrink_requested: Cell::new(false),
            retiring: Cell::new(false),
            waker: Cell::new(None),
            deferred: RefCell::new(None),
            blocked: Cell::new(false),
            presence: RefCell::new(None),
            unblock: Cell::new(None),
            gone: Cell::new(false),
            closed: Cell::new(false),
        }
    }

    /// Fills a place in the order of replies.
    #[inline]
    fn fill(self: &Rc<Self>, ticket: Ticket, reply: &[u8]) {
        if self.closed.get() {
            return;
        }
        self.narrow_window(reply.len());
        self.replies.borrow_mut().deliver(ticket, reply, &self.thread.tally);
        self.review_output();
    }

    #[inline]
    fn narrow_window(&self, reply_bytes: usize) {
        if reply_bytes > WINDOW_BYTES / MAX_WINDOW {
            let bytes = WINDOW_BYTES.min(self.limit_bytes.get() / 4);
            self.window.update(|window| window.min(bytes / reply_bytes).max(MIN_WINDOW));
        }
    }

    /// Adds a reply that the proxy made itself.
    pub fn answer(self: &Rc<Self>, reply: &[u8]) {
        let ticket = self.replies.borrow_mut().reserve();
        self.fill(ticket, reply);
    }

    /// Gives the request that has the place `ticket` to the slow path, unless a later one has started.
    #[cold]
    pub fn start_again(self: &Rc<Self>, ticket: Ticket, request: Request<'_>) -> bool {
        let is_last = self.replies.borrow().next_place().0 == ticket.plus(1).0 && !self.clients.are_leaving();
        if is_last {
            self.repeated.set(Some(Box::new(request.to_owned())));
            self.fill(ticket, b"");
            self.wake();
        }
        is_last
    }

    /// Whether Redis's `timeout` applies to it now.
    pub fn may_time_out(&self) -> bool {
        let (profile, replies) = (self.profile.borrow(), self.replies.borrow());
        let is_owed = replies.pending() > 0 || !replies.output.is_empty() || self.deferred.borrow().is_some();
        !is_owed
            && self.wait.get().is_none()
            && !self.blocked.get()
            && !profile.is_subscriber()
            && !profile.monitoring
    }

    /// Sends a message that answers no request.
    pub fn push(self: &Rc<Self>, message: &[u8]) {
        if self.closed.get() {
            return;
        }
        match &mut *self.deferred.borrow_mut() {
            Some(deferred) => deferred.extend(message),
            None => self.replies.borrow_mut().push_message(message, &self.thread.tally),
        }
        self.active_at.set(self.thread.now_seconds());
        let output_bytes = self.output_bytes();
        if output_bytes > self.thread.config().subscriber_buffer_limit.0 {
            return self.evict(Limit::Subscriber);
        }
        if output_bytes < FLUSH_BYTES.min(SMALL_CLIENT_BYTES) && self.replies.borrow().pending() == 0 {
            return self.clients.paced_flush.add(self);
        }
        self.review_output();
    }

    /// Holds messages back until [`Self::release_pushes`].
    pub fn defer_pushes(&self) {
        self.deferred.borrow_mut().get_or_insert_default();
    }

    pub fn release_pushes(self: &Rc<Self>) {
        if let Some(deferred) = self.deferred.take().filter(|deferred| !deferred.is_empty()) {
            self.push(deferred.as_slice());
        }
    }

    /// The messages that were held back. Later ones are not.
    pub fn take_deferred(&self) -> Buffer {
        self.deferred.take().unwrap_or_default()
    }

    /// The place in the order of replies that follows the reply to the request being sent.
    pub fn after_current_request(&self) -> Ticket {
        // On the slow path a reply takes its place only once it is there.
        self.replies.borrow().next_place().plus(usize::from(self.deferred.borrow().is_some()))
    }

    /// The limit on a client that has not logged in is its own, and lower than any setting.
    pub fn follow_config(&self) {
        if self.limit_bytes.get() != UNAUTHENTICATED_LIMIT_BYTES {
            self.limit_bytes.set(self.thread.config().client_limit_bytes());
        }
    }

    pub fn set_muted(&self, muted: bool) {
        self.replies.borrow_mut().muted = muted;
    }

    #[inline]
    fn review_output(self: &Rc<Self>) {
        let replies = self.replies.borrow();
        let (pending, ready_bytes, held_bytes) =
            (replies.pending(), replies.output.len(), replies.held_bytes());
        drop(replies);
        if pending <= self.wake_at_pending.get() || ready_bytes >= FLUSH_BYTES {
            self.wake();
        } else if ready_bytes > 0 {
            self.clients.delayed_flush.watch(self);
        }
        if held_bytes >= SMALL_CLIENT_BYTES {
            self.enforce_limits();
        }
    }

    pub fn output_bytes(&self) -> usize {
        self.replies.borrow().held_bytes() + self.deferred.borrow().as_ref().map_or(0, Buffer::len)
    }

    /// All that waits on this client's account.
    pub fn held_bytes(&self) -> usize {
        if self.closed.get() {
            return 0;
        }
        self.input_bytes.get() + self.output_bytes() + self.queued.get().map_or(0, |(_, bytes)| bytes)
    }

    pub fn enforce_limits(&self) {
        if self.held_bytes() > self.limit_bytes.get() {
            self.evict(Limit::Client);
        }
        self.charge_tenant();
        self.clients.enforce_total_limit();
    }

    /// Doubles the window of a client that filled it. Large replies narrow it again.
    pub fn widen_window(&self) {
        self.window.update(|window| (window * 2).min(MAX_WINDOW));
    }

    #[cold]
    pub fn evict(&self, limit: Limit) {
        let limit = match limit {
            Limit::Client => "client_buffer_limit",
            Limit::Subscriber => "subscriber_buffer_limit",
            Limit::Total => "total_buffer_limit",
            Limit::User => "user_memory",
        };
        let (requests_bytes, replies_bytes) = (self.input_bytes.get(), self.output_bytes());
        tracing::warn!(client = %self.peer, limit, requests_bytes, replies_bytes, "dropped a client at a buffer limit");
        self.thread.process.metrics.evicted_clients.with_label_values(&[limit]).inc();
        self.close();
    }

    /// Ends the connection without sending what is waiting. A command in progress still runs to its end.
    pub fn close(&self) {
        self.closed.set(true);
        self.replies.take();
        self.deferred.take();
        self.seat.take();
        self.mark_gone();
    }

    /// Closes the connection because of a change to its user.
    pub fn end_login(&self) {
        self.login.has_ended.set(true);
        if !self.login.is_changing_users.get() {
            self.close();
        }
    }

    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Ends the connection once what was read from it has been answered.
    pub fn retire(&self) {
        self.retiring.set(true);
        self.mark_gone();
    }

    /// Notes that the client has hung up, so nothing more should be taken for it.
    pub fn mark_gone(&self) {
        self.gone.set(true);
        self.presence.borrow().iter().for_each(|presence| presence.mark_gone());
        self.wake();
    }

    pub fn is_gone(&self) -> bool {
        self.gone.get()
    }

    /// Whether it is in a command that may go on for ever.
    pub fn is_waiting(&self) -> bool {
        self.blocked.get()
    }

    /// Whether that command has found nothing to take, so that Redis would count it as blocked.
    pub fn is_blocked(&self) -> bool {
        self.blocked.get() && !self.presence.borrow().as_ref().is_some_and(|it| it.is_arriving())
    }

    /// Lets other threads ask after the client, until its next wait has ended.
    pub fn show_presence(&self, is_arriving: bool) -> Arc<Presence> {
        self.presence.borrow_mut().insert(Arc::new(Presence::new(self.socket.get(), is_arriving))).clone()
    }

    /// Runs a blocking command's wait. Meanwhile messages are delivered and the socket is watched.
    pub async fn while_blocked<T>(self: &Rc<Self>, wait: impl Future<Output = T>) -> T {
        self.blocked.set(true);
        self.release_pushes();
        let began_us = self.thread.tally.tick();
        let outcome = wait.await;
        let start = self.replies.borrow().start.later_by(self.thread.tally.tick() - began_us);
        self.replies.borrow_mut().start = start;
        self.defer_pushes();
        self.blocked.set(false);
        self.presence.take();
        self.unblock.set(None);
        outcome
    }

    /// Carries out CLIENT UNBLOCK, and returns whether there was anything to unblock.
    pub fn unblock(&self, how: Unblock) -> bool {
        if self.blocked.get() {
            self.unblock.set(Some(how));
            self.wake();
        }
        self.blocked.get()
    }

    /// The reason to stop blocking, if there is one.
    pub fn interruption(&self) -> Option<Unblock> {
        if self.gone.get() { Some(Unblock::Gone) } else { self.unblock.get() }
    }

    /// Waits for a reason to stop blocking. Only the client's own task may call it, as that is what is woken.
    pub async fn interrupted(&self) -> Unblock {
        poll_fn(|_| self.interruption().map_or(Poll::Pending, Poll::Ready)).await
    }

    /// Waits until the proxy is stopping. Only the client's own task may call it.
    pub async fn proxy_leaves(&self) {
        poll_fn(|_| if self.clients.are_leaving() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Frees the spare capacity of the client's buffers, some now and the rest when its task runs.
    pub fn shrink(&self) {
        self.replies.borrow_mut().shrink();
        self.shrink_requested.set(true);
        self.wake();
    }

    #[inline]
    pub fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Called as the task starts a turn: it needs no waking for what it does itself.
    #[inline]
    pub fn begin_turn(&self) -> Option<Waker> {
        self.waker.take()
    }

    #[inline]
    pub fn end_turn(&self, waker: Waker) {
        self.waker.set(Some(waker));
    }
}

impl Recipient for Client {
    fn origin(&self) -> Option<Origin> {
        Some(Origin::new(self.peer.to_string(), &self.profile.borrow().name))
    }

    fn deliver(self: Rc<Self>, ticket: Ticket, reply: &[u8]) {
        self.fill(ticket, reply);
    }

    fn deliver_large(self: Rc<Self>, ticket: Ticket, reply: Buffer) {
        if !self.closed.get() {
            self.narrow_window(reply.len());
            self.replies.borrow_mut().deliver_large(ticket, reply, &self.thread.tally);
            self.review_output();
        }
    }
}

impl Flushable for Client {
    #[inline]
    fn delay(&self) -> &Delay {
        &self.delay
    }

    fn flush_now(&self) {
        self.wake();
    }
}
