//! Deciding whether servers may join the cluster. Nothing here leaves a change on them.

use std::collections::HashMap;

use futures_util::future::join_all;
use slotway_coordination::failover::{ProbeResult, Role};
use slotway_coordination::stamp::Reading;
use slotway_link::{CallError, Info};
use slotway_topology::{Blob, DATABASE_COUNT, Topology};

use crate::drivers::permit::{self, Guarded};
use crate::drivers::servers::functions::{self, Libraries};
use crate::drivers::servers::{self, Servers, abilities};
use crate::error::{ApiError, ApiResult};
use crate::util::count;

const MIN_VERSION: (u32, u32) = (6, 2);

pub(super) const OTHER_DASHBOARD: &str = "belongs to another Slotway cluster, whose dashboard is connected";
pub(super) const HOW_TO_UNSTAMP: &str = "remove its stamp on the server with `FUNCTION DELETE __slotway__` \
    (on Redis 6.2, `DEL __slotway__:stamp` in database 15)";

/// A server that is to join, and the primary of the group that it joins, which may be itself.
pub(super) struct Candidate<'a> {
    pub address: &'a String,
    pub primary: &'a String,
}

/// What a server that may join was seen to be.
struct Fit {
    seen: ProbeResult,
    libraries: Libraries,
}

pub(super) fn require_unlisted(topology: &Topology, address: &str) -> ApiResult<()> {
    if let Some(group) = topology.group_of_server(address) {
        return Err(ApiError::Conflict(format!("{address} already belongs to group {}", group.name)));
    }
    if topology.proxies.iter().any(|proxy| proxy.address == address) {
        return Err(ApiError::Conflict(format!("{address} is a proxy, not a data server")));
    }
    Ok(())
}

/// Returns what was seen of each server, by address, if every one is fit to join and each is a different one.
/// Otherwise it gives every reason. Only a primary that is `adopted`, and its replicas, may hold data.
pub(super) async fn examine(
    servers: &Servers,
    candidates: &[Candidate<'_>],
    adopted: bool,
) -> ApiResult<HashMap<String, ProbeResult>> {
    servers.cluster.freshness.require_current().await?;
    let examinations = join_all(candidates.iter().map(|candidate| examine_one(servers, candidate, adopted)));
    let (verdicts, ()) = tokio::join!(examinations, servers.settle());
    servers.cluster.freshness.require_current().await?;
    let (mut known, mut fit, mut reasons) = (members_by_run_id(servers), HashMap::new(), Vec::new());
    for (Candidate { address, .. }, verdict) in candidates.iter().zip(verdicts) {
        // A second name for a known server explains any other objection to it.
        let verdict = verdict.map_err(explain).and_then(|(run_id, verdict)| {
            known
                .insert(run_id, address.to_string())
                .map_or(verdict, |twin| Err(format!("is the same server as {twin}")))
        });
        match verdict {
            Ok(server) => drop(fit.insert(*address, server)),
            Err(objection) => reasons.push(format!("{address} {objection}")),
        }
    }
    if reasons.is_empty() {
        reasons = would_lose_data(servers, candidates, &fit).await?;
    }
    if !reasons.is_empty() {
        return Err(ApiError::Conflict(reasons.join("; ")));
    }
    Ok(fit.into_iter().map(|(address, server)| (address.clone(), server.seen)).collect())
}

/// Why a call to a server failed, to follow its address.
pub(super) fn explain(error: CallError) -> String {
    match error {
        error if error.has_code("NOAUTH") || error.has_code("WRONGPASS") => {
            format!("does not admit the dashboard: check its backend_user and backend_password ({error})")
        }
        CallError::Reply(message) => format!(
            "refuses a command that Slotway needs ({message}): take out any rename-command for it, and allow it to \
             the dashboard's backend_user"
        ),
        error => format!("is unreachable: {error}"),
    }
}

fn members_by_run_id(servers: &Servers) -> HashMap<String, String> {
    let state = servers.cluster.state();
    let members =
        state.topology.groups.iter().flat_map(|group| group.servers().map(move |server| (group, server)));
    let described = members.filter_map(|(group, address)| {
        let run_id = servers.observation(address).info?.field("run_id")?.to_owned();
        Some((run_id, format!("{address}, which already belongs to group {}", group.name)))
    });
    described.collect()
}

/// The server's run id, and either what it is or why it cannot join.
async fn examine_one(
    servers: &Servers,
    candidate: &Candidate<'_>,
    adopted: bool,
) -> Result<(String, Result<Fit, String>), CallError> {
    let mut connection = servers.dial(candidate.address).await?;
    let info = connection.info().await?;
    let run_id = info.field("run_id").unwrap_or(candidate.address).to_owned();
    if let Some(objection) = objection_to_kind(&info) {
        return Ok((run_id, Err(objection)));
    }
    let (info, seen) = connection.examine().await?;
    permit::notice_newer_stamp(&servers.cluster, candidate.address, &seen);
    let mut objection = objection_to_owner(servers, &mut connection, &seen).await?;
    objection = objection.or_else(|| objection_to_data(&info, &seen, candidate, adopted));
    if objection.is_none() {
        objection = objection_to_abilities(&mut connection).await?;
    }
    match objection {
        Some(objection) => Ok((run_id, Err(objection))),
        None => Ok((run_id, Ok(Fit { libraries: functions::libraries(&mut connection).await?, seen }))),
    }
}

fn objection_to_kind(info: &Info) -> Option<String> {
    let mode = info.field("redis_mode").or(info.field("server_mode")).unwrap_or("standalone");
    Some(if info.version().is_none_or(|version| version < MIN_VERSION) {
        let version = info.field("redis_version").unwrap_or("unknown");
        format!(
            "has version {version:?}, and Slotway needs Redis {}.{} or newer: upgrade it, or copy its data with \
             `slotway import`",
            MIN_VERSION.0, MIN_VERSION.1
        )
    } else if info.field("cluster_enabled") == Some("1") {
        "is in cluster mode: start it with `cluster-enabled no`".into()
    } else if mode != "standalone" {
        format!("is not a data server: it runs in {mode:?} mode")
    } else if info.is_loading() {
        "holds data, which it is still loading: only an empty server can join, other than by `create --adopt`"
            .into()
    } else {
        return None;
    })
}

async fn objection_to_owner(
    servers: &Servers,
    connection: &mut Guarded,
    seen: &ProbeResult,
) -> Result<Option<String>, CallError> {
    if servers.has_other_dashboard(connection).await? {
        return Ok(Some(OTHER_DASHBOARD.into()));
    }
    let state = servers.cluster.state();
    let cluster_id = &state.topology.cluster_id;
    Ok(match &seen.stamp {
        Reading::Found(stamp) if stamp.cluster_id == *cluster_id => None,
        // A cluster of Slotway 0.1.0 has no stamps, but its proxies have users.
        Reading::Missing => {
            let admitted = servers::admitted_proxies(connection).await?;
            (seen.keys > 0 && admitted.iter().any(|id| !state.registrations.contains_key(id))).then(|| {
                "belongs to another Slotway cluster, whose proxies have users there: if that cluster is gone for \
                 good, remove every user whose name starts with `slotway-` with ACL DELUSER"
                    .into()
            })
        }
        stamp => Some(format!(
            "belongs to another Slotway cluster: it holds {}. Have that cluster release it, or run `slotway recover` \
             if its store was lost. If it is gone for good, {HOW_TO_UNSTAMP}",
            stamp.owner(cluster_id)
        )),
    })
}

fn objection_to_data(
    info: &Info,
    seen: &ProbeResult,
    candidate: &Candidate<'_>,
    adopted: bool,
) -> Option<String> {
    let is_in_place = match &seen.role {
        Role::Primary => candidate.address == candidate.primary,
        role => *role == Role::Following(candidate.primary.clone()) && candidate.address != candidate.primary,
    };
    Some(if adopted && is_in_place {
        let (database, _) = info.databases().find(|(number, _)| *number as usize >= DATABASE_COUNT)?;
        format!("has keys in database {database}, and a cluster has only {DATABASE_COUNT}: move them first")
    } else if let Some(primary) = info.followed_primary().filter(|_| !is_in_place) {
        format!("is already a replica of {primary}: send it REPLICAOF NO ONE, and empty it")
    } else if seen.keys > 0 {
        format!(
            "holds data ({}): only an empty server can join, other than by `create --adopt`",
            count(seen.keys, "key")
        )
    } else {
        return None;
    })
}

async fn objection_to_abilities(connection: &mut Guarded) -> Result<Option<String>, CallError> {
    if let Some(missing) = abilities::missing_commands(connection).await? {
        return Ok(Some(missing));
    }
    match connection.call(&["SELECT", &(DATABASE_COUNT - 1).to_string()]).await {
        Err(error) if error.has_code("ERR") => {
            Ok(Some(format!("has fewer than {DATABASE_COUNT} databases: raise its `databases` setting")))
        }
        Err(error) => Err(error),
        Ok(_) => abilities::refused_changes(connection).await,
    }
}

/// Joining gives a server the cluster's function libraries or, in a new cluster, its primary's keys and libraries.
async fn would_lose_data(
    servers: &Servers,
    candidates: &[Candidate<'_>],
    fit: &HashMap<&String, Fit>,
) -> ApiResult<Vec<String>> {
    let topology = &servers.cluster.state().topology;
    let mut of_cluster = None;
    if !topology.groups.is_empty() && fit.values().any(|server| !server.libraries.is_empty()) {
        let donor = donor(servers, topology)?;
        let read = async { functions::libraries(&mut servers.connect(donor).await?).await };
        of_cluster = Some(read.await.map_err(ApiError::from_server(donor))?);
    }
    let objections = candidates.iter().filter_map(|Candidate { address, primary }| {
        let (own, of_primary) = (&fit[address], fit.get(primary));
        let is_copy = of_primary.is_some_and(|primary| primary.seen.has_all_of(&own.seen));
        if own.seen.keys > 0 && !is_copy {
            return Some(format!("{address} holds data that is not a copy of {primary}'s: let it sync first"));
        }
        let kept = of_cluster.as_ref().or(of_primary.map(|primary| &primary.libraries))?;
        let (name, _) = own.libraries.iter().find(|(name, code)| kept.get(*name) != Some(code))?;
        Some(format!(
            "{address} has the function library {}, which it would lose: load it through a proxy, or send the server \
             FUNCTION FLUSH",
            Blob(name.clone())
        ))
    });
    Ok(objections.collect())
}

/// A primary from which the cluster's functions can be read.
pub(super) fn donor<'a>(servers: &Servers, topology: &'a Topology) -> ApiResult<&'a String> {
    let mut primaries = topology.groups.iter().map(|group| &group.primary);
    let none = || ApiError::Unavailable("no primary answers from which functions could be copied".into());
    primaries.find(|primary| servers.observation(primary).acts_as_primary()).ok_or_else(none)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_version_admitted_is_6_2() {
        let objection =
            |version| objection_to_kind(&Info::new(format!("redis_version:{version}\r\n").as_bytes()));
        assert!(objection("6.0.20").unwrap().contains("needs Redis 6.2"));
        assert_eq!(objection("6.2.0"), None);
        assert_eq!(objection("10.0.0"), None);
    }
}
