//! What can be wrong with the proxies, and what they show to be wrong with the store.

use std::time::Instant;

use slotway_coordination::state::State;
use slotway_topology::Proxy;
use slotway_topology::api::Severity::{Critical, Error, Warning};
use slotway_topology::api::{Problem, Stops};

use super::Kind;
use crate::drivers::proxies::{Failing, Proxies};
use crate::state::freshness;
use crate::util::lock;

const MAX_NAMED_PROXIES: usize = 5;

pub(super) fn find(proxies: &Proxies, state: &State) -> Vec<Problem> {
    let (topology, presence, mut problems) = (&state.topology, proxies.presence(), Vec::new());
    let at = |address: &String, problem| Problem { address: Some(address.clone()), ..problem };
    for proxy in topology
        .proxies
        .iter()
        .filter(|proxy| presence.is_stuck(&proxy.id, proxies.config.limits().proxy_timeout))
    {
        let (applied, address) = (presence.progress(&proxy.id).applied_epoch(), &proxy.address);
        let cause = format!("the proxy at {address} is at epoch {applied}, not {}", topology.epoch);
        problems.push(at(
            address,
            Kind::Proxy.problem(Error, cause, "See its log, and restart it if that lasts"),
        ));
    }
    let has_new_proxy = topology.proxies.iter().any(|proxy| state.membership.joined.contains_key(&proxy.id));
    for Proxy { address, .. } in state.proxies_without_locks().filter(|_| has_new_proxy) {
        let cause = format!(
            "the proxy at {address} is of an older release, so commands across groups are not atomic on any proxy"
        );
        problems.push(at(address, Kind::NotAtomic.problem(Warning, cause, "Upgrade it")));
    }
    for (id, registration) in &state.registrations {
        let address = &registration.proxy.address;
        // One that was restarted has a new id.
        if topology.proxies.iter().any(|proxy| proxy.address == *address) {
            continue;
        }
        let problem = match presence.has_vanished(id) {
            true => Problem {
                stops: Stops::SomeRequests,
                ..Kind::ProxyVanished.problem(
                    Error,
                    format!("the proxy at {address} has vanished without saying that it stops"),
                    "Start it again. If it is gone for good, `slotway fix` takes note",
                )
            },
            false => Kind::Proxy.problem(
                Warning,
                format!("the proxy at {address} is silent, and may be serving clients by an old topology"),
                "See whether it runs, and can reach the dashboard",
            ),
        };
        if !problems.iter().any(|known| known.address.as_ref() == Some(address)) {
            problems.push(at(address, problem));
        }
    }
    for call in proxies.calls.all().iter().filter(|it| it.is_live && !topology.groups.is_empty()) {
        let (Some(other), address) =
            (call.other_cluster(&topology.cluster_id), &call.registration.proxy.address)
        else {
            continue;
        };
        let cause =
            format!("the proxy at {address} calls this dashboard, and serves another cluster, {other}");
        problems.push(at(
            address,
            Kind::Proxy.problem(Warning, cause, "Give it the address of its own dashboard"),
        ));
    }
    if topology.proxies.is_empty() && !topology.groups.is_empty() {
        // One that is only silent may be serving.
        let are_all_gone = state.registrations.keys().all(|id| presence.has_vanished(id));
        let stops = if are_all_gone { Stops::ReadsAndWrites } else { Stops::Unknown };
        let problem =
            Kind::NoProxy.problem(Warning, "no proxy is live".into(), "Start one with `slotway proxy`");
        problems.push(Problem { stops, ..problem });
    }
    problems
}

/// What the proxies say of failed requests, unless one of the `known` problems accounts for it. The dashboard may have
/// no trouble with a server that a proxy cannot use.
pub(super) fn failing_requests(proxies: &Proxies, state: &State, known: &[Problem]) -> Vec<Problem> {
    if known.iter().any(|problem| problem.stops == Stops::ReadsAndWrites) {
        return Vec::new();
    }
    let mut failing = lock(&proxies.traffic).failing(Instant::now());
    let is_refused_write =
        |error: &str| ["OOM ", "MISCONF ", "NOREPLICAS ", "replicas"].iter().any(|it| error.contains(it));
    let has_refusals = known.iter().any(|problem| problem.stops == Stops::Writes);
    failing.retain(|it| state.is_live(&it.proxy_id) && !(has_refusals && is_refused_write(&it.last_error)));
    let is_total = failing.iter().filter(|it| it.is_total).count() == state.topology.proxies.len();
    let describe = |failing: Failing| {
        let address = state.registrations.get(&failing.proxy_id)?.proxy.address.clone();
        let stops = match is_refused_write(&failing.last_error) {
            true => Stops::SomeWrites,
            false if is_total => Stops::ReadsAndWrites,
            false => Stops::SomeRequests,
        };
        let cause = format!(
            "requests fail on the proxy at {address}, about {:.0} a second. The latest got: {}",
            failing.failures_per_second.ceil(),
            failing.last_error.trim_end_matches('.')
        );
        let next_step = "Look that error up in the runbook, and see the proxy's log";
        Some(Problem { stops, address: Some(address), ..Kind::Requests.problem(Warning, cause, next_step) })
    };
    failing.into_iter().filter_map(describe).collect()
}

/// A store without groups, whose proxies serve a cluster that has some.
pub(super) fn lost_store(proxies: &Proxies, state: &State) -> Option<Problem> {
    let topology = &state.topology;
    let calls = proxies.calls.all();
    let mut live = calls.iter().filter(|call| call.is_live && topology.groups.is_empty());
    live.find(|it| it.epoch > topology.epoch || it.other_cluster(&topology.cluster_id).is_some())?;
    Some(old_store(proxies, "the store is behind the cluster: it has no groups, so it was lost".into()))
}

pub(super) fn old_store(proxies: &Proxies, cause: String) -> Problem {
    Problem {
        stops: Stops::Unknown,
        ..Kind::Store.problem(Critical, cause + &epochs(proxies), freshness::REMEDY)
    }
}

/// Such as `; the proxy at a:1 is at epoch 9`, for the live proxies that are furthest ahead.
fn epochs(proxies: &Proxies) -> String {
    let calls = proxies.calls.all();
    let live = calls.iter().filter(|it| it.is_live && it.epoch > 0).take(MAX_NAMED_PROXIES);
    live.map(|it| format!("; the proxy at {} is at epoch {}", it.registration.proxy.address, it.epoch))
        .collect()
}
