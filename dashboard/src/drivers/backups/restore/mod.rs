//! Loading RDB files into the cluster.
//!
//! The files arrive twice. Each time a thread reads them (`pages`, `reader`) and makes `rounds` of commands, which
//! `targets` sends to the primaries. The first time the commands only ask which keys exist, and the reader notes the keys
//! that are `large`.
//!
//! A key is written whole or not at all, and never over another unless that is asked for. So a restore resumes by running
//! again, and the only thing stored is that the keys which it then finds are its own.

mod large;
mod libraries;
mod pages;
mod reader;
mod rounds;
mod targets;

use std::sync::Arc;

use bytes::Bytes;
use slotway_coordination::events::Kind;
use slotway_coordination::state::UnfinishedRestore;
use slotway_topology::api::{RestoreProgress, RestoreReport, RestoreRequest, RestoreStart, Subject};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::{JoinSet, spawn_blocking};

use super::turn::{Turn, require_offset};
use crate::drivers::proxies::Proxies;
use crate::error::{ApiError, ApiResult};
use crate::util::{count, random_id, sha256_hex};
use pages::Pages;
use reader::{Findings, Reader};
use targets::Targets;

pub(crate) struct Restores {
    pub(super) proxies: Arc<Proxies>,
    pub(super) turn: Turn<Restore>,
}

pub(super) struct Restore {
    request: Arc<RestoreRequest>,
    total_bytes: u64,
    phase: Mutex<Phase>,
    pub(super) progress: watch::Sender<RestoreProgress>,
}

enum Phase {
    Reading(Pass),
    Checked(Findings),
    Over,
}

/// One reading of the files, which ends when this is dropped.
struct Pass {
    pages: mpsc::Sender<Bytes>,
    received_bytes: u64,
    is_writing: bool,
    task: JoinSet<ApiResult<Findings>>,
}

impl Restores {
    pub(crate) async fn begin(&self, request: RestoreRequest) -> ApiResult<RestoreStart> {
        let total_bytes = request.files.iter().try_fold(0_u64, |sum, file| sum.checked_add(file.bytes));
        let total_bytes = total_bytes.ok_or_else(|| ApiError::Invalid("the files are too large".into()))?;
        self.turn.vacate()?;
        let (id, request) = (random_id(), Arc::new(request));
        let targets = Targets::connect(self.proxies.servers.clone()).await?;
        let phase = Phase::Reading(Pass::begin(&self.proxies, targets, (&id, &request), None)).into();
        let progress = watch::Sender::new(RestoreProgress { total_bytes, ..RestoreProgress::default() });
        self.turn.take(&id, Restore { request, total_bytes, phase, progress })?;
        Ok(RestoreStart { id })
    }

    pub(crate) async fn page(&self, id: &str, offset: u64, page: Bytes) -> ApiResult<Option<RestoreReport>> {
        let restore = self.turn.get(id)?;
        let mut phase = restore.phase.lock().await;
        let Phase::Reading(pass) = &mut *phase else {
            return Err(ApiError::Conflict("the restore has got all its pages".into()));
        };
        require_offset(offset, pass.received_bytes)?;
        if page.len() as u64 > restore.total_bytes - offset {
            return Err(ApiError::Invalid("the page goes past the end of the files".into()));
        }
        pass.received_bytes += page.len() as u64;
        restore.progress.send_modify(|it| (it.is_writing, it.bytes) = (pass.is_writing, pass.received_bytes));
        if pass.pages.send(page).await.is_ok() && pass.received_bytes < restore.total_bytes {
            return Ok(None);
        }
        let Phase::Reading(mut pass) = std::mem::replace(&mut *phase, Phase::Over) else { unreachable!() };
        drop(pass.pages);
        let outcome = pass.task.join_next().await.expect("a task was spawned").expect("it does not panic");
        if pass.is_writing || outcome.is_err() {
            self.turn.end(id);
        }
        let findings = outcome?;
        let report = findings.report.clone();
        *phase = if pass.is_writing { Phase::Over } else { Phase::Checked(findings) };
        Ok(Some(report))
    }

    /// Lets a restore that has been checked write.
    pub(crate) async fn agree(&self, id: &str) -> ApiResult<()> {
        let restore = self.turn.get(id)?;
        let (mut phase, request) = (restore.phase.lock().await, &restore.request);
        let Phase::Checked(findings) = &mut *phase else {
            return Err(ApiError::Conflict("the restore is not waiting to be agreed to".into()));
        };
        if let Some(conflict) = findings.report.conflict().filter(|_| !request.replace) {
            return Err(ApiError::Conflict(conflict));
        }
        let mut targets = Targets::connect(self.proxies.servers.clone()).await?;
        if let Some(earlier) = &self.proxies.cluster.state().backups.unfinished_restore {
            targets.delete_everywhere(&large::staging_key(&earlier.id)).await?;
        }
        let unfinished = UnfinishedRestore { input: digest(request, findings), id: id.into() };
        self.proxies.cluster.update(|state| state.backups.unfinished_restore = Some(unfinished)).await?;
        let verb = if request.replace { "may overwrite" } else { "overwrites nothing of" };
        let text = format!("a restore of {} has begun, and {verb} what is there", keys(&findings.report));
        self.proxies.events.record(Kind::RestoreBegun, Subject::Cluster, text);
        let checked = Some(std::mem::take(findings));
        *phase = Phase::Reading(Pass::begin(&self.proxies, targets, (id, request), checked));
        Ok(())
    }
}

impl Pass {
    /// It writes if the files have been `checked`.
    fn begin(
        proxies: &Arc<Proxies>,
        targets: Targets,
        (id, request): (&str, &Arc<RestoreRequest>),
        checked: Option<Findings>,
    ) -> Self {
        let ((pages, received), (rounds, made)) = (mpsc::channel(2), mpsc::channel(1));
        let is_writing = checked.is_some();
        let reader = Reader::new(request.clone(), targets.layout(), rounds, id, checked);
        let reading = spawn_blocking(move || reader.read(Pages::new(received)));
        let (proxies, request, mut task) = (proxies.clone(), request.clone(), JoinSet::new());
        task.spawn(async move {
            let mut targets = targets;
            targets.send_all(made).await?;
            let mut findings = reading.await.expect("the reader does not panic")?;
            (findings.report.existing, findings.report.examples) = targets.take_existing();
            match is_writing {
                true => finish_writing(&proxies, &mut targets, &findings).await?,
                false => finish_checking(&proxies, &mut targets, &request, &mut findings).await?,
            }
            Ok(findings)
        });
        Self { pages, received_bytes: 0, is_writing, task }
    }
}

async fn finish_checking(
    proxies: &Proxies,
    targets: &mut Targets,
    request: &RestoreRequest,
    findings: &mut Findings,
) -> ApiResult<()> {
    let unfinished = proxies.cluster.state().backups.unfinished_restore.clone();
    findings.report.resumes = unfinished.is_some_and(|it| it.input == digest(request, findings));
    findings.report.differing_libraries = libraries::differing(targets, &findings.libraries).await?;
    if findings.report.existing == 0 {
        targets.require_room(&findings.report.groups)?;
    }
    Ok(())
}

async fn finish_writing(proxies: &Proxies, targets: &mut Targets, findings: &Findings) -> ApiResult<()> {
    libraries::load(targets, &findings.libraries, &findings.report.differing_libraries).await?;
    targets.secure().await?;
    proxies.cluster.update(|state| state.backups.unfinished_restore = None).await?;
    let text = format!("the restore of {} is done", keys(&findings.report));
    proxies.events.record(Kind::RestoreEnded, Subject::Cluster, text);
    Ok(())
}

fn keys(report: &RestoreReport) -> String {
    count(report.groups.iter().map(|share| share.keys).sum(), "key")
}

/// The same for two restores that write the same.
fn digest(request: &RestoreRequest, findings: &Findings) -> String {
    let input = (&findings.checksums, &request.pattern, request.replace);
    sha256_hex(&serde_json::to_vec(&input).expect("it has no map"))
}
