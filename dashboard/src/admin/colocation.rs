//! Adding and removing colocation rules. Keys are not moved, so a change that would strand any is refused.

use futures_util::future::join_all;
use slotway_topology::api::{PlacedRule, RuleRequest};
use slotway_topology::{Colocation, Rule, Scope, Topology};

use crate::error::{ApiError, ApiResult};
use crate::servers::keys;
use crate::{Dashboard, proxies, servers};

pub(crate) fn list(topology: &Topology) -> Vec<PlacedRule> {
    topology.colocation.rules().into_iter().map(|rule| placed(topology, rule)).collect()
}

fn placed(topology: &Topology, rule: Rule) -> PlacedRule {
    PlacedRule { group: topology.group_of_slot(rule.slot).map(|group| group.name.clone()), rule }
}

/// Adds the rule. Adding one that exists changes nothing and succeeds.
pub(crate) async fn add(dashboard: &Dashboard, request: RuleRequest) -> ApiResult<PlacedRule> {
    let _turn = dashboard.admin_turn.lock().await;
    let topology = &dashboard.cluster.state().topology;
    let mut rules = topology.colocation.rules();
    if let Some(existing) = rules.iter().find(|rule| rule.scope == request.scope) {
        return Ok(placed(topology, existing.clone()));
    }
    let rule = Rule { slot: request.scope.default_slot(), scope: request.scope.clone() };
    rules.push(rule.clone());
    change(dashboard, topology, rules, &request).await?;
    Ok(placed(topology, rule))
}

pub(crate) async fn remove(dashboard: &Dashboard, request: RuleRequest) -> ApiResult<PlacedRule> {
    let _turn = dashboard.admin_turn.lock().await;
    let topology = &dashboard.cluster.state().topology;
    let mut rules = topology.colocation.rules();
    let position = rules.iter().position(|rule| rule.scope == request.scope);
    let missing = || ApiError::NotFound(format!("there is no rule for {}", request.scope));
    let rule = rules.remove(position.ok_or_else(missing)?);
    change(dashboard, topology, rules, &request).await?;
    Ok(placed(topology, rule))
}

/// Looks for keys that would be stranded twice: before the commit, and again once no proxy follows the old
/// rules, since clients may have written some in between.
async fn change(
    dashboard: &Dashboard,
    before: &Topology,
    rules: Vec<Rule>,
    request: &RuleRequest,
) -> ApiResult<()> {
    let (old, new) = (&before.colocation, &Colocation::try_from(rules).map_err(ApiError::Invalid)?);
    if let Some(keys) = stranded(dashboard, before, &request.scope, old, new).await? {
        return Err(ApiError::Conflict(format!(
            "the change would strand {keys}, because their slot would be on another group. Change rules \
             before such keys are written, or delete them first"
        )));
    }
    require_no_silent_proxy(dashboard).await?;
    if request.dry_run {
        return Ok(());
    }
    let verified = async {
        install(dashboard, new).await?;
        require_no_silent_proxy(dashboard).await?;
        match stranded(dashboard, before, &request.scope, old, new).await? {
            Some(keys) => {
                Err(ApiError::Conflict(format!("the change would strand {keys}, written meanwhile")))
            }
            None => Ok(()),
        }
    };
    let Err(cause) = verified.await else {
        tracing::info!(scope = %request.scope, "changed a colocation rule");
        return Ok(());
    };
    Err(ApiError::Conflict(format!("{cause}. {}", roll_back(dashboard, before, &request.scope, new).await)))
}

/// Puts the old rules back, and says how that went.
async fn roll_back(
    dashboard: &Dashboard,
    before: &Topology,
    scope: &Scope,
    abandoned: &Colocation,
) -> String {
    let installed = install(dashboard, &before.colocation).await;
    if let (Err(error), true) = (installed, dashboard.cluster.state().topology.colocation == *abandoned) {
        return format!("The change could not be rolled back: {error}");
    }
    match stranded(dashboard, before, scope, abandoned, &before.colocation).await {
        Ok(None) => "The change was rolled back".into(),
        Ok(Some(keys)) => {
            format!(
                "The change was rolled back, which leaves out of reach {keys}, written while it was in force"
            )
        }
        Err(_) => {
            "The change was rolled back; `slotway check` finds any keys written while it was in force".into()
        }
    }
}

/// Commits the rules, and fails unless every live proxy acknowledges them.
async fn install(dashboard: &Dashboard, rules: &Colocation) -> ApiResult<()> {
    let installed = dashboard.cluster.commit(|state| {
        state.topology.colocation = rules.clone();
        Ok(())
    });
    let epoch = installed.await?.topology.epoch;
    match proxies::stragglers(dashboard, epoch).await.first() {
        Some(proxy) => {
            Err(ApiError::Unavailable(format!("the proxy at {} did not acknowledge", proxy.address)))
        }
        None => Ok(()),
    }
}

/// A proxy that cannot hear the dashboard but can reach the servers would go on writing by the old rules.
async fn require_no_silent_proxy(dashboard: &Dashboard) -> ApiResult<()> {
    let state = dashboard.cluster.state();
    let silent: Vec<_> = state.registrations.iter().filter(|(id, _)| !state.is_live(id)).collect();
    if silent.is_empty() {
        return Ok(());
    }
    let connected = servers::connected_proxies(dashboard).await?;
    match silent.into_iter().find(|(id, _)| connected.contains(*id)) {
        Some((_, registration)) => Err(ApiError::Unavailable(format!(
            "the proxy at {} is silent but still connected to the servers: stop it or restore its link",
            registration.proxy.address
        ))),
        None => Ok(()),
    }
}

/// Describes the first group's keys that can be reached under the rules `from` and not under `to`.
async fn stranded(
    dashboard: &Dashboard,
    topology: &Topology,
    scope: &Scope,
    from: &Colocation,
    to: &Colocation,
) -> ApiResult<Option<String>> {
    let table = &topology.slot_table();
    let searches = topology.groups.iter().enumerate().map(|(position, group)| async move {
        let is_here = |rules: &Colocation, database, key: &[u8]| {
            table.owner(rules.slot(database, key)) == Some(position)
        };
        let is_stranded = |database, key: &[u8]| is_here(from, database, key) && !is_here(to, database, key);
        let found = keys::search(&dashboard.fleet, &group.primary, Some(scope), is_stranded).await;
        let found = found.map_err(ApiError::from_server(&group.primary))?;
        Ok(found.map(|found| format!("{} on group {}", found.describe(), group.name)))
    });
    join_all(searches).await.into_iter().find_map(Result::transpose).transpose()
}
