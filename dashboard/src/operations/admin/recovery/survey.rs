//! Reading the servers that `recover` is given, and finding out which group each belongs to.

use std::collections::{BTreeSet, HashMap};

use futures_util::future::join_all;
use slotway_coordination::failover::{ProbeResult, Role};
use slotway_coordination::recovery::Found;
use slotway_coordination::stamp::{Reading, Stamp};
use slotway_coordination::state::State;
use slotway_link::CallError;

use crate::drivers::permit;
use crate::drivers::servers::{self, Servers};
use crate::error::{ApiError, ApiResult};
use crate::operations::admin::candidates;
use crate::util::count;

struct Examined {
    address: String,
    seen: ProbeResult,
    admitted: Vec<String>,
    has_other_dashboard: bool,
}

/// Returns the servers at `addresses`, and any others of their groups that are still where their stamps say. It
/// fails, with every reason, unless all of `addresses` belong to one cluster.
pub(super) async fn examine(
    servers: &Servers,
    state: &State,
    mut addresses: Vec<String>,
) -> ApiResult<Vec<Found>> {
    addresses.sort();
    addresses.dedup();
    let (mut given, mut reasons) = (Vec::new(), Vec::new());
    for (address, outcome) in addresses.iter().zip(read_all(servers, addresses.iter()).await) {
        match outcome {
            Ok(server) => given.push(server),
            Err(error) => reasons.push(format!("{address} {}", candidates::explain(error))),
        }
    }
    refuse_for(reasons)?;
    let cluster_id = one_cluster(state, &given)?;
    // One that was left out may be the primary, and the others would lose their users.
    let named = given.iter().flat_map(|server| {
        let followed = if let Role::Following(primary) = &server.seen.role { Some(primary) } else { None };
        server.seen.stamp.stamp().into_iter().flat_map(|stamp| stamp.group.servers()).chain(followed)
    });
    let left_out: BTreeSet<_> = named.filter(|address| !addresses.contains(address)).collect();
    let mut others: Vec<_> = read_all(servers, left_out.into_iter()).await.into_iter().flatten().collect();
    others.retain(|other| {
        let is_sibling = |stamp: &Stamp| {
            stamp.cluster_id == cluster_id && stamps(&given).any(|known| known.group.id == stamp.group.id)
        };
        other.seen.stamp.stamp().is_some_and(is_sibling)
            && given.iter().all(|it| it.seen.run_id != other.seen.run_id)
    });
    given.append(&mut others);
    given
        .iter()
        .for_each(|server| permit::notice_newer_stamp(&servers.cluster, &server.address, &server.seen));

    let (mut runs, mut groups, mut reasons) = (HashMap::new(), Vec::new(), Vec::new());
    for server in &given {
        let twin = runs.insert(&server.seen.run_id, &server.address);
        match twin.map_or_else(
            || group_of(server, &given, &cluster_id),
            |it| Err(format!("is the same server as {it}")),
        ) {
            Ok(group) => groups.push(group),
            Err(reason) => reasons.push(format!("{} {reason}", server.address)),
        }
    }
    refuse_for(reasons)?;
    let found = |(Examined { address, seen, admitted, .. }, group)| Found { address, seen, group, admitted };
    Ok(given.into_iter().zip(groups).map(found).collect())
}

fn refuse_for(reasons: Vec<String>) -> ApiResult<()> {
    if reasons.is_empty() { Ok(()) } else { Err(ApiError::Conflict(reasons.join("; "))) }
}

async fn read_all<'a>(
    servers: &Servers,
    addresses: impl Iterator<Item = &'a String>,
) -> Vec<Result<Examined, CallError>> {
    let mut readings = Vec::new();
    for address in addresses {
        readings.push(read(servers, address));
    }
    join_all(readings).await
}

async fn read(servers: &Servers, address: &str) -> Result<Examined, CallError> {
    let mut connection = servers.dial(address).await?;
    let (_, seen) = connection.examine().await?;
    if seen.is_loading {
        return Err(permit::refusal("it is loading its data"));
    }
    let admitted = servers::admitted_proxies(&mut connection).await?;
    let has_other_dashboard = servers.has_other_dashboard(&mut connection).await?;
    Ok(Examined { address: address.to_owned(), seen, admitted, has_other_dashboard })
}

fn stamps(servers: &[Examined]) -> impl Iterator<Item = &Stamp> {
    servers.iter().filter_map(|server| server.seen.stamp.stamp())
}

fn one_cluster(state: &State, given: &[Examined]) -> ApiResult<String> {
    let refuse = |why: String| Err(ApiError::Conflict(why));
    let mut stamped = given.iter().filter_map(|it| Some((&it.address, &it.seen.stamp.stamp()?.cluster_id)));
    let Some((address, cluster_id)) = stamped.next() else {
        let held = given.iter().map(|it| format!("{} {}", it.address, describe(&it.seen, "")));
        return refuse(format!(
            "no server has a stamp that can be read, so there is nothing to recover from: {}",
            Vec::from_iter(held).join("; ")
        ));
    };
    if let Some((other, other_id)) = stamped.find(|(_, id)| *id != cluster_id) {
        return refuse(format!(
            "these are servers of two clusters: {address} belongs to {cluster_id}, and {other} to {other_id}"
        ));
    }
    let own = &state.topology;
    if !own.groups.is_empty() && own.cluster_id != *cluster_id {
        return refuse(format!(
            "{address} belongs to another cluster, {cluster_id}, than this store's, {}: start a dashboard on an empty store",
            own.cluster_id
        ));
    }
    Ok(cluster_id.clone())
}

fn describe(seen: &ProbeResult, cluster_id: &str) -> String {
    match &seen.stamp {
        Reading::Missing if seen.is_empty() => "is empty".into(),
        stamp => format!("holds {} ({})", stamp.owner(cluster_id), count(seen.keys, "key")),
    }
}

/// One without a stamp is placed by the history that it shares or, if it has restarted empty, by its address.
fn group_of(server: &Examined, all: &[Examined], cluster_id: &str) -> Result<u16, String> {
    let (seen, address) = (&server.seen, &server.address);
    if server.has_other_dashboard {
        return Err("is managed by a dashboard that is still running: stop that one first".into());
    }
    let stamp = match &seen.stamp {
        Reading::Found(stamp) => Some(&**stamp),
        Reading::Missing if seen.is_empty() => stamps(all)
            .filter(|stamp| stamp.group.servers().any(|it| it == address))
            .max_by_key(|stamp| stamp.epoch),
        Reading::Missing => all
            .iter()
            .filter(|other| other.seen.history == seen.history)
            .find_map(|other| other.seen.stamp.stamp()),
        Reading::Damaged | Reading::Newer(_) => None,
    };
    let stranger = || {
        format!("{}, and no stamp makes it part of this cluster: leave it out", describe(seen, cluster_id))
    };
    stamp.map(|stamp| stamp.group.id).ok_or_else(stranger)
}
