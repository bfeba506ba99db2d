//! What survives the dashboards. It takes a write only from the elected leader, and only on top of the latest.

use std::rc::Rc;

use slotway_coordination::Refusal;
use slotway_coordination::failover::Record;
use slotway_coordination::presence::Presence;
use slotway_coordination::state::State;
use slotway_topology::{Group, Topology};

use crate::leader::{Freshness, Leader};
use crate::setup::Bug;
use crate::world::{DOWN_AFTER, World};

pub const CLUSTER_ID: &str = "ours";

pub fn new_state(cluster_id: &str, groups: Vec<Group>) -> State {
    let down_after_ms = DOWN_AFTER.as_millis() as u64;
    let topology = Topology { cluster_id: cluster_id.into(), down_after_ms, ..Topology::default() };
    let empty = State { topology, ..State::default() };
    let mut state = empty.clone();
    state.records.extend(groups.iter().map(|group| (group.id, Record::default())));
    state.topology.groups = groups;
    state.finish_change(&empty, "first").expect("the groups are valid");
    state
}

/// A group and its record.
pub fn roles(state: &State, group: u16) -> (&Group, &Record) {
    (&state.topology.groups[usize::from(group)], &state.records[&group])
}

impl World<'_> {
    pub fn commit<T>(
        &mut self,
        leader: &mut Leader,
        change: impl FnOnce(&mut State, &Presence) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        if leader.freshness != Freshness::Current {
            return Err(Refusal::Conflict("the store may be behind the cluster".into()));
        }
        self.commit_even_if_behind(leader, change)
    }

    pub fn commit_even_if_behind<T>(
        &mut self,
        leader: &mut Leader,
        change: impl FnOnce(&mut State, &Presence) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let is_elected = leader.term == self.elected_term;
        if std::mem::take(&mut leader.is_unsure) {
            leader.state = self.store.clone();
        }
        let mut after = State::clone(&leader.state);
        let value = change(&mut after, &leader.presence)?;
        after.finish_change(&leader.state, &leader.term.to_string())?;
        if after == *leader.state {
            return Ok(value);
        }
        if !is_elected && !self.setup.has(Bug::NoCompareAndSet) {
            self.statistics.refused_commits += 1;
            leader.ends_at = Some(self.now);
            return Err(Refusal::Unavailable("another dashboard leads".into()));
        }
        // A write that fails may still have taken effect.
        let fate = if self.is_stormy && !leader.is_serving_operator { self.random.u8(..30) } else { u8::MAX };
        let is_outdated = is_elected && !Rc::ptr_eq(&leader.state, &self.store);
        if fate > 1 && !is_outdated {
            let before = std::mem::replace(&mut self.store, Rc::new(after));
            self.judge_change(&before);
        }
        if fate <= 2 || is_outdated {
            self.trace(format_args!(
                "the store fails a write, which {}",
                if fate == 2 { "took effect" } else { "is lost" }
            ));
            leader.is_unsure = true;
            return Err(Refusal::Unavailable("the store does not answer".into()));
        }
        leader.state = self.store.clone();
        Ok(value)
    }

    /// Changes a record whether or not a dashboard runs, for work that the simulation does not follow step by step.
    pub fn edit_record(&mut self, group: u16, change: impl FnOnce(&mut Record)) {
        let before = self.store.clone();
        change(Rc::make_mut(&mut self.store).records.get_mut(&group).expect("every group has a record"));
        if let Some(leader) = self.leader.as_mut().filter(|leader| Rc::ptr_eq(&leader.state, &before)) {
            leader.state = self.store.clone();
        }
    }
}
