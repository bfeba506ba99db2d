//! The steps from what a cluster is to what it should be. Nothing here does I/O.

use std::collections::BTreeMap;
use std::fmt;

use slotway_topology::policy::Limits;
use slotway_topology::{Group, Rule, Scope};

use super::file::{Shape, WantedRule};
use crate::output::list;

/// Additions come before what needs them, and removals last.
#[derive(Clone, PartialEq)]
pub enum Step {
    SetZones(BTreeMap<String, String>),
    /// Each group's name and first server.
    Create(Vec<(String, String)>),
    AddGroup {
        group: String,
        primary: String,
    },
    AddReplica {
        group: String,
        address: String,
    },
    /// To those of this group.
    SetOptions(Group),
    SetSettings(BTreeMap<String, String>),
    SetLimits(String, Limits),
    RemoveRule(Scope),
    AddRule(Rule),
    Rebalance,
    Drain(String),
    RemoveGroup(String),
    /// Its primary is to leave the group.
    HandOver {
        group: String,
        to: String,
    },
    RemoveReplica {
        group: String,
        address: String,
    },
}

impl Step {
    /// Whether it is part of taking servers out of the cluster.
    pub fn removes_servers(&self) -> bool {
        matches!(
            self,
            Self::Drain(_) | Self::RemoveGroup(_) | Self::HandOver { .. } | Self::RemoveReplica { .. }
        )
    }
}

pub fn steps(present: &Shape, wanted: &Shape) -> Vec<Step> {
    let mut steps = Vec::new();
    let zones = missing(&present.zones, &wanted.zones);
    steps.extend((!zones.is_empty()).then_some(Step::SetZones(zones)));
    let groups = additions(present, wanted, &mut steps);
    let mut has_new_shares = groups.len() > present.groups.len() && !present.groups.is_empty();
    for (group, goal) in groups.iter().filter_map(|it| Some((it, find(&wanted.groups, &it.name)?))) {
        has_new_shares |= group.weight != goal.weight;
        steps.extend((options(group) != options(goal)).then(|| Step::SetOptions(goal.clone())));
    }
    let settings = missing(&present.settings, &wanted.settings);
    steps.extend((!settings.is_empty()).then_some(Step::SetSettings(settings)));
    if let Some((now, goal)) = present.limits.as_ref().zip(wanted.limits.as_ref()) {
        let users = now.keys().filter(|user| !goal.contains_key(*user)).chain(goal.keys());
        let of = |all: &BTreeMap<String, Limits>, user| all.get(user).copied().unwrap_or_default();
        let changed = users.filter(|user| of(now, *user) != of(goal, *user));
        steps.extend(changed.map(|user| Step::SetLimits(user.clone(), of(goal, user))));
    }
    if let Some((now, goal)) = present.rules.as_ref().zip(wanted.rules.as_ref()) {
        change_rules(now, goal, &mut steps);
    }
    for group in groups.iter().filter(|it| find(&wanted.groups, &it.name).is_none()) {
        steps.extend((!group.slots.is_empty()).then(|| Step::Drain(group.name.clone())));
        steps.push(Step::RemoveGroup(group.name.clone()));
    }
    steps.extend((wanted.is_balanced && (has_new_shares || !present.is_balanced)).then_some(Step::Rebalance));
    // A server that the file has in another group is a spare that the dashboard has moved, and stays.
    let is_wanted =
        |address: &&String| wanted.groups.iter().flat_map(Group::servers).any(|it| it == *address);
    for group in groups.iter().filter(|it| find(&wanted.groups, &it.name).is_some()) {
        let name = || group.name.clone();
        if let Some(to) = group.replicas.iter().find(is_wanted).filter(|_| !is_wanted(&&group.primary)) {
            steps.push(Step::HandOver { group: name(), to: to.clone() });
        }
        let unwanted = group.servers().filter(|it| !is_wanted(it));
        steps.extend(unwanted.map(|address| Step::RemoveReplica { group: name(), address: address.clone() }));
    }
    steps
}

/// Adds the steps that bring in groups and replicas, and returns the groups as they will then be.
fn additions(present: &Shape, wanted: &Shape, steps: &mut Vec<Step>) -> Vec<Group> {
    let mut groups = present.groups.clone();
    for goal in &wanted.groups {
        let group = || goal.name.clone();
        for address in
            goal.servers().filter(|it| present.groups.iter().flat_map(Group::servers).all(|own| own != *it))
        {
            if let Some(known) = groups.iter_mut().find(|it| it.name == goal.name) {
                known.replicas.push(address.clone());
                steps.push(Step::AddReplica { group: group(), address: address.clone() });
            } else {
                groups.push(Group::new(0, group(), address.clone()));
                steps.push(Step::AddGroup { group: group(), primary: address.clone() });
            }
        }
    }
    if present.groups.is_empty() {
        steps.retain(|step| !matches!(step, Step::AddGroup { .. }));
        let create = Step::Create(groups.iter().map(|it| (it.name.clone(), it.primary.clone())).collect());
        steps.insert(steps.partition_point(|step| matches!(step, Step::SetZones(_))), create);
    }
    groups
}

fn change_rules(present: &[WantedRule], wanted: &[WantedRule], steps: &mut Vec<Step>) {
    let flat = |rule: &WantedRule, slot| {
        Vec::from_iter(rule.scopes.iter().map(|it| Rule { scope: it.clone(), slot }))
    };
    let now = Vec::from_iter(present.iter().flat_map(|it| flat(it, it.slot.unwrap_or_default())));
    let goal = Vec::from_iter(wanted.iter().flat_map(|rule| {
        let kept = now.iter().find(|it| rule.scopes.contains(&it.scope)).map(|it| it.slot);
        flat(rule, rule.slot.or(kept).unwrap_or(rule.scopes[0].default_slot()))
    }));
    steps.extend(now.iter().filter(|it| !goal.contains(it)).map(|it| Step::RemoveRule(it.scope.clone())));
    steps.extend(goal.into_iter().filter(|it| !now.contains(it)).map(Step::AddRule));
}

pub fn find<'a>(groups: &'a [Group], name: &str) -> Option<&'a Group> {
    groups.iter().find(|group| group.name == name)
}

fn missing(
    present: &BTreeMap<String, String>,
    wanted: &BTreeMap<String, String>,
) -> BTreeMap<String, String> {
    let differing = wanted.iter().filter(|(name, value)| present.get(*name) != Some(value));
    differing.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// A group's options in words, apart from those that have their defaults.
fn options(group: &Group) -> Vec<String> {
    let all = |it: &Group| {
        [
            format!("weight {}", it.weight),
            format!("durability {:?}", it.durability).to_lowercase(),
            format!("min_replicas_to_write {}", it.min_replicas_to_write),
            format!("replica_reads {}", it.replica_reads),
            format!("max_replica_lag {}ms", it.max_replica_lag_ms),
            format!("down_after {}ms", it.down_after_ms.unwrap_or(0)),
            format!("quorum {}", it.quorum.unwrap_or(0)),
            format!("parallel_syncs {}", it.parallel_syncs),
        ]
    };
    let defaults = all(&Group::new(0, String::new(), String::new()));
    all(group).into_iter().filter(|option| !defaults.contains(option)).collect()
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = |map: &BTreeMap<String, String>, word| {
            list(map.iter().map(|(one, other)| format!("{one} {word} {other}")))
        };
        match self {
            Self::SetZones(zones) => write!(out, "put {}", pairs(zones, "in zone")),
            Self::Create(groups) => {
                write!(out, "create {}", list(groups.iter().map(|(name, at)| format!("{name} on {at}"))))
            }
            Self::AddGroup { group, primary } => write!(out, "add group {group} on {primary}"),
            Self::AddReplica { group, address } => write!(out, "add {address} to {group} as a replica"),
            Self::SetOptions(group) => match options(group) {
                own if own.is_empty() => write!(out, "give {} the default options", group.name),
                own => write!(out, "give {} {}, and otherwise the default options", group.name, list(own)),
            },
            Self::SetSettings(settings) => write!(out, "set {}", pairs(settings, "to")),
            Self::SetLimits(user, limits) if *limits == Limits::default() => {
                write!(out, "lift the limits of user {user}")
            }
            Self::SetLimits(user, _) => write!(out, "set the limits of user {user}"),
            Self::RemoveRule(scope) => write!(out, "remove the rule for {scope}, and move its keys"),
            Self::AddRule(Rule { scope, slot }) => {
                write!(out, "keep {scope} in slot {slot}, and move its keys there")
            }
            Self::Rebalance => write!(out, "move slots until each group has its share"),
            Self::Drain(group) => write!(out, "move the slots of {group} to the other groups"),
            Self::RemoveGroup(group) => write!(out, "remove group {group}"),
            Self::HandOver { group, to } => write!(out, "make {to} the primary of {group}"),
            Self::RemoveReplica { group, address } => write!(out, "remove {address} from {group}"),
        }
    }
}
