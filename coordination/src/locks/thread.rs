//! One thread's part in locking: which requests wait, and when a lock has nothing left to wait for here.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::slots::{Union, conflicts};
use super::view::{Obstacle, Ticket, View, is_in_doubt};
use crate::proxy::Slots;

/// A request's place among the locks. It waits for those up to its ticket, and later ones wait for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaiterId(Ticket, u64);

#[derive(Default)]
pub struct ThreadLocks {
    view: View,
    locked: Union,
    waiters: BTreeMap<WaiterId, Slots>,
    last_waiter: u64,
    /// The serials of the locks that [`Self::take_due`] has returned.
    drained: HashSet<u64>,
}

impl ThreadLocks {
    /// From now on requests are admitted by `view`.
    pub fn follow(&mut self, view: View) {
        self.locked = Union::default();
        view.locks.iter().for_each(|lock| self.locked.add(&lock.slots));
        let remaining = view.locks.iter().map(|lock| lock.serial).filter(|it| self.drained.contains(it));
        self.drained = remaining.collect();
        self.view = view;
    }

    /// Whether every request may start.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.view.locks.is_empty() && self.view.doubt.is_none() && !self.view.is_joining
    }

    /// Whether `obstacle` still keeps some request from starting.
    pub fn has(&self, obstacle: &Obstacle) -> bool {
        match obstacle {
            Obstacle::Joining => self.view.is_joining,
            Obstacle::Doubt => self.view.doubt.is_some(),
            Obstacle::Lock(ticket) => self.view.locks.binary_search_by_key(ticket, |it| it.ticket).is_ok(),
            Obstacle::Silent(_) => false,
        }
    }

    pub fn is_locked(&self, slots: &Slots) -> bool {
        self.locked.conflicts(slots)
    }

    /// What keeps a request from starting. With a `place` it waits only for the locks before that.
    pub fn obstacle(&self, slots: &Slots, place: Option<WaiterId>) -> Option<Obstacle> {
        if matches!(slots, Slots::Only(slots) if slots.is_empty()) {
            return None;
        }
        if self.view.is_joining {
            return Some(Obstacle::Joining);
        }
        if is_in_doubt(slots, &self.view.doubt) {
            return Some(Obstacle::Doubt);
        }
        if !self.is_locked(slots) {
            return None;
        }
        let mut earlier = self
            .view
            .locks
            .iter()
            .filter(|it| it.goes_first || place.is_none_or(|place| it.ticket <= place.0));
        earlier.find(|lock| conflicts(slots, &lock.slots)).map(|lock| Obstacle::Lock(lock.ticket))
    }

    /// Gives a request a place behind the present locks, so that a stream of them cannot starve it.
    pub fn take_place(&mut self, slots: Slots) -> WaiterId {
        self.last_waiter += 1;
        let id =
            WaiterId(self.view.locks.last().map(|lock| lock.ticket).unwrap_or_default(), self.last_waiter);
        self.waiters.insert(id, slots);
        id
    }

    pub fn leave_place(&mut self, id: WaiterId) {
        self.waiters.remove(&id);
    }

    /// Whether some lock has yet to be [due](Self::take_due).
    pub fn has_waiting_locks(&self) -> bool {
        self.drained.len() < self.view.locks.len()
    }

    /// The locks for which only requests that have been sent are left to wait for, each once and with its serial.
    /// `in_use` are the slots of the commands that have begun and may send more.
    pub fn take_due<'a>(&mut self, in_use: impl Iterator<Item = &'a [u16]>) -> Vec<(u64, Arc<Slots>)> {
        let (mut used, mut awaited, mut due) = (Union::default(), Union::default(), Vec::new());
        in_use.filter(|slots| !slots.is_empty()).for_each(|slots| used.add_listed(slots));
        let mut waiters = self.waiters.iter().peekable();
        for lock in &self.view.locks {
            while let Some((_, slots)) = waiters.next_if(|(place, _)| place.0 < lock.ticket) {
                awaited.add(slots);
            }
            let must_wait =
                used.conflicts(&lock.slots) || (!lock.goes_first && awaited.conflicts(&lock.slots));
            if !must_wait && self.drained.insert(lock.serial) {
                due.push((lock.serial, lock.slots.clone()));
            }
        }
        due
    }
}
