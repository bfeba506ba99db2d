//! The end of a schedule: once nothing more goes wrong, the cluster has to become whole.

use std::time::Duration;

use slotway_coordination::failover::{Phase, Role};
use slotway_topology::api::JobState;

use crate::leader::Freshness;
use crate::network::{Network, PROXIES, group_of, index};
use crate::store::roles;
use crate::world::{Violation, World, ms};

/// How long a healed cluster is given to be whole again.
const RECOVERY_LIMIT: Duration = ms(20_000);
/// How long a healed cluster is left to itself before the operator steps in.
const OPERATOR_DELAY: Duration = ms(1500);
/// Outlasts a blocked command.
const REST_LIMIT: Duration = ms(5000);

impl World<'_> {
    /// Ends every fault.
    pub fn heal(&mut self) {
        (self.network, self.is_stormy) = (Network::default(), false);
        self.groups().for_each(|group| self.edit_record(group, |record| record.leaving = None));
        self.put_addresses_right();
        if self.leader.is_none() {
            self.replace_leader();
        }
        for number in 0..self.servers.len() {
            if self.servers[number].run.is_none() {
                self.restart(number);
            }
        }
        for number in 0..PROXIES {
            if self.proxies[number].is_none() {
                self.restart_proxy(number);
            }
        }
    }

    /// Runs until the cluster is whole and every proxy writes to every group.
    pub fn recover(&mut self) -> Result<(), Violation> {
        let (started, mut whole_since, mut left_alone_since) = (self.now, self.now, self.now);
        self.is_idle = false;
        while !self.proxies.iter().flatten().all(|proxy| proxy.has_written_everywhere_since(whole_since)) {
            if self.now - started > RECOVERY_LIMIT {
                return Err(format!("the cluster did not recover: {}", self.describe()));
            }
            self.tick()?;
            whole_since = if self.is_whole() { whole_since } else { self.now };
            if !self.asks_for_operator() {
                left_alone_since = self.now;
            } else if self.now - left_alone_since > OPERATOR_DELAY {
                self.intervene();
                left_alone_since = self.now;
            }
        }
        self.outcome()
    }

    /// Stops the clients, after which no proxy may count anything as in flight.
    pub fn come_to_rest(&mut self) -> Result<(), Violation> {
        let started = self.now;
        self.is_idle = true;
        while !self.proxies.iter().flatten().all(|proxy| proxy.is_at_rest()) {
            if self.now - started > REST_LIMIT {
                return Err("something stays counted as in flight".into());
            }
            self.tick()?;
        }
        self.outcome()
    }

    fn describe(&self) -> String {
        let state = &self.store;
        let groups =
            Vec::from_iter(self.groups().filter(|&it| !self.is_group_whole(it)).map(|it| roles(state, it).1));
        let jobs = Vec::from_iter(state.unfinished_jobs().map(|job| (job.state, job.parts[0].step)));
        format!("jobs {jobs:?}, freezes {:?}, fences {:?}, records {groups:?}", state.claims, state.fences)
    }

    fn asks_for_operator(&self) -> bool {
        let leader = self.leader.as_ref().expect("it was healed");
        let is_troubled = |group| {
            let record = roles(&self.store, group).1;
            let has_quarantine =
                leader.answers().any(|(place, it)| group_of(place) == group && it.is_quarantined());
            record.is_in_maintenance()
                || matches!(record.phase, Phase::Down { .. })
                || (record.phase == Phase::Serving && has_quarantine)
        };
        leader.freshness == Freshness::Behind
            || self.groups().any(is_troubled)
            || self
                .store
                .unfinished_jobs()
                .any(|job| matches!(job.state, JobState::Paused | JobState::Stopped))
    }

    fn is_whole(&self) -> bool {
        let state = &self.store;
        let is_admitted = |id: &String| state.is_live(id) && !state.fences.contains_key(id);
        self.leader.as_ref().is_some_and(|leader| leader.freshness == Freshness::Current)
            && !self.asks_for_operator()
            && self.groups().all(|group| self.is_group_whole(group))
            && state.claims.is_empty()
            && state.unfinished_jobs().next().is_none()
            && self.proxies.iter().flatten().all(|proxy| is_admitted(&proxy.id.to_string()))
    }

    fn is_group_whole(&self, id: u16) -> bool {
        let (group, record) = roles(&self.store, id);
        let primary = &self.servers[index(&group.primary)];
        let is_linked =
            |replica: &String| self.servers[index(replica)].link == primary.run.zip(Some(primary.history));
        record.phase == Phase::Serving
            && primary.role == Role::Primary
            && record.replicas_in_sync(group) == self.members(id).len() - 1
            && record.departed.is_empty()
            && record.copies == group.required_copies()
            && group.replicas.iter().all(is_linked)
    }
}
