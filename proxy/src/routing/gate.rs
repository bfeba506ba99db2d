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

use crate::base::fault::Fault;
use crate::process::{Thread, now_unix_ms};

pub struct Gate {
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
        Self { thread, decisions, routes, routes_changed, progressed }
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

    /// Whether a request may be sent now. Its backend connection then counts it as in flight. While the routes
    /// [are open](Routes::is_open) the answer is always yes.
    pub fn admits(&self, slots: &Slots, writes: bool) -> bool {
        self.decisions.borrow().admit(slots, writes, now_unix_ms()).is_ok()
    }

    /// Waits until a command may use the `slots`. It must not enter again before it has left.
    pub async fn enter(
        self: &Rc<Self>,
        writes: bool,
        slots: impl Fn(&Routes) -> Slots,
    ) -> Result<InFlight, Fault> {
        let mut waiting_since = None;
        loop {
            let entered = self.decisions.borrow_mut().enter(slots(&self.routes()), writes, now_unix_ms());
            match entered {
                Ok(id) => return Ok(InFlight { gate: self.clone(), id }),
                Err(barrier) => self.wait(barrier, &mut waiting_since).await?,
            }
        }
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

    /// Waits until the blocked command has to be taken back, for the gate's reasons or because the routes that came
    /// with a change to the users make it `forbidden`.
    pub async fn withdrawn(&self, forbidden: impl Fn() -> bool) {
        self.gate.routes_until(|_| self.gate.decisions.borrow().must_withdraw(self.id) || forbidden()).await;
    }

    /// Leaves before it is dropped. No step may follow.
    pub fn leave(&self) {
        if self.gate.decisions.borrow_mut().leave(self.id) {
            self.gate.progressed.notify_one();
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.leave();
    }
}
