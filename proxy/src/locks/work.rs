//! One transaction across groups, from its lock until its last record is gone.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use slotway_coordination::commit::{Call, Commit, Id, RECORDS_KEY};
use slotway_coordination::proxy::Slots;

use super::shared::Lock;
use crate::routing::InFlight;

pub struct Work {
    pub id: Id,
    pub commit: Commit,
    /// What its locks know it by.
    pub number: u64,
    /// The epoch at which this proxy had joined when it took the work on. The work is another's once that changes.
    pub member_since: u64,
    /// Whether it is a former member's. Its records then keep everybody else off its slots, in place of its first lock.
    pub is_adopted: bool,
    /// Whether it has been interrupted, so that a script may have run in part.
    pub is_recovering: bool,
    pub in_flight: Rc<InFlight>,
    pub first_lock: Option<Lock>,
    /// The right to grow, and the locks that it has grown by. Those have guards until it is interrupted.
    pub more_locks: RefCell<Vec<Lock>>,
    pub more_guards: RefCell<Vec<InFlight>>,
    /// The commands that write and come after the one that is running.
    pub rest: RefCell<Vec<Call>>,
    /// While this is set, a command's writes are collected here and not run.
    pub plan: RefCell<Option<Vec<(u16, Call)>>>,
    /// Whether a script may have left a journal on its groups.
    pub has_journal: Cell<bool>,
    pub may_write: Cell<bool>,
    /// Whether one Redis would refuse it when full.
    pub needs_memory: Cell<bool>,
    /// Whether it can be dropped and run again, as long as nothing is committed.
    pub may_restart: Cell<bool>,
}

/// The key of the journal that a transaction's scripts keep on each group that they write to.
pub fn journal_key(id: &Id) -> Vec<u8> {
    [RECORDS_KEY, format!(":{id}").as_bytes()].concat()
}

impl Work {
    /// It is adopted unless it has a `first_lock`.
    pub fn new(
        id: Id,
        commit: Commit,
        (number, member_since): (u64, u64),
        in_flight: InFlight,
        first_lock: Option<Lock>,
    ) -> Self {
        Self {
            id,
            commit,
            number,
            member_since,
            is_adopted: first_lock.is_none(),
            is_recovering: first_lock.is_none(),
            in_flight: Rc::new(in_flight),
            has_journal: Cell::new(first_lock.is_none()),
            first_lock,
            more_locks: RefCell::default(),
            more_guards: RefCell::default(),
            rest: RefCell::default(),
            plan: RefCell::default(),
            may_write: Cell::new(true),
            needs_memory: Cell::new(false),
            may_restart: Cell::new(true),
        }
    }

    /// Gives up the slots that it has finished with.
    pub fn narrow_locks(&self) {
        let Some(kept) = self.commit.unfinished_slots() else { return };
        if kept == Slots::Only(Vec::new()) {
            self.more_locks.take();
        }
        if let Some(lock) = self.first_lock.as_ref().filter(|_| self.more_locks.borrow().is_empty()) {
            lock.narrow(kept);
        }
    }
}
