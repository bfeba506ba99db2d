//! What can be wrong with a group as a whole.

use std::net::IpAddr;
use std::time::Duration;

use slotway_coordination::state::State;
use slotway_link::Address;
use slotway_topology::Group;
use slotway_topology::api::Severity::{Critical, Error, Warning};
use slotway_topology::api::{GroupHealth, Problem};

use super::Kind;
use crate::drivers::failover;
use crate::drivers::proxies::Proxies;
use crate::drivers::servers::{Refusal, Servers};
use crate::util::{count, now_unix_ms};

/// Maintenance that lasts longer has probably been forgotten.
const LONG_MAINTENANCE: Duration = Duration::from_secs(3600);

pub(super) fn find(proxies: &Proxies, state: &State, group: &Group) -> Vec<Problem> {
    let (name, record) = (&group.name, state.record(group.id));
    let mut problems =
        Vec::from_iter(outage(failover::health(proxies, state, group), record.is_in_maintenance()));
    problems.extend(refused_writes(&proxies.servers, group).filter(|_| !group.down));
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
fn outage(health: GroupHealth, is_in_maintenance: bool) -> Option<Problem> {
    let GroupHealth { group, observers, quorum, .. } = &health;
    let (severity, cause, next_step) = match &health.obstacle {
        Some(obstacle) => {
            let next_step = match is_in_maintenance {
                true => format!("Run `slotway maintenance {group} off` when you are done"),
                false => format!(
                    "Bring back a server that has the data, or serve what is left with `slotway failover {group} \
                     --accept-data-loss`"
                ),
            };
            (Critical, format!("group {group} is down: {obstacle}"), next_step)
        }
        None if health.in_progress => {
            (Error, format!("a failover of group {group} is in progress"), "Wait for it to end".into())
        }
        None if observers < quorum => (
            Error,
            format!(
                "group {group} has a quorum of {quorum}, but only {observers} dashboards and proxies are live"
            ),
            format!("Start more of them, or run `slotway group set {group} --quorum 0`"),
        ),
        None => return None,
    };
    Some(Kind::Group.problem(severity, cause, next_step))
}

fn refused_writes(servers: &Servers, group: &Group) -> Option<Problem> {
    let (name, primary) = (&group.name, &group.primary);
    let observation = servers.observation(primary);
    let in_touch = observation.probe_result?.replicas_in_touch;
    let lacks_copies = (in_touch < group.required_copies().into()).then_some(Refusal::Replicas);
    let (why, next_step) = match observation.findings.refusal.or(lacks_copies)? {
        Refusal::Memory => (
            "has reached its maxmemory, and answers OOM".to_owned(),
            "Raise maxmemory, delete keys, or move slots to another group".to_owned(),
        ),
        Refusal::Disk => (
            "cannot save its data, and answers MISCONF".to_owned(),
            "See the server's log, and give it a disk that it can write to".to_owned(),
        ),
        Refusal::Replicas => (
            format!("has {} in touch, which is fewer than writes need", count(in_touch as u64, "replica")),
            format!(
                "Bring a replica back, add one, or lower --durability or --min-replicas-to-write with `slotway group \
                 set {name}`"
            ),
        ),
    };
    Some(Kind::Writes.problem(Critical, format!("group {name} refuses writes: {primary} {why}"), next_step))
}

/// Every loopback address is the same machine.
fn host(address: &str) -> String {
    let host = address.parse::<Address>().map_or_else(|_| address.to_owned(), |it| it.host().to_lowercase());
    if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()) { "localhost".into() } else { host }
}
