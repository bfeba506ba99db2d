//! The part of the gate that keeps requests away from slots which a transaction across groups has locked.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::locks::{Obstacle, ThreadLocks, View, WaiterId};
use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::slot::SLOT_COUNT;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::base::fault::Fault;
use crate::process::Thread;

/// A request that one lock has kept waiting for this long stops holding up later ones.
const STUCK_AFTER: Duration = Duration::from_millis(250);
/// So many obstacles are remembered that have outlasted `hold_timeout`.
const MAX_OVERDUE: usize = 64;

pub struct LockGate {
    /// Notified when a lock may have less to wait for.
    pub progressed: Notify,
    thread: Rc<Thread>,
    locks: RefCell<ThreadLocks>,
    changed: Notify,
    /// Why the groups that cannot be cleared of doubt cannot.
    unreachable: RefCell<BTreeMap<u16, Fault>>,
    /// Requests that meet these fail at once, so that a pipeline does not wait once for each.
    overdue: RefCell<Vec<Obstacle>>,
    /// How often all slots have been locked, and each by itself. The latter is empty until somebody asks.
    times_locked: RefCell<(u32, Vec<u32>)>,
}

/// One command's wait for its slots.
pub struct LockWait<'a> {
    gate: &'a LockGate,
    place: Option<WaiterId>,
    began: Option<Instant>,
    /// The latest obstacle, and since when it has been the one.
    latest: Option<(Obstacle, Instant)>,
}

impl LockGate {
    pub(super) fn new(thread: Rc<Thread>) -> Self {
        let (progressed, locks, changed, unreachable, overdue, times_locked) = Default::default();
        Self { progressed, thread, locks, changed, unreachable, overdue, times_locked }
    }

    /// Admits requests by `view` from now on.
    pub fn follow(&self, view: View, unreachable: BTreeMap<u16, Fault>) {
        self.locks.borrow_mut().follow(view);
        self.unreachable.replace(unreachable);
        self.overdue.borrow_mut().retain(|obstacle| self.locks.borrow().has(obstacle));
        self.changed.notify_waiters();
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.locks.borrow().is_open()
    }

    pub(super) fn admits(&self, slots: &Slots) -> bool {
        self.locks.borrow().obstacle(slots, None).is_none()
    }

    pub(super) fn is_locked(&self, slots: &Slots) -> bool {
        self.locks.borrow().is_locked(slots)
    }

    pub(super) fn take_due<'a>(&self, in_use: impl Iterator<Item = &'a [u16]>) -> Vec<(u64, Arc<Slots>)> {
        let mut locks = self.locks.borrow_mut();
        let due = if locks.has_waiting_locks() { locks.take_due(in_use) } else { Vec::new() };
        due.iter().for_each(|(_, slots)| self.count_lock(slots));
        due
    }

    /// A number that changes whenever the slot is locked, before the lock's holder can write.
    #[inline]
    pub fn times_locked(&self, slot: u16) -> u32 {
        let (all, each) = &mut *self.times_locked.borrow_mut();
        each.resize(SLOT_COUNT, 0);
        all.wrapping_add(each[usize::from(slot)])
    }

    pub fn count_lock(&self, slots: &Slots) {
        let (all, each) = &mut *self.times_locked.borrow_mut();
        match slots {
            Slots::Only(slots) if !each.is_empty() => slots
                .iter()
                .for_each(|&slot| each[usize::from(slot)] = each[usize::from(slot)].wrapping_add(1)),
            _ => *all = all.wrapping_add(1),
        }
    }

    pub(super) fn note_progress(&self) {
        if self.locks.borrow().has_waiting_locks() {
            self.progressed.notify_one();
        }
    }
}

impl<'a> LockWait<'a> {
    pub fn new(gate: &'a LockGate) -> Self {
        Self { gate, place: None, began: None, latest: None }
    }

    pub(super) fn obstacle(&self, slots: &Slots) -> Option<Obstacle> {
        self.gate.locks.borrow().obstacle(slots, self.place)
    }

    /// [`Self::wait_aside`] for a request that needs no lock of its own. Later locks wait for it.
    pub(super) async fn wait(
        &mut self,
        obstacle: Obstacle,
        slots: Slots,
        routes: &Routes,
    ) -> Result<(), Fault> {
        if self.began.is_none() && matches!(obstacle, Obstacle::Lock(_)) {
            self.gate.thread.process.metrics.locked_out_requests.inc();
        }
        self.latest.take_if(|(latest, _)| *latest != obstacle);
        let (_, since) = self.latest.get_or_insert_with(|| (obstacle.clone(), Instant::now()));
        if !matches!(obstacle, Obstacle::Lock(_)) || since.elapsed() >= STUCK_AFTER {
            self.leave_place();
        } else if self.place.is_none() {
            self.place = Some(self.gate.locks.borrow_mut().take_place(slots.clone()));
        }
        self.wait_aside(obstacle, &slots, routes).await
    }

    /// Waits until `obstacle` may be gone, or fails if that has taken too long.
    pub async fn wait_aside(
        &mut self,
        obstacle: Obstacle,
        slots: &Slots,
        routes: &Routes,
    ) -> Result<(), Fault> {
        if obstacle == Obstacle::Doubt {
            let unreachable = self.gate.unreachable.borrow();
            if let Some(fault) = routes.groups_of(slots).iter().find_map(|group| unreachable.get(group)) {
                return Err(fault.clone());
            }
        }
        let is_overdue = self.gate.overdue.borrow().contains(&obstacle);
        let Some(left) = self.time_left().filter(|_| !is_overdue) else {
            let mut overdue = self.gate.overdue.borrow_mut();
            // One that has only just taken another's place is not to blame.
            let is_to_blame = self.latest.as_ref().is_some_and(|(_, since)| since.elapsed() >= STUCK_AFTER);
            if !is_overdue && is_to_blame && overdue.len() < MAX_OVERDUE {
                overdue.push(obstacle.clone());
            }
            return Err(explain(&obstacle, routes));
        };
        let _ = timeout(left.min(STUCK_AFTER), self.gate.changed.notified()).await;
        Ok(())
    }

    /// Of `hold_timeout`, which counts from the first call.
    pub fn time_left(&mut self) -> Option<Duration> {
        let waited = self.began.get_or_insert_with(Instant::now).elapsed();
        self.gate.thread.config().hold_timeout.0.checked_sub(waited)
    }

    pub(super) fn leave_place(&mut self) {
        if let Some(place) = self.place.take() {
            self.gate.locks.borrow_mut().leave_place(place);
            self.gate.note_progress();
        }
    }
}

impl Drop for LockWait<'_> {
    fn drop(&mut self) {
        self.leave_place();
    }
}

fn explain(obstacle: &Obstacle, routes: &Routes) -> Fault {
    Fault::unavailable(match obstacle {
        Obstacle::Joining => {
            "this proxy has yet to hear from the others which slots they have locked. That takes a \
                              dashboard, and one of the first three groups"
                .into()
        }
        Obstacle::Doubt => {
            "a proxy that has gone may have left a transaction on these slots half done. Finishing it \
                            takes a dashboard, and all of its groups"
                .into()
        }
        Obstacle::Lock(_) => {
            "a transaction across groups has kept these slots locked for longer than hold_timeout".into()
        }
        Obstacle::Silent(id) => {
            let name = routes.topology.proxies.iter().find(|it| it.id == *id).map_or(id, |it| &it.address);
            format!(
                "the proxy {name} has to agree to this. It does not answer, and no dashboard has fenced it"
            )
        }
    })
}
