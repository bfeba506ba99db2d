//! A lane to each group, all of one kind.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::lane::{Lane, Observer, OwnedLane, ReplicaTarget, Spec};
use crate::routes::Routes;
use crate::worker::Worker;

pub struct LaneSet {
    worker: Rc<Worker>,
    spec: Spec,
    observer: Option<Rc<dyn Observer>>,
    /// Whether it has a lane to every group, needed or not.
    everywhere: bool,
    /// By group id.
    primaries: RefCell<Vec<Option<OwnedLane>>>,
    replicas: RefCell<HashMap<Arc<str>, OwnedLane>>,
}

impl LaneSet {
    pub(super) fn new(worker: &Rc<Worker>, spec: Spec) -> Self {
        let (primaries, replicas) = Default::default();
        Self { worker: worker.clone(), spec, observer: None, everywhere: false, primaries, replicas }
    }

    /// Lanes of its own for `observer`: to groups as they are used, or `everywhere`, later groups included.
    pub fn observed(
        worker: &Rc<Worker>,
        spec: Spec,
        observer: Rc<dyn Observer>,
        everywhere: bool,
    ) -> Rc<Self> {
        let set = Rc::new(Self { observer: Some(observer), everywhere, ..Self::new(worker, spec) });
        worker.backends.observed.borrow_mut().push(Rc::downgrade(&set));
        set.cover(&worker.routes());
        set
    }

    /// The lane to the primary of `group`.
    #[inline]
    pub fn lane(&self, group: u16) -> Rc<Lane> {
        if let Some(Some(lane)) = self.primaries.borrow().get(usize::from(group)) {
            return Rc::clone(lane);
        }
        self.open(group)
    }

    #[cold]
    fn open(&self, group: u16) -> Rc<Lane> {
        let (mut lanes, index) = (self.primaries.borrow_mut(), usize::from(group));
        if lanes.len() <= index {
            lanes.resize_with(index + 1, || None);
        }
        Rc::clone(lanes[index].insert(OwnedLane::spawn(
            &self.worker,
            self.spec,
            group,
            self.observer.clone(),
            None,
        )))
    }

    /// The lane to a replica of `group`. What it cannot answer goes to the primary.
    pub fn replica_lane(&self, group: u16, address: &Arc<str>) -> Rc<Lane> {
        let mut lanes = self.replicas.borrow_mut();
        if let Some(lane) = lanes.get(address).filter(|lane| lane.group == group) {
            return Rc::clone(lane);
        }
        let routes = self.worker.routes();
        lanes.retain(|address, _| routes.topology.group_of_server(address).is_some());
        let target = ReplicaTarget { address: address.clone(), fallback: self.lane(group) };
        let lane = OwnedLane::spawn(&self.worker, self.spec, group, None, Some(target));
        Rc::clone(lanes.entry(address.clone()).insert(lane).get())
    }

    /// The lanes that exist, to groups that exist.
    pub fn open_lanes(&self) -> Vec<Rc<Lane>> {
        let (lanes, routes) = (self.primaries.borrow(), self.worker.routes());
        lanes
            .iter()
            .flatten()
            .filter(|lane| routes.group(lane.group).is_some())
            .map(|lane| Rc::clone(lane))
            .collect()
    }

    /// Waits until each observed lane is connected or down. A group that is down has nothing to report, and
    /// its lane is set up before it is used.
    pub async fn settled(&self) {
        for lane in self.open_lanes() {
            lane.settled().await;
        }
    }

    pub(super) fn follow(&self, routes: &Routes, keys_moved: bool) {
        self.cover(routes);
        let Some(observer) = &self.observer else { return };
        observer.followed();
        if keys_moved {
            observer.missed();
        }
    }

    fn cover(&self, routes: &Routes) {
        for group in routes.topology.groups.iter().filter(|_| self.everywhere) {
            self.lane(group.id);
        }
    }
}
