//! Two dashboards: the leader, and a follower that takes over when the leader's lease runs out.

use std::time::{Duration, Instant};

use slotway_topology::api::Observer;

use crate::leader::Leader;
use crate::network::{FIRST_DASHBOARD, other_dashboard};
use crate::watch::Watch;
use crate::world::{World, ms};

const LEASE: Duration = ms(1000);
/// How long a deposed leader carries on once it runs again, unless the store tells it sooner.
const LAST_WORDS: Duration = ms(400);

pub struct Follower {
    node: usize,
    name: u64,
    watch: Watch,
    leader_seen_at: Instant,
}

impl World<'_> {
    pub fn run_dashboards(&mut self) {
        self.deliver_orders();
        if let Some(mut leader) = self.deposed.take_if(|leader| !self.network.paused[leader.node])
            && self.now < *leader.ends_at.get_or_insert(self.now + LAST_WORDS)
        {
            self.lead(&mut leader);
            self.deposed = Some(leader);
        }
        if let Some(mut leader) = self.leader.take_if(|leader| !self.network.paused[leader.node]) {
            self.lead(&mut leader);
            self.leader = Some(leader);
        }
        self.follow();
    }

    fn follow(&mut self) {
        if self.follower.is_none() && self.deposed.is_none() {
            self.restart_follower();
        }
        let Some(mut follower) = self.follower.take_if(|it| !self.network.paused[it.node]) else { return };
        if self.leader.as_ref().is_some_and(|leader| !self.network.paused[leader.node]) {
            follower.leader_seen_at = self.now;
        } else if self.now - follower.leader_seen_at > LEASE {
            self.deposed = self.end_term();
            return self.begin_term(follower.node);
        }
        self.receive(follower.node);
        self.probe_primaries(follower.node, &mut follower.watch, &self.store.topology);
        self.report(follower.node, &mut follower.watch, || Observer::Dashboard(follower.name.to_string()));
        self.follower = Some(follower);
    }

    pub fn restart_follower(&mut self) {
        let Some(node) = self.leader.as_ref().map(|leader| other_dashboard(leader.node)) else { return };
        self.drop_messages(node);
        let (name, watch) = (self.new_name(), Watch::default());
        (self.deposed, self.follower) =
            (None, Some(Follower { node, name, watch, leader_seen_at: self.now }));
    }

    /// Kills the leader. A follower takes over when the lease has run out.
    pub fn stop_leader(&mut self) -> Option<usize> {
        let node = self.end_term()?.node;
        self.drop_messages(node);
        Some(node)
    }

    /// Kills the leader, and starts one that is elected at once.
    pub fn replace_leader(&mut self) {
        let taken = self.follower.as_ref().map(|it| it.node).or(self.deposed.as_ref().map(|it| it.node));
        let node = self.stop_leader().or(taken.map(other_dashboard)).unwrap_or(FIRST_DASHBOARD);
        self.network.paused[node] = false;
        self.begin_term(node);
    }

    fn begin_term(&mut self, node: usize) {
        self.elected_term = self.new_name();
        self.trace(format_args!("node {node} leads in term {}", self.elected_term));
        self.leader = Some(Box::new(Leader::new(self.elected_term, node, self.store.clone(), self.now)));
    }

    fn end_term(&mut self) -> Option<Box<Leader>> {
        let (leader, state) = (self.leader.take()?, &self.store);
        let mut parts = state.jobs.iter().flat_map(|job| &job.parts);
        self.statistics.interrupted += u64::from(state.records.values().any(|it| it.phase.is_changing()));
        self.statistics.interrupted_moves += u64::from(parts.any(|part| part.freeze.is_some()));
        Some(leader)
    }
}
