//! What can be wrong with one server.

use std::time::Duration;

use slotway_coordination::failover::Quarantine;
use slotway_coordination::stamp::Reading;
use slotway_coordination::state::State;
use slotway_topology::Group;
use slotway_topology::api::Severity::{Error, Warning};
use slotway_topology::api::{GroupHealth, Problem, Stops};

use super::Kind;
use crate::drivers::servers::{Contact, Quarantined, Servers};

/// Whatever changed a role once, such as a Sentinel, is likely to do it again.
const ROLE_CHANGE_MEMORY: Duration = Duration::from_secs(600);

pub(super) fn find(
    servers: &Servers,
    state: &State,
    (group, health): (&Group, &GroupHealth),
    address: &str,
) -> Vec<Problem> {
    let observation = servers.observation(address);
    let role = if group.primary == address { "primary" } else { "replica" };
    let cause = |what: &str| format!("{address}, {role} of {}, {what}", group.name);
    if let Some(quarantined) = &observation.quarantined {
        let next_step = way_out(state, group, address, quarantined);
        let stops = if role == "primary" { Stops::ReadsAndWrites } else { Stops::Nothing };
        return vec![Problem {
            stops,
            ..Kind::Quarantine.problem(Error, cause(&quarantined.describe()), next_step)
        }];
    }
    let next_step = match &observation.contact {
        Contact::Answering if role == "replica" && servers.probe_result(&group.primary).is_none() => {
            "It syncs again once the group has a primary that answers".to_owned()
        }
        Contact::Answering => "If that does not pass, see the server's log, and run `slotway fix`".to_owned(),
        Contact::ErrorReply(error) if error.starts_with("BUSY ") => {
            "Wait for the script to end, or send `SCRIPT KILL` or `FUNCTION KILL` to a proxy".to_owned()
        }
        Contact::ErrorReply(_) => "See the server's log".to_owned(),
        _ => format!(
            "Start it again or, if its data is at another address, run `slotway server move {address} NEW`"
        ),
    };
    let down_after = servers.config.down_after(group);
    let faults = observation.problems(address, group, down_after);
    let mut problems: Vec<_> =
        faults.iter().map(|it| Kind::Server.problem(Error, cause(it), &next_step)).collect();
    // If nobody joins the leader in its suspicion, the proxies do reach the primary.
    let is_hidden_from_leader = health.accusers <= usize::from(health.subjectively_down)
        && health.observers > 1
        && observation.last_reply.elapsed() > 2 * down_after;
    let is_serving = observation.ready_info().is_some() || is_hidden_from_leader;
    if let Some(first) = problems.first_mut().filter(|_| role == "primary" && !is_serving) {
        first.stops =
            if observation.contact == Contact::Unknown { Stops::Unknown } else { Stops::ReadsAndWrites };
    }
    let findings = observation.findings;
    problems.extend(findings.open_fence.map(|why| {
        let what = format!("has Slotway's users in a file, and so is not fenced after a restart: {why}");
        Kind::Fence.problem(
            Error,
            cause(&what),
            "Let the server write that file, or take the `slotway-` users out of it",
        )
    }));
    problems.extend(findings.unstamped.map(|why| {
        let what = format!("refuses its stamp, so `slotway recover` would not know its latest state: {why}");
        Kind::Stamp.problem(Warning, cause(&what), "It is stamped as soon as it takes writes")
    }));
    problems.extend(findings.role_change.filter(|(at, _)| at.elapsed() < ROLE_CHANGE_MEMORY).map(
        |(_, role)| {
            let what = format!("was made {role} by somebody else, and has been put back");
            let next_step =
                "Stop any Sentinel or script that still manages this server. `slotway fix` takes note";
            Kind::RoleChanged.problem(Warning, cause(&what), next_step)
        },
    ));
    let waiting = observation.stuck_transits.into_iter();
    problems
        .extend(waiting.map(|stuck| Kind::Transit.problem(Error, stuck, "It goes back as soon as it can")));
    problems
}

fn way_out(
    state: &State,
    group: &Group,
    address: &str,
    Quarantined { reason, seen, .. }: &Quarantined,
) -> String {
    let name = &group.name;
    let serve =
        format!("`slotway failover {name} --to {address} --accept-data-loss` makes its data the group's");
    let discard = match group.primary == address {
        true => format!("`slotway server move {address} NEW` says where the group's own data is"),
        false => format!(
            "`slotway server wipe {address}` overwrites it, and `slotway replica remove {name} {address}` leaves it be"
        ),
    };
    match (reason, &seen.stamp) {
        (Quarantine::Twin(_), _) => "Put the names right, or run `slotway server move`".into(),
        (_, Reading::Newer(_)) => "Run the newer Slotway that wrote the stamp".into(),
        (Quarantine::Foreign, Reading::Found(stamp)) if stamp.cluster_id == state.topology.cluster_id => {
            format!(
                "Give the servers their addresses back, and they rejoin. Or run `slotway server move OLD {address}`, \
             where OLD is the address at which {} lists this server",
                stamp.group.name
            )
        }
        (_, Reading::Found(_)) if *reason == Quarantine::Foreign => {
            format!("Put the right server at the address, and it rejoins. Otherwise {discard}")
        }
        _ => format!("Find out whose data it is. {serve}; {discard}"),
    }
}
