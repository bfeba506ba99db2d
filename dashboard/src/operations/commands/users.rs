//! ACL SETUSER and ACL DELUSER for the whole cluster. The proxies enforce the rules, and the servers do inside
//! scripts.

use slotway_coordination::events::Kind;
use slotway_protocol::acl::{DEFAULT_USER, Vocabulary};
use slotway_topology::api::{RemoveUsersRequest, RemovedUsers, SetUserRequest, Subject};
use slotway_topology::users::InvalidUser;

use crate::drivers::proxies::Proxies;
use crate::error::{ApiError, ApiResult};

/// Creates or changes a user. The rules are applied inside the commit, so that two changes at once both count.
pub(crate) async fn set(proxies: &Proxies, request: SetUserRequest) -> ApiResult<u64> {
    let SetUserRequest { name, rules, foreign_commands } = request;
    if name.0 == DEFAULT_USER && proxies.cluster.state().topology.user(DEFAULT_USER).is_none() {
        // Its clients may be running scripts, which need their server users from the moment it is restricted.
        let stored = proxies
            .cluster
            .commit(|state| state.topology.set_user(DEFAULT_USER, &[], &Vocabulary::TABLE).map_err(invalid));
        stored.await?;
        proxies.servers.settle().await;
    }
    let mut has_changed = false;
    let changed = proxies.cluster.commit(|state| {
        let is_foreign = |name: &[u8]| foreign_commands.iter().any(|known| known.0 == name);
        let vocabulary = Vocabulary { is_foreign: &is_foreign, ..Vocabulary::TABLE };
        let before = state.topology.user(&name.0).cloned();
        state.topology.set_user(&name.0, &rules, &vocabulary).map_err(invalid)?;
        has_changed = state.topology.user(&name.0) != before.as_ref();
        Ok(())
    });
    let epoch = changed.await?.topology.epoch;
    if has_changed {
        proxies.events.record(Kind::UserSet, Subject::Cluster, format!("user {name} was set"));
    }
    await_applied(proxies, epoch).await;
    Ok(epoch)
}

/// Removes users. The proxies close their connections.
pub(crate) async fn remove(proxies: &Proxies, request: RemoveUsersRequest) -> ApiResult<RemovedUsers> {
    let mut removed = Vec::new();
    let changed = proxies.cluster.commit(|state| {
        removed = state.topology.delete_users(&request.names).map_err(invalid)?;
        Ok(())
    });
    let epoch = changed.await?.topology.epoch;
    for name in &removed {
        proxies.events.record(Kind::UserRemoved, Subject::Cluster, format!("user {name} was removed"));
    }
    await_applied(proxies, epoch).await;
    Ok(RemovedUsers { epoch, count: removed.len() })
}

async fn await_applied(proxies: &Proxies, epoch: u64) {
    tokio::join!(proxies.servers.settle(), proxies.announce_to_running(epoch));
}

fn invalid(error: InvalidUser) -> ApiError {
    ApiError::Invalid(error.to_string())
}
