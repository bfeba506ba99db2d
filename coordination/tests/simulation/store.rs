//! What survives the dashboard. Epochs and stamps are issued by the code that ships.

use slotway_coordination::failover::Record;
use slotway_coordination::state::State;
use slotway_topology::{Group, Hold, Topology};

use super::world::PROXIES;

pub(super) const CLUSTER_ID: &str = "ours";
pub(super) const GROUP_ID: u16 = 0;

#[derive(Clone)]
pub(super) struct Store {
    pub state: State,
    /// For each proxy, the epoch that ends its fence.
    pub fences: [Option<u64>; PROXIES],
}

impl Store {
    pub(super) fn new(cluster_id: &str, group: Group) -> Self {
        let topology = Topology { cluster_id: cluster_id.into(), ..Topology::default() };
        let mut store = Self { state: State { topology, ..State::default() }, fences: [None; PROXIES] };
        store.change("first", |state| {
            state.records.insert(group.id, Record::default());
            state.topology.groups.push(group);
        });
        store
    }

    pub(super) fn group(&self) -> &Group {
        &self.state.topology.groups[0]
    }

    pub(super) fn record(&self) -> &Record {
        &self.state.records[&GROUP_ID]
    }

    pub(super) fn record_mut(&mut self) -> &mut Record {
        self.state.records.get_mut(&GROUP_ID).expect("the group has a record")
    }

    pub(super) fn epoch(&self) -> u64 {
        self.state.topology.epoch
    }

    /// The epoch in which the group's slots were held, if they are.
    pub(super) fn hold(&self) -> Option<u64> {
        self.state.topology.holds.first().map(|hold| hold.id)
    }

    pub(super) fn place_hold(&mut self, term: &str) -> u64 {
        let id = self.epoch() + 1;
        self.change(term, |state| state.topology.holds.push(Hold { id, slots: Vec::new() }));
        id
    }

    /// A commit in the leader's `term`. It returns the state before.
    pub(super) fn change(&mut self, term: &str, change: impl FnOnce(&mut State)) -> State {
        let before = self.state.clone();
        change(&mut self.state);
        self.state.finish_change(&before, term).expect("the topology is valid");
        before
    }
}
