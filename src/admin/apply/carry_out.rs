//! The call to the dashboard that each step is.

use serde::de::IgnoredAny;
use slotway_topology::Group;
use slotway_topology::api::{
    self, AddGroupRequest, Agreed, CreateRequest, FailoverRequest, GroupOptions, JobRequest, JobStart,
    LimitsRequest, Measure, ReplicaRequest, SettingsRequest, Task, ZonesRequest,
};

use super::plan::{Step, find};
use crate::admin::{Target, progress};

pub(super) async fn step(target: &Target, step: &Step, present: &[Group]) -> anyhow::Result<()> {
    let client = target.patient()?;
    // Replicas sync side by side, and the steps that need them wait.
    let replica = |address| ReplicaRequest { address, dry_run: false, detach: true };
    let IgnoredAny = match step.clone() {
        Step::SetZones(servers) => client.patch(api::ZONES_ROUTE, &ZonesRequest { servers }).await?,
        Step::Create(groups) => {
            let (names, servers): (Vec<_>, _) = groups.into_iter().unzip();
            let request = CreateRequest { servers, replicas: 0, adopt: false, dry_run: false, detach: true };
            client.post(&format!("{}?names={}", api::CLUSTER_ROUTE, names.join(",")), &request).await?
        }
        Step::AddGroup { group, primary } => {
            let request =
                AddGroupRequest { name: group, primary, replicas: Vec::new(), dry_run: false, detach: true };
            client.post(api::GROUPS_ROUTE, &request).await?
        }
        Step::AddReplica { group, address } => {
            client.post(&api::replicas_path(&group), &replica(address)).await?
        }
        Step::SetOptions(group) => {
            let options = GroupOptions {
                weight: Some(group.weight),
                replica_reads: Some(group.replica_reads),
                max_replica_lag_ms: Some(group.max_replica_lag_ms),
                durability: Some(group.durability),
                // Giving it would replace what the servers' own files say.
                min_replicas_to_write: Some(group.min_replicas_to_write).filter(|count| {
                    find(present, &group.name).is_some_and(|it| it.min_replicas_to_write != *count)
                }),
                down_after_ms: Some(group.down_after_ms.unwrap_or(0)),
                quorum: Some(group.quorum.unwrap_or(0)),
                parallel_syncs: Some(group.parallel_syncs),
            };
            client.patch(&api::group_path(&group.name), &options).await?
        }
        Step::SetSettings(values) => {
            client.put(api::SETTINGS_ROUTE, &SettingsRequest { values: values.into_iter().collect() }).await?
        }
        Step::SetLimits(user, limits) => {
            let request = LimitsRequest {
                user,
                connections: Some(limits.connections),
                requests_per_second: Some(limits.requests_per_second),
                bytes_per_second: Some(limits.bytes_per_second),
                memory_bytes: Some(limits.memory_bytes),
            };
            client.patch(api::LIMITS_ROUTE, &request).await?
        }
        Step::RemoveRule(scope) => return job(target, "", Task::RemoveRule { scope }).await,
        Step::AddRule(rule) => {
            return job(target, &format!("?slot={}", rule.slot), Task::AddRule { scope: rule.scope }).await;
        }
        Step::Rebalance => {
            return job(target, "", Task::Rebalance { by: Measure::Slots, threshold_percent: None }).await;
        }
        Step::Drain(group) => return job(target, "", Task::Drain { group }).await,
        Step::RemoveGroup(group) => client.delete(&api::group_path(&group)).await?,
        Step::HandOver { group, to } => {
            client
                .post(
                    &api::failover_path(&group),
                    &FailoverRequest { to: Some(to), ..FailoverRequest::default() },
                )
                .await?
        }
        Step::RemoveReplica { group, address } => {
            client.post(&api::replicas_remove_path(&group), &replica(address)).await?
        }
    };
    Ok(())
}

/// Runs a job to its end. It agrees to no loss.
async fn job(target: &Target, query: &str, task: Task) -> anyhow::Result<()> {
    let request = JobRequest { task, dry_run: false, agreed_moves: None, rate_limit: Default::default() };
    let body = Agreed { request, agreed_losses: Some(Vec::new()) };
    let start: JobStart = target.patient()?.post(&format!("{}{query}", api::JOBS_ROUTE), &body).await?;
    match start.job {
        Some(job) => progress::see_through(target, job).await.map(drop),
        None => Ok(()),
    }
}
