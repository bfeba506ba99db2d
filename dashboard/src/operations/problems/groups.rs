//! What can be wrong with a group as a whole.

use std::net::IpAddr;
use std::time::Duration;

use slotway_coordination::state::State;
use slotway_link::Address;
use slotway_topology::Group;
use slotway_topology::api::Severity::{Critical, Error, Warning};
use slotway_topology::api::{GroupHealth, Problem, Stops};

use super::Kind;
use crate::drivers::servers::{Refusal, Servers};
use crate::util::{count, now_unix_ms};

/// Maintenance that lasts longer has probably been forgotten.
const LONG_MAINTENANCE: Duration = Duration::from_secs(3600);

pub(super) fn find(servers: &Servers, state: &State, group: &Group, health: &GroupHealth) -> Vec<Problem> {
    let (name, record) = (&group.name, state.record(group.id));
    let mut problems = Vec::from_iter(outage(health, record.is_in_maintenance()));
    problems.extend(refused_writes(servers, group).filter(|_| !group.down));
    if let Some(shortfall) = record.shortfall {
        let cause = format!(
            "group {name} came back from a restart with less data: its last writes are missing, and it had about {} \
             without an expiry time and then {}",
            count(shortfall.keys_before, "key"),
            shortfall.keys_after
        );
        let next_step = format!(
            "If there is a later backup, put it in place under `slotway maintenance {name} on`. `slotway fix` takes \
             note of the loss"
        );
        problems.push(Kind::LessData.problem(Error, cause, next_step));
    }
    if let Some(since_unix_ms) = record.maintenance_since_unix_ms {
        let lasted = Duration::from_millis(now_unix_ms().saturating_sub(since_unix_ms));
        let severity = if lasted < LONG_MAINTENANCE { Warning } else { Error };
        let cause = format!("group {name} is in maintenance, so it does not fail over");
        let next_step = format!("Run `slotway maintenance {name} off` when you are done");
        problems.push(Problem { since_unix_ms, ..Kind::Maintenance.problem(severity, cause, next_step) });
    }
    let own_host = host(&group.primary);
    if !group.replicas.is_empty() && group.replicas.iter().all(|replica| host(replica) == own_host) {
        let cause =
            format!("every server of group {name} is on one host, {own_host}, and would be lost with it");
        let next_step = format!("Add a replica on another host with `slotway replica add {name} ADDR`");
        problems.push(Kind::SharedHost.problem(Warning, cause, next_step));
    }
    if let Some(replica) = group.replicas.iter().find(|it| state.policy.share_zone(it, &group.primary)) {
        let zone = state.policy.zone(replica).unwrap_or_default();
        let cause = format!(
            "{replica} is in zone {zone} with the primary of group {name}, and would be lost with it"
        );
        let next_step =
            format!("Put a replica in another zone in its place, with `slotway replica add {name} ADDR`");
        problems.push(Kind::SharedZone.problem(Warning, cause, next_step));
    }
    problems
}

/// What keeps a group from serving, or from ever being failed over.
fn outage(health: &GroupHealth, is_in_maintenance: bool) -> Option<Problem> {
    let GroupHealth { group, observers, quorum, accusers, .. } = health;
    let (severity, stops, cause, next_step) = match &health.obstacle {
        Some(obstacle) => {
            let next_step = match is_in_maintenance {
                true => format!("Run `slotway maintenance {group} off` when you are done"),
                false => format!(
                    "Bring back a server that has the data, or serve what is left with `slotway failover {group} \
                     --accept-data-loss`"
                ),
            };
            (Critical, Stops::ReadsAndWrites, format!("group {group} is down: {obstacle}"), next_step)
        }
        None if health.in_progress => (
            Error,
            Stops::ReadsAndWrites,
            format!("a failover of group {group} is in progress"),
            "Wait for it to end".into(),
        ),
        None if observers < quorum => (
            Error,
            Stops::Nothing,
            format!(
                "group {group} has a quorum of {quorum}, but only {observers} dashboards and proxies are live"
            ),
            format!("Start more of them, or run `slotway group set {group} --quorum 0`"),
        ),
        None if *accusers > usize::from(health.subjectively_down) => (
            Warning,
            Stops::SomeRequests,
            format!(
                "{accusers} of {observers} observers cannot reach the primary of {group}; the quorum is {quorum}"
            ),
            format!("Mend the network between them and the primary, or run `slotway failover {group}`"),
        ),
        None => return None,
    };
    Some(Problem { stops, ..Kind::Group.problem(severity, cause, next_step) })
}

fn refused_writes(servers: &Servers, group: &Group) -> Option<Problem> {
    let (name, primary) = (&group.name, &group.primary);
    let observation = servers.observation(primary);
    let in_touch = observation.probe_result?.replicas_in_touch;
    let lacks_copies = (in_touch < group.required_copies().into()).then_some(Refusal::Replicas);
    let (why, next_step) = match observation.findings.refusal.or(lacks_copies)? {
        Refusal::Memory => (
            "has reached its maxmemory, and answers OOM".to_owned(),
            format!(
                "Raise maxmemory with `CONFIG SET maxmemory SIZE`, delete keys \
                 that `slotway bigkeys` finds, or move slots away with \
                 `slotway move --from {name} --count N --to GROUP`"
            ),
        ),
        Refusal::Disk => (
            "cannot save its data, and answers MISCONF".to_owned(),
            "See the server's log, and give it a disk that it can write to".to_owned(),
        ),
        Refusal::Replicas => (
            format!("has {} in touch, which is fewer than writes need", count(in_touch as u64, "replica")),
            format!(
                "Bring a replica back, add one with `slotway replica add {name} ADDR`, or ask for fewer copies with \
                 `slotway group set {name} --durability async --min-replicas-to-write 0`"
            ),
        ),
    };
    let cause = format!("group {name} refuses writes: {primary} {why}");
    Some(Problem { stops: Stops::Writes, ..Kind::Writes.problem(Critical, cause, next_step) })
}

/// Every loopback address is the same machine.
fn host(address: &str) -> String {
    let host = address.parse::<Address>().map_or_else(|_| address.to_owned(), |it| it.host().to_lowercase());
    if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()) { "localhost".into() } else { host }
}
