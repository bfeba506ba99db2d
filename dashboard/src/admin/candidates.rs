//! Deciding whether servers may join the cluster. Nothing here changes them.

use std::collections::HashMap;

use futures_util::future::join_all;
use slotway_link::{CallError, Info};
use slotway_topology::{DATABASE_COUNT, Topology};

use crate::Dashboard;
use crate::error::{ApiError, ApiResult};

const MIN_VERSION: (u32, u32) = (6, 2);

pub(super) fn require_unlisted(topology: &Topology, address: &str) -> ApiResult<()> {
    if let Some(group) = topology.group_of_server(address) {
        return Err(ApiError::Conflict(format!("{address} already belongs to group {}", group.name)));
    }
    if topology.proxies.iter().any(|proxy| proxy.address == address) {
        return Err(ApiError::Conflict(format!("{address} is a proxy, not a data server")));
    }
    Ok(())
}

/// Succeeds if every server is fit to join and each is a different one; otherwise gives every reason.
/// Only the `adopted` server and its replicas may hold data.
pub(super) async fn examine(
    dashboard: &Dashboard,
    addresses: &[&String],
    adopted: Option<&str>,
) -> ApiResult<()> {
    let examinations = join_all(addresses.iter().map(|address| examine_one(dashboard, address, adopted)));
    let (verdicts, ()) = tokio::join!(examinations, dashboard.fleet.settle());
    let mut known = members_by_run_id(dashboard);
    let mut reasons = Vec::new();
    for (address, verdict) in addresses.iter().zip(verdicts) {
        let objection = match verdict {
            // A second name for a known server explains any other objection to it.
            Ok((run_id, objection)) => {
                let twin = known.insert(run_id, address.to_string());
                twin.map(|twin| format!("is the same server as {twin}")).or(objection)
            }
            Err(error) => Some(explain(error)),
        };
        reasons.extend(objection.map(|objection| format!("{address} {objection}")));
    }
    if reasons.is_empty() { Ok(()) } else { Err(ApiError::Conflict(reasons.join("; "))) }
}

fn explain(error: CallError) -> String {
    match error {
        error if error.has_code("NOAUTH") || error.has_code("WRONGPASS") => {
            format!("does not admit the dashboard: check its backend_user and backend_password ({error})")
        }
        CallError::Reply(message) => format!("refuses a command that Slotway needs: {message}"),
        error => format!("is unreachable: {error}"),
    }
}

fn members_by_run_id(dashboard: &Dashboard) -> HashMap<String, String> {
    let state = dashboard.cluster.state();
    let members =
        state.topology.groups.iter().flat_map(|group| group.servers().map(move |server| (group, server)));
    let described = members.filter_map(|(group, address)| {
        let run_id = dashboard.fleet.observation(address).info?.field("run_id")?.to_owned();
        Some((run_id, format!("{address}, which already belongs to group {}", group.name)))
    });
    described.collect()
}

/// The server's run id, and the reason why it cannot join, if there is one.
async fn examine_one(
    dashboard: &Dashboard,
    address: &str,
    adopted: Option<&str>,
) -> Result<(String, Option<String>), CallError> {
    let mut connection = dashboard.fleet.connect(address).await?;
    let info = Info::fetch(&mut connection).await?;
    let run_id = info.field("run_id").unwrap_or(address).to_owned();
    let primary = info.followed_primary().map_or(address.to_owned(), String::from);
    let keeps_data = adopted == Some(&primary);
    if let Some(objection) = objection_to(&info, keeps_data) {
        return Ok((run_id, Some(objection)));
    }
    connection.call(&["ACL", "USERS"]).await?;
    if dashboard.fleet.has_other_dashboard(&mut connection).await? {
        return Ok((run_id, Some("belongs to another Slotway cluster, whose dashboard is connected".into())));
    }
    match connection.call(&["SELECT", &(DATABASE_COUNT - 1).to_string()]).await {
        Err(error) if error.has_code("ERR") => Ok((
            run_id,
            Some(format!("has fewer than {DATABASE_COUNT} databases: raise its `databases` setting")),
        )),
        outcome => outcome.map(|_| (run_id, None)),
    }
}

fn objection_to(info: &Info, keeps_data: bool) -> Option<String> {
    let keys: u64 = info.databases().map(|(_, keys)| keys).sum();
    let mode = info.field("redis_mode").or(info.field("server_mode")).unwrap_or("standalone");
    Some(if info.version().is_none_or(|version| version < MIN_VERSION) {
        let version = info.field("redis_version").unwrap_or("unknown");
        format!(
            "has version {version:?}, and Slotway needs Redis {}.{} or newer",
            MIN_VERSION.0, MIN_VERSION.1
        )
    } else if info.field("cluster_enabled") == Some("1") {
        "is in cluster mode: start it with `cluster-enabled no`".into()
    } else if mode != "standalone" {
        format!("is not a data server: it runs in {mode:?} mode")
    } else if keeps_data {
        let (database, _) = info.databases().find(|(number, _)| *number as usize >= DATABASE_COUNT)?;
        format!("has keys in database {database}, and a cluster has only {DATABASE_COUNT}: move them first")
    } else if let Some(primary) = info.followed_primary() {
        format!("is already a replica of {primary}: send it REPLICAOF NO ONE, and empty it")
    } else if info.is_loading() {
        "holds data, which it is still loading: only an empty server can join".into()
    } else if keys > 0 {
        format!(
            "holds data ({keys} {}): only an empty server can join, other than by `create --adopt`",
            if keys == 1 { "key" } else { "keys" }
        )
    } else {
        return None;
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_version_admitted_is_6_2() {
        let objection =
            |version| objection_to(&Info::new(format!("redis_version:{version}\r\n").as_bytes()), false);
        assert!(objection("6.0.20").unwrap().contains("needs Redis 6.2"));
        assert_eq!(objection("6.2.0"), None);
        assert_eq!(objection("10.0.0"), None);
    }
}
