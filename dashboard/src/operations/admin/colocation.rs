//! Listing colocation rules. Adding or removing one moves keys, and so is a job.

use slotway_topology::api::PlacedRule;
use slotway_topology::{Rule, Topology};

pub(crate) fn list(topology: &Topology) -> Vec<PlacedRule> {
    topology.colocation.rules().into_iter().map(|rule| placed(topology, rule)).collect()
}

fn placed(topology: &Topology, rule: Rule) -> PlacedRule {
    PlacedRule { group: topology.group_of_slot(rule.slot).map(|group| group.name.clone()), rule }
}
