//! What each problem means for applications, and what all of them together leave of the service.

use std::collections::HashSet;

use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::api::{Availability, Problem, Served, Stops};
use slotway_topology::{Group, Topology};

use super::Kind;

/// The effect that a kind of problem has unless it stops a group's requests, and its section of the runbooks.
pub(super) fn usual(kind: Kind) -> (&'static str, &'static str) {
    match kind {
        Kind::Store => ("Proxies serve on as they were, but nothing fails over", "the-store-is-lost-or-old"),
        Kind::Compaction => ("Once etcd is full, nothing fails over", "no-dashboard-leads"),
        Kind::Coverage => ("Requests fail for the slots that have no group", "slots-have-no-group"),
        Kind::Group => ("If the primary failed now, it might not be replaced", "a-group-is-down"),
        Kind::Writes => ("Nothing can be written to the group", "a-group-refuses-writes"),
        Kind::LessData => ("Some keys are missing or out of date", "a-group-lost-its-data"),
        Kind::Maintenance => ("If the primary failed now, it would not be replaced", "a-group-lost-its-data"),
        Kind::SharedHost => ("One host's failure could take the group down", "copies-share-a-host-or-zone"),
        Kind::SharedZone => ("One zone's failure could take the group down", "copies-share-a-host-or-zone"),
        Kind::Server => ("The group has one copy fewer to rely on", "a-server-is-down-or-out-of-sync"),
        Kind::Quarantine => ("The server is neither used nor changed", "a-server-is-in-quarantine"),
        Kind::Fence => ("After a restart, the server could serve old data", "a-server-was-changed-by-hand"),
        Kind::Stamp => ("A lost store could not be rebuilt in full", "a-group-refuses-writes"),
        Kind::RoleChanged => ("Writes may be lost if it happens again", "a-server-was-changed-by-hand"),
        Kind::Proxy => ("Moves and failovers may have to wait for the proxy", "a-proxy-is-gone-or-behind"),
        Kind::ProxyVanished => ("Its clients fail until they use another proxy", "a-proxy-is-gone-or-behind"),
        Kind::NoProxy => ("Applications have nowhere to connect", "a-proxy-is-gone-or-behind"),
        Kind::Requests => ("Clients of this proxy get errors", "requests-fail"),
        Kind::Paused => ("Requests wait until the pause ends", "requests-fail"),
        Kind::NotAtomic => ("A client can see half of a transaction", "a-proxy-is-gone-or-behind"),
        Kind::Transit => ("An element that was being moved is in neither key", "keys-are-in-the-wrong-place"),
        Kind::Job => ("The job's data stays where it is", "a-job-has-stopped"),
        Kind::StrayKeys => ("Applications cannot see these keys", "keys-are-in-the-wrong-place"),
        Kind::Release => ("Proxies could still log in to those servers", "a-server-was-changed-by-hand"),
    }
}

/// Says what `problem` stops of `group`'s requests, if anything.
pub(super) fn within(group: &Group, problem: Problem) -> Problem {
    let requests = match problem.stops {
        Stops::Nothing | Stops::Unknown => return problem,
        _ if group.slots.is_empty() => {
            let effect = format!("{} owns no slots, so no key is affected", group.name);
            return Problem { stops: Stops::Nothing, effect, ..problem };
        }
        Stops::SomeRequests => "Some requests may",
        Stops::SomeWrites => "Some writes",
        Stops::Writes => "Writes",
        Stops::ReadsAndWrites => "Reads and writes",
    };
    let percent = group.slot_count() as f64 * 100.0 / SLOT_COUNT as f64;
    let share = if percent < 1.0 { "under 1".into() } else { format!("{percent:.0}") };
    let effect = format!("{requests} fail for the keys of {}, which has {share}% of the slots", group.name);
    Problem { effect, ..problem }
}

pub(super) fn availability(topology: &Topology, problems: &[Problem]) -> Availability {
    let has = |stops| problems.iter().any(|problem| problem.stops == stops);
    let served = |stopping: &[Stops], hindering: &[Stops]| {
        let causes = || problems.iter().filter(|problem| stopping.contains(&problem.stops));
        let stopped = HashSet::<_>::from_iter(causes().map(|problem| problem.group.as_deref()));
        let is_stopped = |group: &Group| group.slots.is_empty() || stopped.contains(&Some(&group.name[..]));
        let lacks_coverage = topology.require_full_coverage
            && topology.groups.iter().any(|it| it.down && !it.slots.is_empty());
        if has(Stops::Unknown) {
            Served::Unknown
        } else if stopped.contains(&None) || lacks_coverage || topology.groups.iter().all(is_stopped) {
            Served::None
        } else if !stopped.is_empty() || hindering.iter().copied().any(has) {
            Served::Some
        } else {
            Served::All
        }
    };
    let reads = served(&[Stops::ReadsAndWrites], &[Stops::SomeRequests]);
    let writes = served(&[Stops::ReadsAndWrites, Stops::Writes], &[Stops::SomeRequests, Stops::SomeWrites]);
    let summary = match (reads, writes) {
        (Served::Unknown, _) | (_, Served::Unknown) => {
            "It is not known whether applications can read and write"
        }
        (Served::All, Served::All) => "Applications can read and write",
        (Served::All, Served::Some) => "Applications can read, but some writes fail",
        (Served::All, Served::None) => "Applications can read, but cannot write",
        (Served::Some, Served::None) => "Applications cannot write, and some reads fail",
        (Served::Some, _) => "Some reads and writes fail",
        (Served::None, _) => "Applications can neither read nor write",
    };
    Availability { reads, writes, summary: summary.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_has_a_runbook_that_names_it() {
        let runbooks = include_str!("../../../web/runbooks.md");
        for &kind in Kind::ALL {
            let is_own = |section: &&str| {
                section.lines().next().is_some_and(|it| it.to_lowercase().replace(' ', "-") == usual(kind).1)
            };
            let section = runbooks.split("\n## ").find(is_own).unwrap_or_default();
            assert!(section.contains(&format!("`{}`", kind.name())), "{}", kind.name());
        }
    }
}
