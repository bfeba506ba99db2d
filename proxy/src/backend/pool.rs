//! Lanes lent to one client at a time.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::Rc;

use hashbrown::HashMap;

use super::lane::{Lane, OwnedLane, Spec};
use crate::worker::Worker;

/// For one kind of lane to one group.
const MAX_IDLE_LANES: usize = 256;
const MAX_IDLE_SECONDS: u64 = 30;

/// Each with the time of its return, oldest first.
type IdleLanes = Vec<(OwnedLane, u64)>;

#[derive(Default)]
pub struct Pool {
    idle: RefCell<HashMap<(Spec, u16), IdleLanes>>,
}

impl Pool {
    pub fn close_idle(&self, now_seconds: u64) {
        self.idle.borrow_mut().retain(|_, lanes| {
            lanes.retain(|(_, returned_at)| now_seconds - returned_at <= MAX_IDLE_SECONDS);
            !lanes.is_empty()
        });
    }
}

/// A lane that no other client uses. Dropping it gives it back, so its borrower must first undo any state
/// that it left on the connection, or [abort](Lane::abort) it.
pub struct Borrowed {
    lane: Rc<Lane>,
    /// `None` if the lane is the client's own.
    pooled: Option<OwnedLane>,
}

impl Borrowed {
    pub fn from_pool(worker: &Rc<Worker>, spec: Spec, group: u16) -> Self {
        let idle = worker.backends.pool.idle.borrow_mut().get_mut(&(spec, group)).and_then(Vec::pop);
        let lane = idle.map_or_else(|| OwnedLane::spawn(worker, spec, group, None, None), |(lane, _)| lane);
        Self { lane: Rc::clone(&lane), pooled: Some(lane) }
    }

    /// Uses a lane that is private already.
    pub fn own(lane: Rc<Lane>) -> Self {
        Self { lane, pooled: None }
    }
}

impl Deref for Borrowed {
    type Target = Lane;

    fn deref(&self) -> &Lane {
        &self.lane
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.pinned.set(false);
        self.blocking.set(false);
        // With a request outstanding, the next borrower would queue behind it or be failed along with it.
        let Some(lane) = self.pooled.take().filter(|lane| lane.is_established() && lane.is_idle()) else {
            return;
        };
        let worker = &self.lane.worker;
        let mut idle = worker.backends.pool.idle.borrow_mut();
        let lanes = idle.entry((lane.spec, lane.group)).or_default();
        if lanes.len() < MAX_IDLE_LANES {
            lanes.push((lane, worker.now_seconds()));
        }
    }
}
