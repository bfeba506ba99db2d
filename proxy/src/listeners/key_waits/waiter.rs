//! One blocked command, which its client's thread and the dealers of its keys share.
//!
//! A dealer *claims* a waiter before it takes anything for it. A claimed waiter cannot leave and no other dealer can
//! claim it, so whatever is taken has exactly one client to go to.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use slotway_protocol::OwnedRequest;
use slotway_protocol::command::{Command, Route};
use tokio::sync::oneshot;

use super::bell::{Bell, Signal};
use super::lock;
use crate::base::fault::{Fault, Reply};
use crate::client::Presence;

/// When a command came, by the machine's monotonic clock in nanoseconds, and then its client's id.
pub type Arrival = (u64, u64);

/// What ends a wait, or interrupts it.
pub enum Event {
    /// The command's reply in RESP3, and the group that gave it.
    Served(Reply, u16),
    Failed(Fault),
    /// Its client was found to have hung up.
    Gone,
    /// It is to run its command itself, and to say whether that took anything. It is claimed until it
    /// [goes on](super::Place::go_on).
    Turn(oneshot::Sender<bool>),
    /// One of its streams has changed.
    Changed,
}

pub(super) struct Waiter {
    pub arrival: Arrival,
    pub command: &'static Command,
    pub request: OwnedRequest,
    pub presence: Arc<Presence>,
    /// Of its keys' queues, in the order of the keys.
    bells: Vec<Arc<Bell>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_claimed: bool,
    /// It may not be claimed again.
    has_ended: bool,
    event: Option<Event>,
    /// The positions of the keys that have not been found empty since it came.
    unchecked: BTreeSet<usize>,
    /// Whether their dealers have been told to look at once.
    is_hurried: bool,
    /// Of the keys whose dealers could not serve it, and have to be told when they can.
    passed_over: BTreeSet<usize>,
    /// Whether its task also wants to hear that it was released, or that its keys were checked.
    is_impatient: bool,
    waker: Option<Waker>,
}

impl Waiter {
    pub fn new(
        arrival: Arrival,
        command: &'static Command,
        request: OwnedRequest,
        presence: Arc<Presence>,
        bells: Vec<Arc<Bell>>,
        has_tried: bool,
    ) -> Arc<Self> {
        let unchecked = if has_tried { BTreeSet::new() } else { (0..bells.len()).collect() };
        let state = Mutex::new(State { unchecked, ..State::default() });
        Arc::new(Self { arrival, command, request, presence, bells, state })
    }

    pub fn has_ended(&self) -> bool {
        lock(&self.state).has_ended
    }

    /// Gives a claimed waiter its event.
    pub fn deliver(&self, event: Event) {
        let mut state = lock(&self.state);
        state.has_ended |= !matches!(event, Event::Turn(_));
        state.event = Some(event);
        wake(state);
    }

    /// Lets a claimed waiter go on waiting.
    pub fn release(&self) {
        let mut state = lock(&self.state);
        state.is_claimed = false;
        self.offer_again(state);
    }

    pub fn note_change(&self) {
        let mut state = lock(&self.state);
        state.event = Some(Event::Changed);
        wake(state);
    }

    pub async fn event(&self) -> Event {
        self.until(|state| state.event.take()).await
    }

    pub async fn checked(&self) {
        {
            let mut state = lock(&self.state);
            state.is_impatient = true;
            self.hurry(&mut state);
        }
        self.until(|state| state.unchecked.is_empty().then_some(())).await;
    }

    /// Keeps it from being claimed again.
    pub fn end(&self) {
        let mut state = lock(&self.state);
        (state.has_ended, state.is_impatient) = (true, true);
    }

    /// Waits until it has an event, or is not claimed.
    pub async fn settled(&self) -> Option<Event> {
        self.until(|state| (state.event.is_some() || !state.is_claimed).then(|| state.event.take())).await
    }

    /// Only the client's own task may call it.
    async fn until<T>(&self, mut ready: impl FnMut(&mut State) -> Option<T>) -> T {
        poll_fn(|context| {
            let mut state = lock(&self.state);
            let Some(outcome) = ready(&mut state) else {
                state.waker.get_or_insert_with(|| context.waker().clone());
                return Poll::Pending;
            };
            Poll::Ready(outcome)
        })
        .await
    }

    fn hurry(&self, state: &mut State) {
        if !std::mem::replace(&mut state.is_hurried, true) {
            state.unchecked.iter().for_each(|&position| self.bells[position].ring(Signal::Look));
        }
    }

    /// The position of the last key that it may be served from. A pop takes from the first of its keys that has
    /// something, whereas streams have no such order.
    fn reach(&self, state: &State) -> usize {
        state
            .unchecked
            .first()
            .copied()
            .filter(|_| self.command.route != Route::Streams)
            .unwrap_or(usize::MAX)
    }

    fn offer_again(&self, mut state: MutexGuard<'_, State>) {
        let reach = self.reach(&state);
        while let Some(position) = state.passed_over.first().copied().filter(|&it| it <= reach) {
            state.passed_over.remove(&position);
            self.bells[position].ring(Signal::Look);
        }
        if state.is_impatient {
            wake(state);
        }
    }
}

fn wake(mut state: MutexGuard<'_, State>) {
    let waker = state.waker.take();
    drop(state);
    waker.into_iter().for_each(Waker::wake);
}

/// A waiter in the queue of one of its keys.
#[derive(Clone)]
pub(super) struct Entry {
    pub waiter: Arc<Waiter>,
    pub position: usize,
}

impl Entry {
    /// Whether it could be claimed. If that is only a matter of time, the queue is signalled when the time has come.
    pub fn is_ready(&self) -> bool {
        self.is_ready_in(&mut lock(&self.waiter.state))
    }

    /// Claims it if it [is ready](Self::is_ready).
    pub fn claim(&self) -> bool {
        let mut state = lock(&self.waiter.state);
        let is_ready = self.is_ready_in(&mut state);
        state.is_claimed |= is_ready;
        is_ready
    }

    fn is_ready_in(&self, state: &mut State) -> bool {
        if state.has_ended || (self.position <= self.waiter.reach(state) && !state.is_claimed) {
            return !state.has_ended;
        }
        state.passed_over.insert(self.position);
        self.waiter.hurry(state);
        false
    }

    /// Notes that a look which began after the waiter came found nothing in this key.
    pub fn found_empty(&self) {
        let mut state = lock(&self.waiter.state);
        state.unchecked.remove(&self.position);
        if state.unchecked.is_empty() {
            self.waiter.presence.mark_arrived();
        }
        self.waiter.offer_again(state);
    }
}
