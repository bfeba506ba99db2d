//! The table of locks that a process's threads share.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use slotway_coordination::commit::Record;
use slotway_coordination::locks::{Check, Obstacle, Table, Ticket, View, Wanted, normalized};
use slotway_coordination::proxy::{Routes, Slots};
use slotway_topology::api::MemberReport;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot, watch};

use crate::base::fault::Fault;

/// How many slots a proxy's locks may name together, which bounds its letters. Further locks wait for their turn.
const MAX_NAMED_SLOTS: usize = 16 * 1024;
/// A lock counts as at least this many, so there are at most 1,024.
const MIN_SLOTS_COUNTED: usize = 16;

pub struct Locks {
    /// What the dashboard is told.
    pub report: watch::Sender<MemberReport>,
    /// Notified when there may be groups to check.
    pub has_checks: Notify,
    pub(super) has_letters: Notify,
    /// By thread.
    pub(super) has_changed: Vec<Notify>,
    turns: Arc<Semaphore>,
    state: Mutex<State>,
}

struct State {
    table: Table,
    /// Those who wait for a lock of their own.
    askers: BTreeMap<Ticket, oneshot::Sender<()>>,
    /// Why the groups that cannot be checked cannot.
    unreachable: BTreeMap<u16, Fault>,
}

/// An own lock, from when it is asked for until it is dropped.
pub struct Lock {
    pub ticket: Ticket,
    locks: Arc<Locks>,
    _turn: OwnedSemaphorePermit,
}

impl Locks {
    pub fn new(proxy_id: &str, threads: usize) -> Self {
        let (report, has_checks, has_letters, askers, unreachable) = Default::default();
        Self {
            report,
            has_checks,
            has_letters,
            has_changed: (0..threads).map(|_| Notify::new()).collect(),
            turns: Arc::new(Semaphore::new(MAX_NAMED_SLOTS)),
            state: Mutex::new(State { table: Table::new(proxy_id.into(), threads), askers, unreachable }),
        }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Table) -> T) -> T {
        look(&self.state().table)
    }

    /// Must come before any thread follows `routes`.
    pub fn follow(&self, routes: Arc<Routes>) {
        self.change_state(|State { table, askers, unreachable }| {
            table.follow(routes);
            askers.retain(|&ticket, _| table.has(ticket));
            unreachable.clear();
        });
        self.has_checks.notify_one();
        self.has_letters.notify_one();
    }

    /// Ends a check of a group, with the records that former members have there.
    pub fn checked(&self, check: Check, outcome: Result<Vec<Record>, Fault>) {
        self.change_state(|state| match outcome {
            Ok(unfinished) => {
                state.unreachable.remove(&check.group);
                state.table.checked(check, &unfinished);
            }
            Err(fault) => {
                state.unreachable.insert(check.group, fault);
                state.table.touch();
            }
        });
    }

    /// What a thread admits requests by, unless that is still as of `version`.
    pub(super) fn news(&self, version: u64) -> Option<(u64, View, BTreeMap<u16, Fault>)> {
        let state = self.state();
        let current = state.table.version();
        (current != version).then(|| (current, state.table.view(), state.unreachable.clone()))
    }

    /// Waits until this proxy may have another lock on `slots`.
    pub(super) async fn turn(&self, slots: &Slots) -> OwnedSemaphorePermit {
        let count = if let Slots::Only(slots) = slots { slots.len() } else { 0 };
        let turn = self.turns.clone().acquire_many_owned(count.max(MIN_SLOTS_COUNTED) as u32);
        turn.await.expect("it is never closed")
    }

    /// The receiver hears when the lock is granted, and is closed if it has to be asked for again.
    pub(super) fn ask(
        self: &Arc<Self>,
        wanted: Wanted,
        turn: OwnedSemaphorePermit,
    ) -> Result<(Lock, oneshot::Receiver<()>), Obstacle> {
        let (sender, granted) = oneshot::channel();
        let ticket = self.change_state(|state| {
            state.table.ask(wanted).inspect(|&ticket| drop(state.askers.insert(ticket, sender)))
        })?;
        Ok((Lock { ticket, locks: self.clone(), _turn: turn }, granted))
    }

    /// Makes a change, and then grants what can be granted.
    pub(super) fn advance(&self, change: impl FnOnce(&mut Table)) {
        self.change_state(|State { table, askers, .. }| {
            change(table);
            table.make_way().iter().for_each(|ticket| drop(askers.remove(ticket)));
            for asker in table.advance().iter().filter_map(|ticket| askers.remove(ticket)) {
                let _ = asker.send(());
            }
        });
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Table) -> T) -> T {
        self.change_state(|state| change(&mut state.table))
    }

    fn change_state<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let version = state.table.version();
        let result = change(&mut state);
        let (has_changed, has_letters) = (state.table.version() != version, state.table.has_letters());
        drop(state);
        if has_letters {
            self.has_letters.notify_one();
        }
        self.has_changed.iter().filter(|_| has_changed).for_each(Notify::notify_one);
        result
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no thread panics while it holds the lock")
    }
}

impl Lock {
    /// Gives up all of its slots but those `kept`.
    pub fn narrow(&self, kept: Slots) {
        self.locks.change(|table| table.narrow(self.ticket, normalized(kept)));
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.locks.change_state(|state| {
            state.askers.remove(&self.ticket);
            state.table.release(self.ticket);
        });
    }
}
