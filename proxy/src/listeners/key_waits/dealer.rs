//! The task that looks at one awaited key, and deals its elements out to the waiters.

use std::cell::Cell;
use std::future::pending;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::proxy::{Routes, Slots};
use slotway_link::Backoff;
use slotway_protocol::command::Route;
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::Home;
use super::bell::Signal;
use super::queue::{Kind, Queue};
use super::round::{Found, Round};
use super::turns::Turns;
use super::waiter::{Entry, Event};
use crate::backend::Connection;
use crate::base::fault::Fault;
use crate::client::Presence;

/// How many waiters are served in one round trip.
const MAX_BATCH: usize = 128;
/// How long a newcomer to an empty key waits for a look. A busy queue has one by then anyway.
const LOOK_DELAY: Duration = Duration::from_millis(5);
/// A waiter that moves an element to another group holds up those behind it, unless that has been silent for this long.
const TURN_PATIENCE: Duration = Duration::from_secs(1);
const RETRY: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(1));

pub(super) struct Dealer {
    pub queue: Arc<Queue>,
    pub turns: Turns,
    /// The group that was last asked to report a change, and how many sockets that connection had lost by then.
    pub reporter: Cell<Option<(u16, u64)>>,
    home: Rc<Home>,
    /// How many elements the key is thought to have.
    stock: Cell<usize>,
    /// Whether anything has been taken from the key.
    is_proven: Cell<bool>,
}

impl Dealer {
    pub fn start(home: &Rc<Home>, queue: Arc<Queue>) {
        let (turns, reporter, stock, is_proven) = Default::default();
        let dealer = Rc::new(Self { queue, turns, reporter, home: home.clone(), stock, is_proven });
        home.reports.add(home, &dealer);
        tokio::task::spawn_local(async move {
            dealer.run().await;
            dealer.end_turn();
        });
    }

    async fn run(&self) {
        let (mut retry, mut goes_on) = (RETRY, false);
        // It is left to run out, since setting a timer costs a system call.
        let mut delay: Option<Pin<Box<Sleep>>> = None;
        loop {
            let signals = self.queue.bell.take();
            if signals.has(Signal::Closed) {
                return;
            }
            if signals.has(Signal::LookSoon) {
                delay = Some(Box::pin(sleep(LOOK_DELAY)));
            }
            let has_changed = signals.has(Signal::Changed);
            let is_deaf = signals.has(Signal::Doubt) && !self.is_reported_to();
            if !(goes_on || has_changed || is_deaf || signals.has(Signal::Look)) {
                tokio::select! {
                    biased;
                    () = self.queue.bell.rung() => {}
                    () = async { if let Some(it) = &mut delay { it.await } else { pending().await } } => {
                        (delay, goes_on) = (None, self.queue.is_look_due());
                    }
                }
                continue;
            }
            if self.queue.rest_if_vacant() {
                (goes_on, _) = (false, self.stock.take());
                self.end_turn();
                continue;
            }
            if has_changed || self.stock.get() > 0 {
                self.turns.give_way().await;
            }
            // Boxed, so that an idle dealer does not carry a round's state.
            goes_on = match Box::pin(self.deal(has_changed)).await {
                Some(goes_on) => {
                    retry.reset();
                    goes_on
                }
                None => {
                    let _ = timeout(retry.next_delay(), self.queue.bell.rung()).await;
                    true
                }
            };
        }
    }

    /// Whether the key's next change will be reported.
    fn is_reported_to(&self) -> bool {
        let name = &self.queue.name;
        self.reporter.get().is_some_and(|(group, losses)| {
            self.home.gate.routes().owner_of_key(name.database, &name.key) == Ok(group)
                && self.connection(group).losses() == losses
        })
    }

    fn connection(&self, group: u16) -> Rc<Connection> {
        self.home.reports.connection(&self.home, self.queue.name.database, group)
    }

    /// Serves some waiters and looks at the key. Returns whether to do so again at once, or `None` after a failure.
    async fn deal(&self, has_changed: bool) -> Option<bool> {
        let stock = self.stock.take().min(MAX_BATCH);
        let has_served = stock > 0 && self.give_turns(stock).await;
        let connection = match self.admit().await {
            Ok(group) => self.connection(group),
            Err(fault) => return self.fail(self.queue.take_newcomers(), &fault),
        };
        let limit = match self.queue.name.kind {
            // A waiter that was claimed for a server that is not there could not time out.
            _ if !connection.is_open() => 0,
            Kind::Stream => 0,
            // Only a read that gets nothing shows that a consumer group has no more.
            Kind::ConsumerGroup(_) => stock.max(2),
            // After a change the key most likely has an element, and asking first would double the round trips.
            Kind::List | Kind::SortedSet => stock.max(has_changed.into()),
        };
        let takers = present(self.queue.claim(limit, |entry| !self.needs_turn(entry)));
        // A server remembers a key that it is to report on until it changes, and many keys are awaited only once.
        let is_last = !takers.is_empty() && takers.len() == self.queue.len();
        let looks =
            !is_last || self.is_proven.get() || matches!(self.queue.name.kind, Kind::ConsumerGroup(_));
        let is_race = (has_changed || stock > 0) && self.queue.name.kind != Kind::Stream;

        let (mut newcomers, sent_at) = (self.queue.take_newcomers(), Instant::now());
        self.reporter.set(looks.then(|| (connection.group, connection.losses())));
        let round = Round::run(&self.home, &connection, &self.queue.name, takers, looks).await;
        self.is_proven.set(self.is_proven.get() || round.has_served || !looks);
        if has_served || round.has_served {
            self.turns.won();
        } else if is_race && (round.has_missed || matches!(round.found, Found::Nothing)) {
            let ask = self.turns.lost(sent_at.elapsed());
            ask.into_iter()
                .for_each(|ask| self.home.reports.tell(&self.home, connection.group, &self.queue.name, ask));
        }

        match round.found {
            Found::Elements(count) => {
                self.stock.set(count);
                self.queue.looked(false, newcomers);
                if self.queue.is_anyone_ready() {
                    return Some(true);
                }
                self.end_turn();
                return Some(false);
            }
            Found::Failure(fault) => {
                let failed = self.fail(newcomers, &fault);
                // A connection that is down signals when it is back.
                return failed.or(connection.is_down().then_some(false));
            }
            // A client that is already waiting passes over a key of another type; a new one is told.
            Found::OtherType => refuse(&mut newcomers, &Fault::wrong_type()),
            Found::Nothing => newcomers.drain(..).for_each(|entry| entry.found_empty()),
            Found::Entries => self.queue.wake_readers(),
        }
        self.queue.looked(true, newcomers);
        if !self.turns.is_behind() {
            self.end_turn();
        }
        Some(false)
    }

    /// Waits until the key may be used, and gives its group. Whatever is sent must be sent before the next await.
    async fn admit(&self) -> Result<u16, Fault> {
        let (name, gate) = (&self.queue.name, &self.home.gate);
        if !gate.is_open() {
            let slot = |routes: &Routes| Slots::Only(vec![routes.slot(name.database, &name.key)]);
            gate.enter(name.kind != Kind::Stream, slot).await?;
        }
        Ok(gate.routes().owner_of_key(name.database, &name.key)?)
    }

    /// Those who were waiting go on waiting, as they do through a failover.
    fn fail(&self, mut newcomers: Vec<Entry>, fault: &Fault) -> Option<bool> {
        self.reporter.set(None);
        refuse(&mut newcomers, fault);
        self.queue.looked(false, newcomers);
        None
    }

    /// Whether a waiter moves its element to where this key's server cannot put it now.
    fn needs_turn(&self, entry: &Entry) -> bool {
        if entry.waiter.command.route != Route::Transfer {
            return false;
        }
        let (name, gate) = (&self.queue.name, &self.home.gate);
        let routes = gate.routes();
        let destination = routes.slot(name.database, entry.waiter.request.view().arg(2));
        routes.owner(destination) != routes.owner_of_key(name.database, &name.key)
            || !(gate.is_open() || gate.admits(&Slots::Only(vec![destination]), true))
    }

    /// Has the first waiter run its own command, if it needs to. Those who have not begun to wait have no order among
    /// themselves, so they all go at once. Returns whether any of them took something.
    async fn give_turns(&self, limit: usize) -> bool {
        let mut follows_newcomer = None;
        let claimed = self.queue.claim(limit, |entry| {
            let is_newcomer = entry.waiter.presence.is_arriving();
            follows_newcomer.replace(is_newcomer).is_none_or(|it| it && is_newcomer) && self.needs_turn(entry)
        });
        let give = |Entry { waiter, .. }: Entry| {
            let (sender, has_taken) = oneshot::channel();
            waiter.deliver(Event::Turn(sender));
            let destination = waiter.request.view().arg(2);
            let group = self.home.gate.routes().owner_of_key(self.queue.name.database, destination);
            self.home.thread.process.health.unless_silent(group.unwrap_or_default(), TURN_PATIENCE, has_taken)
        };
        join_all(present(claimed).into_iter().map(give)).await.contains(&Some(Ok(true)))
    }

    /// Lets the other proxies go on, if they were asked to wait.
    fn end_turn(&self) {
        let name = &self.queue.name;
        let owner = || self.home.gate.routes().owner_of_key(name.database, &name.key).ok();
        if let Some((ask, group)) = self.turns.end().and_then(|ask| Some((ask, owner()?))) {
            self.home.reports.tell(&self.home, group, name, ask);
        }
    }
}

/// Those of the claimed waiters whose clients are still there.
fn present(mut claimed: Vec<Entry>) -> Vec<Entry> {
    if !claimed.is_empty() {
        let mut are_gone =
            Presence::are_gone(claimed.iter().map(|entry| &*entry.waiter.presence)).into_iter();
        let gone = claimed.extract_if(.., |_| are_gone.next() == Some(true));
        gone.for_each(|entry| entry.waiter.deliver(Event::Gone));
    }
    claimed
}

/// Fails the newcomers whose command has got as far as this key, and leaves the others.
fn refuse(newcomers: &mut Vec<Entry>, fault: &Fault) {
    let refused = newcomers.extract_if(.., |entry| entry.claim());
    refused.for_each(|entry| entry.waiter.deliver(Event::Failed(fault.clone())));
}
