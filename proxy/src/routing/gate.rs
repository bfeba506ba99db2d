//! The one gate that every request passes: may these slots be used now?
//!
//! The decisions are [`slotway_coordination::proxy::Gate`]'s. This gives them the time, and has requests wait.

use std::cell::{Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::proxy::{self as decisions, Action, Barrier, GuardId, Routes, Slots, Step};
use slotway_topology::api::ProxyProgress;
use tokio::sync::Notify;

use super::lock_gate::{LockGate, LockWait};
use crate::base::fault::Fault;
use crate::process::{Thread, now_unix_ms};

pub struct Gate {
    pub locks: LockGate,
    thread: Rc<Thread>,
    decisions: RefCell<decisions::Gate>,
    /// The same routes, so that they can be borrowed while a command enters or leaves.
    routes: RefCell<Arc<Routes>>,
    routes_changed: Notify,
    progressed: Notify,
}

/// Counts a command as in flight for as long as it lives.
pub struct InFlight {
    gate: Rc<Gate>,
    id: GuardId,
}

impl Gate {
    pub fn new(thread: Rc<Thread>) -> Self {
        let (decisions, routes, routes_changed, progressed) = Default::default();
        Self { locks: LockGate::new(thread.clone()), thread, decisions, routes, routes_changed, progressed }
    }

    /// The routes for a stretch of work that does not await.
    #[inline]
    pub fn routes(&self) -> Ref<'_, Routes> {
        Ref::map(self.routes.borrow(), |routes| &**routes)
    }

    /// The routes for work that awaits.
    pub fn snapshot(&self) -> Arc<Routes> {
        self.routes.borrow().clone()
    }

    /// Waits until this thread follows routes for which `holds` is true.
    pub async fn routes_until(&self, holds: impl Fn(&Routes) -> bool) {
        while !holds(&self.routes()) {
            self.routes_changed.notified().await;
        }
    }

    /// Waits until this thread follows routes other than `routes`.
    pub async fn routes_changed(&self, routes: &Routes) {
        self.routes_until(|current| !std::ptr::eq(current, routes)).await;
    }

    /// Whether every request may be sent now.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.routes().is_open() && self.locks.is_open()
    }

    /// Whether a request may be sent now. Its backend connection then counts it as in flight.
    pub fn admits(&self, slots: &Slots, writes: bool) -> bool {
        self.locks.admits(slots) && self.decisions.borrow().admit(slots, writes, now_unix_ms()).is_ok()
    }

    /// Waits until a command may use the `slots`. It must not enter again before it has left.
    pub async fn enter(
        self: &Rc<Self>,
        writes: bool,
        slots: impl Fn(&Routes) -> Slots,
    ) -> Result<InFlight, Fault> {
        let (mut waiting_since, mut lock_wait) = (None, LockWait::new(&self.locks));
        loop {
            let slots = slots(&self.routes());
            if let Some(obstacle) = lock_wait.obstacle(&slots) {
                lock_wait.wait(obstacle, slots, &self.snapshot()).await?;
                continue;
            }
            lock_wait.leave_place();
            let entered = self.decisions.borrow_mut().enter(slots, writes, now_unix_ms());
            match entered {
                Ok(id) => return Ok(InFlight { gate: self.clone(), id }),
                Err(barrier) => self.wait(barrier, &mut waiting_since).await?,
            }
        }
    }

    /// Waits until nothing but a lock could keep a command from its `slots`.
    pub async fn until_unbarred(&self, writes: bool, slots: impl Fn(&Routes) -> Slots) -> Result<(), Fault> {
        let mut waiting_since = None;
        loop {
            let routes = self.snapshot();
            let barrier = (!routes.is_open()).then(|| routes.barrier(&slots(&routes), writes, now_unix_ms()));
            let Some(barrier) = barrier.flatten() else { return Ok(()) };
            self.wait(barrier, &mut waiting_since).await?;
        }
    }

    /// Admits a command that has a lock on its `slots`, unless something else bars them.
    pub fn enter_locked(self: &Rc<Self>, slots: Slots, writes: bool) -> Option<InFlight> {
        let mut decisions = self.decisions.borrow_mut();
        let id = decisions.enter(slots, writes, now_unix_ms()).ok()?;
        decisions.note_lock(id);
        Some(InFlight { gate: self.clone(), id })
    }

    /// Admits the work of finishing a transaction. That holds up no freeze, since its records keep its slots from moving.
    pub fn enter_to_finish(self: &Rc<Self>) -> InFlight {
        InFlight { gate: self.clone(), id: self.decisions.borrow_mut().enter_without_slots() }
    }

    /// The locks for which this thread has only its connections left to drain, each once and with its serial.
    pub fn take_due_locks(&self) -> Vec<(u64, Arc<Slots>)> {
        let mut decisions = self.decisions.borrow_mut();
        if decisions.withdraw_blocked(|slots| self.locks.is_locked(slots)) {
            self.routes_changed.notify_waiters();
        }
        self.locks.take_due(decisions.slots_in_use())
    }

    /// Waits until `barrier` may be gone, or fails if that has taken too long.
    async fn wait(&self, barrier: Barrier, waiting_since: &mut Option<Instant>) -> Result<(), Fault> {
        let now = Instant::now();
        if waiting_since.is_none() && matches!(barrier, Barrier::Frozen(_) | Barrier::CutOff(_)) {
            self.thread.process.metrics.held_requests.inc();
            *waiting_since = Some(now);
        }
        let left = barrier.time_left(waiting_since.unwrap_or(now), now, self.thread.config().hold_timeout.0);
        let _ =
            tokio::time::timeout(left.map_err(Fault::unavailable)?, self.routes_changed(&self.snapshot()))
                .await;
        Ok(())
    }

    /// Admits requests by `new` from now on. The caller must begin the actions before anything else runs.
    pub fn follow(&self, new: Arc<Routes>) -> Vec<Action> {
        self.routes.replace(new.clone());
        self.routes_changed.notify_waiters();
        self.record(|decisions| decisions.follow(new))
    }

    /// Tells the decisions of something that may let more be acknowledged.
    pub fn record<T>(&self, event: impl FnOnce(&mut decisions::Gate) -> T) -> T {
        self.progressed.notify_one();
        event(&mut self.decisions.borrow_mut())
    }

    /// What this thread can acknowledge, once that may have changed.
    pub async fn next_progress(&self) -> ProxyProgress {
        self.progressed.notified().await;
        self.decisions.borrow().progress()
    }
}

impl InFlight {
    /// Shows `look` the slots that the command entered with.
    pub fn with_slots<T>(&self, look: impl FnOnce(&Slots) -> T) -> T {
        look(self.gate.decisions.borrow().slots(self.id))
    }

    /// Waits until the command may send its next request to `group`, which it must do before it awaits again.
    pub async fn step(&self, group: u16, writes: bool) -> Result<(), Fault> {
        let mut waiting_since = None;
        loop {
            let step = self.gate.decisions.borrow_mut().step(self.id, group, writes);
            match step {
                Step::Send => return Ok(()),
                Step::Wait(barrier) => self.gate.wait(barrier, &mut waiting_since).await?,
                Step::Restart | Step::Refuse => return Err(Fault::slots_moved()),
            }
        }
    }

    /// Keeps the command's slots from moving, as its first write does.
    pub fn keep_slots(&self) -> Result<(), Fault> {
        self.gate.decisions.borrow_mut().keep_slots(self.id).then_some(()).ok_or_else(Fault::slots_moved)
    }

    /// Whether the command has changed nothing, and its slots may have moved under it.
    pub fn must_restart(&self) -> bool {
        self.gate.decisions.borrow().must_restart(self.id)
    }

    /// Notes that the command, which has only just entered, blocks on a server.
    pub fn block(&self) {
        self.gate.decisions.borrow_mut().block(self.id);
    }

    /// Waits until the blocked command has to be taken back.
    pub async fn withdrawn(&self) {
        self.gate.routes_until(|_| self.gate.decisions.borrow().must_withdraw(self.id)).await;
    }

    /// Leaves before it is dropped. No step may follow.
    pub fn leave(&self) {
        if self.gate.decisions.borrow_mut().leave(self.id) {
            self.gate.progressed.notify_one();
        }
        self.gate.locks.note_progress();
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.leave();
    }
}
