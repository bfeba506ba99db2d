//! Lets a command that takes several steps rely on where its keys are until it has finished.
//!
//! A command starts only when none of its slots is held, and the proxy acknowledges a new hold only when the
//! commands that started before it are done. Slots change owner only after that.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use tokio::sync::Notify;

use crate::fault::Fault;
use crate::routes::{Barrier, Routes};
use crate::worker::Worker;

#[derive(Default)]
pub struct Leases {
    /// The slots that each running command uses; `None` for all of them.
    running: RefCell<HashMap<u64, Option<Vec<u16>>>>,
    next_id: Cell<u64>,
    ended: Notify,
}

/// The routes that a command runs by. A command must not wait for a second lease while it has one.
pub struct Lease {
    routes: Arc<Routes>,
    worker: Rc<Worker>,
    id: u64,
}

impl Lease {
    /// Waits until nothing bars the `slots`, or any slot if that gives `None`.
    pub async fn take(
        worker: &Rc<Worker>,
        writes: bool,
        slots: impl Fn(&Routes) -> Option<Vec<u16>>,
    ) -> Result<Self, Fault> {
        let mut waiting_since = None;
        loop {
            let routes = worker.snapshot();
            let slots = slots(&routes);
            let barrier = match &slots {
                Some(slots) => routes.barrier(slots.iter().copied(), writes),
                None => routes.barrier_to_all(writes),
            };
            let wait = match barrier {
                None => return Ok(worker.leases.grant(worker, routes, slots)),
                Some(Barrier::Paused(left)) => left,
                Some(Barrier::Refused(cause)) => return Err(Fault::unavailable(cause)),
                Some(Barrier::Held(cause)) => {
                    if waiting_since.is_none() {
                        worker.shared.metrics.held_requests.inc();
                    }
                    // Counted from when the hold began, so that a pipeline does not wait once for each request.
                    let since = routes.barred_since.min(*waiting_since.get_or_insert_with(Instant::now));
                    worker
                        .config()
                        .hold_timeout
                        .0
                        .checked_sub(since.elapsed())
                        .ok_or_else(|| Fault::unavailable(cause))?
                }
            };
            let _ = tokio::time::timeout(wait, worker.routes_changed(&routes)).await;
        }
    }

    /// Ends the lease, and keeps the routes for comparison with later ones.
    pub fn end(self) -> Arc<Routes> {
        self.routes.clone()
    }
}

impl Deref for Lease {
    type Target = Routes;

    fn deref(&self) -> &Routes {
        &self.routes
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.worker.leases.running.borrow_mut().remove(&self.id);
        self.worker.leases.ended.notify_waiters();
    }
}

impl Leases {
    fn grant(&self, worker: &Rc<Worker>, routes: Arc<Routes>, slots: Option<Vec<u16>>) -> Lease {
        let id = self.next_id.replace(self.next_id.get() + 1);
        self.running.borrow_mut().insert(id, slots);
        Lease { routes, worker: worker.clone(), id }
    }

    /// The leases that use every slot, or one that is `unsettled`.
    pub fn using(&self, unsettled: impl Fn(u16) -> bool) -> Vec<u64> {
        let uses = |used: &Option<Vec<u16>>| {
            used.as_ref().is_none_or(|used| used.iter().any(|&slot| unsettled(slot)))
        };
        self.running.borrow().iter().filter(|(_, used)| uses(used)).map(|(id, _)| *id).collect()
    }

    pub async fn all_ended(&self, ids: Vec<u64>) {
        for id in ids {
            while self.running.borrow().contains_key(&id) {
                self.ended.notified().await;
            }
        }
    }
}
