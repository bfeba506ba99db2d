//! A worker's connections to the data servers.
//!
//! A [`Lane`] is one pipelined connection to a group with the queue of those who await its replies. Most
//! requests share a lane with every other client of the same database and protocol. Commands that would
//! stall a lane or leave state on it borrow one from the pool, and clients that are sent messages have
//! their own.

mod driver;
mod durability;
mod guard;
mod handshake;
mod lane;
mod lane_set;
mod ownership;
mod pool;
mod queue;
mod reader;
mod stopwatch;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

pub use durability::replication_marker;
use futures_util::future::join_all;
pub use handshake::Version;
use hashbrown::HashMap;
pub use lane::{Lane, Observer, Spec};
pub use lane_set::LaneSet;
pub use pool::Borrowed;
pub use queue::{Effect, Sink};

use crate::fault::request;
use crate::routes::Routes;
use crate::worker::Worker;

/// How long an acknowledgement waits for subscribers to reach a new primary.
const RECONNECT_WAIT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Backends {
    shared: RefCell<HashMap<Spec, Rc<LaneSet>>>,
    pool: pool::Pool,
    guard: guard::Guard,
    /// Every lane, to be told when its group changes.
    lanes: RefCell<Vec<Weak<Lane>>>,
    /// The sets whose observers hear of changes too.
    observed: RefCell<Vec<Weak<LaneSet>>>,
    /// What each group's primary said it was, when it was last dialled.
    versions: RefCell<HashMap<u16, Version>>,
}

impl Backends {
    /// The lanes that all of this worker's clients with `spec` share.
    pub fn shared(worker: &Rc<Worker>, spec: Spec) -> Rc<LaneSet> {
        let mut sets = worker.backends.shared.borrow_mut();
        sets.entry(spec).or_insert_with(|| Rc::new(LaneSet::new(worker, spec))).clone()
    }

    /// The version of a group's primary, if it has been dialled.
    pub fn version(&self, group: u16) -> Option<Version> {
        self.versions.borrow().get(&group).copied()
    }

    pub fn follow(&self, old: &Routes, new: &Routes) {
        // The id of a removed group may be given to a new one, even between two topologies that this proxy sees.
        self.versions.borrow_mut().retain(|&id, _| {
            let both = old.group(id).zip(new.group(id));
            both.is_some_and(|(was, is)| was.servers().any(|server| is.servers().any(|it| it == server)))
        });
        for lane in alive(&self.lanes) {
            lane.follow(old, new);
        }
        let keys_moved = !new.losing_groups(old).is_empty();
        for set in alive(&self.observed) {
            set.follow(new, keys_moved);
        }
    }

    fn busy_lanes(&self, groups: &[u16]) -> Vec<Rc<Lane>> {
        let mut lanes = if groups.is_empty() { Vec::new() } else { alive(&self.lanes) };
        lanes.retain(|lane| groups.contains(&lane.group) && !lane.is_idle() && !lane.blocking.get());
        lanes
    }

    /// Fails every request that is on its way to `groups`. Blocked commands withdraw by themselves.
    pub fn abort_busy(&self, groups: &[u16]) {
        self.busy_lanes(groups).iter().for_each(|lane| lane.abort());
    }

    /// Gives a future that is ready once every request now on its way to `groups` has had its answer.
    pub fn drain(&self, groups: &[u16]) -> impl Future + use<> {
        join_all(
            self.busy_lanes(groups)
                .iter()
                .map(|lane| lane.call(&request!("PING"), Effect::Read))
                .collect::<Vec<_>>(),
        )
    }

    /// Waits briefly for subscribers to be listening on new primaries, so that they miss nothing that is
    /// published there once the change has been acknowledged.
    pub async fn listeners_reconnected(&self, old: &Routes, new: &Routes) {
        if old.topology.groups == new.topology.groups {
            return;
        }
        let mut lanes = alive(&self.lanes);
        lanes.retain(|lane| {
            lane.is_observed()
                && !lane.blocking.get()
                && lane.primary_differs(old, new)
                && new.group(lane.group).is_some()
        });
        let listening = lanes.iter().map(async |lane| {
            lane.settled().await;
            lane.call(&request!("PING"), Effect::Read).await
        });
        let _ = tokio::time::timeout(RECONNECT_WAIT, join_all(listening)).await;
    }

    /// Frees the spare capacity of lanes that have been idle, or of `all`.
    pub fn shrink(&self, all: bool) {
        alive(&self.lanes).iter().for_each(|lane| lane.shrink(all));
    }

    pub fn sweep(&self, now_seconds: u64) {
        self.pool.close_idle(now_seconds);
        self.observed.borrow_mut().retain(|set| set.strong_count() > 0);
        self.shrink(false);
    }
}

/// Forgets the dead, and returns the rest so that they can be called without the list borrowed.
fn alive<T>(list: &RefCell<Vec<Weak<T>>>) -> Vec<Rc<T>> {
    let mut list = list.borrow_mut();
    list.retain(|item| item.strong_count() > 0);
    list.iter().filter_map(Weak::upgrade).collect()
}
