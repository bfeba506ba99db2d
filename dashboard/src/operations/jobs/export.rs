//! Planning an export, and storing its job.

use slotway_coordination::events::Kind;
use slotway_coordination::job::{ALL_GROUPS, JobRecord, PartRecord, Work};
use slotway_coordination::state::State;
use slotway_link::origin;
use slotway_topology::SlotSet;
use slotway_topology::api::{ExportRequest, JobStart, Progress, Subject};

use super::control;
use crate::drivers::jobs::{Jobs, export};
use crate::error::{ApiError, ApiResult};
use crate::operations::admin::Admin;
use crate::operations::admin::lookup::in_the_way;
use crate::util::now_unix_ms;

pub(crate) async fn start(admin: &Admin, jobs: &Jobs, request: ExportRequest) -> ApiResult<JobStart> {
    let destination = origin::parse(&request.url).map_err(ApiError::Invalid)?;
    if destination.database.is_some() {
        return Err(ApiError::Invalid(
            "an export copies every database, so its URL cannot end in one".into(),
        ));
    }
    admin.cluster.freshness.require_current().await?;
    let state = admin.cluster.state();
    require_possible(&state)?;
    let plan = export::plan(&admin.servers, &state.topology, &destination).await?;
    if request.dry_run {
        return Ok(JobStart { plan, job: None });
    }
    let (title, mut id) = (format!("export to {}", destination.address), 0);
    let progress = Progress {
        keys_total: plan.transfers.iter().map(|transfer| transfer.keys).sum(),
        bytes_total: plan.transfers.iter().map(|transfer| transfer.bytes).sum(),
        ..Progress::default()
    };
    let stored = admin.cluster.commit(|state| {
        require_possible(state)?;
        state.last_job_id += 1;
        id = state.last_job_id;
        let parts = vec![PartRecord::new(ALL_GROUPS.into(), SlotSet::all(), progress)];
        let job = JobRecord::new(id, title.clone(), Work::Export(destination), parts, now_unix_ms());
        state.export = Some(JobRecord { rate_limit: request.rate_limit, ..job });
        Ok(())
    });
    let state = stored.await?;
    admin.events.record(Kind::JobStarted, Subject::Job { id }, format!("job {id} ({title}) has started"));
    Ok(JobStart { plan, job: Some(control::describe(jobs, state.job(id)?)) })
}

fn require_possible(state: &State) -> ApiResult<()> {
    match &state.export {
        _ if state.topology.groups.is_empty() => Err(ApiError::no_cluster()),
        Some(other) => Err(in_the_way(other, "one export runs at a time")),
        None => Ok(()),
    }
}
