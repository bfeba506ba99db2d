//! `recover`: rebuilding a lost or old store from the stamps on the servers.
//!
//! [`survey`] reads the servers, and [`recovery::rebuild`] makes a state of that. Nothing
//! is changed until the one commit that stores it.

mod survey;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::events::Kind;
use slotway_coordination::presence::Need;
use slotway_coordination::recovery;
use slotway_coordination::state::State;
use slotway_topology::api::{Agreed, RecoverRequest, Recovery, Subject, WithLosses};
use tokio::time::sleep_until;

use super::lookup::normalized;
use super::{Admin, copies};
use crate::drivers::failover;
use crate::drivers::servers::{self, Servers};
use crate::error::{ApiError, ApiResult};
use crate::state::freshness;
use crate::util::count;

/// A primary that refuses writes takes no stamp, which `check` reports.
const STAMP_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) async fn recover(
    admin: &Admin,
    Agreed { request, agreed_losses }: Agreed<RecoverRequest>,
) -> ApiResult<WithLosses<Recovery>> {
    let addresses = normalized(&request.servers)?;
    if addresses.is_empty() {
        return Err(ApiError::Invalid("name at least one server of every group".into()));
    }
    let _turn = admin.turn.lock().await;
    let (freshness, before) = (&admin.cluster.freshness, admin.cluster.state());
    let found = survey::examine(&admin.servers, &before, addresses).await?;
    // A proxy that is left out loses its users, so each is given the time to call.
    if found.iter().any(|server| !server.admitted.is_empty()) {
        sleep_until(admin.proxies.calls.listening_since + freshness::PROXY_CALL_TIMEOUT).await;
    }
    let is_current = freshness.require_current().await.is_ok();
    let rebuild = |state: &mut State| {
        if is_current {
            require_at_rest(state)?;
        }
        let sources = recovery::Sources {
            found: &found,
            calls: &admin.proxies.calls.all(),
            now_unix_ms: crate::util::now_unix_ms(),
        };
        let outcome = recovery::rebuild(state, sources, request.accept_data_loss, agreed_losses.as_deref())?;
        failover::publish_configuration(state, admin.config.limits());
        Ok(outcome)
    };
    let mut state = State::clone(&admin.cluster.state());
    let mut outcome = rebuild(&mut state)?;
    if !request.dry_run {
        state = State::clone(&*store(&admin.servers, |state| rebuild(state).map(|it| outcome = it)).await?);
        let groups = count(state.topology.groups.len() as u64, "group");
        let text =
            format!("the store was rebuilt from the stamps of {groups}{}", copies::stated(&outcome.losses));
        admin.events.record(Kind::Recovered, Subject::Cluster, text);
        let stamps = state.topology.groups.iter().map(|it| admin.servers.await_stamp(it, STAMP_TIMEOUT));
        tokio::join!(
            admin.servers.settle(),
            join_all(stamps),
            admin.proxies.announce(Need::all_of(&state.topology))
        );
    }
    let topology = state.topology;
    let answer = Recovery {
        cluster_id: topology.cluster_id,
        epoch: topology.epoch,
        groups: topology.groups,
        colocation: topology.colocation.rules(),
        notes: outcome.notes,
    };
    Ok(WithLosses { answer, losses: Some(outcome.losses) })
}

/// A store that is current may be rebuilt too, after many addresses have changed. But it knows more of what is
/// under way than the stamps do.
fn require_at_rest(state: &State) -> ApiResult<()> {
    let busy = |group: &&slotway_topology::Group| {
        let record = state.record(group.id);
        record.phase.is_changing() || record.is_in_maintenance()
    };
    let job = state.unfinished_jobs().next().map(|job| format!("job {} is unfinished", job.id));
    let group = state.topology.groups.iter().find(busy);
    match job.or(group.map(|group| format!("group {} is in maintenance or changing its primary", group.name)))
    {
        Some(what) => Err(ApiError::Conflict(format!(
            "the store is not behind, and {what}: end that first, or change single addresses with `slotway server move`"
        ))),
        None => Ok(()),
    }
}

/// Replaces the state. No monitor runs meanwhile, since each remembers something of the old one.
async fn store(
    servers: &Arc<Servers>,
    rebuild: impl FnOnce(&mut State) -> ApiResult<()>,
) -> ApiResult<Arc<State>> {
    servers::monitor_only(servers, std::iter::empty());
    let stored = async {
        let state = servers.cluster.commit_even_if_behind(rebuild).await?;
        servers.cluster.freshness.recovered();
        servers.scripts.follow_generation(state.topology.script_generation).await?;
        Ok(state)
    };
    let stored = stored.await;
    servers::monitor_only(servers, servers.cluster.state().topology.servers());
    stored
}
