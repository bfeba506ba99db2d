//! Taking all the data out as RDB files, and loading such files. Neither touches a disk: the files pass in pages,
//! between the servers and whoever calls the API.
//!
//! `moment` starts a `snapshot` of every group under one freeze. `restore` reads its files twice: to check them, and
//! to write their keys. Each of the two has one `turn`.

mod moment;
mod restore;
mod snapshot;
mod turn;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use slotway_coordination::events::Kind;
use slotway_coordination::state::State;
use slotway_topology::api::{BackupStart, BackupStatus, PageRequest, Subject};
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::proxies::Proxies;
use crate::error::{ApiError, ApiResult};
use crate::util::count;
use restore::Restores;
use snapshot::Transfer;
use turn::{Turn, require_offset};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const LIFT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Backups {
    proxies: Arc<Proxies>,
    /// Held for as long as a backup needs its freeze.
    freezing: Mutex<()>,
    backup: Turn<Backup>,
    pub restores: Restores,
}

/// Snapshots that have started, by the name of their group.
struct Backup {
    unix_ms: u64,
    transfers: Vec<(String, Mutex<Transfer>)>,
    fetched_bytes: AtomicU64,
}

impl Backups {
    pub(crate) fn new(proxies: Arc<Proxies>) -> Self {
        Self {
            restores: Restores { proxies: proxies.clone(), turn: Turn::new("restore") },
            proxies,
            freezing: Mutex::default(),
            backup: Turn::new("backup"),
        }
    }

    /// Clears up after whatever was interrupted. It never returns.
    pub(crate) async fn run(&self) {
        let sweep = async {
            loop {
                sleep(SWEEP_INTERVAL).await;
                self.backup.forget_if_idle();
                self.restores.turn.forget_if_idle();
            }
        };
        tokio::join!(sweep, self.lift_freezes());
    }

    /// Lifts a backup's freeze as soon as nothing needs it, be it this term's or an earlier one's.
    async fn lift_freezes(&self) {
        let cluster = &self.proxies.cluster;
        let mut states = cluster.subscribe();
        while states.wait_for(|state| state.backups.freeze.is_some()).await.is_ok() {
            let _freezing = self.freezing.lock().await;
            if cluster.update(State::lift_backup_freeze).await.is_err() {
                sleep(LIFT_RETRY_INTERVAL).await;
            }
        }
    }

    pub(crate) async fn begin_backup(&self) -> ApiResult<BackupStart> {
        self.backup.vacate()?;
        let (start, transfers) = moment::take(&self.proxies, &self.freezing).await?;
        let groups = start.snapshots.iter().map(|snapshot| snapshot.group.clone());
        let transfers = groups.zip(transfers.into_iter().map(Mutex::new)).collect();
        self.backup
            .take(&start.id, Backup { unix_ms: start.moment.unix_ms, transfers, fetched_bytes: 0.into() })?;
        Ok(start)
    }

    pub(crate) async fn backup_page(&self, id: &str, request: PageRequest) -> ApiResult<Bytes> {
        let backup = self.backup.get(id)?;
        let found = backup.transfers.iter().find(|(group, _)| *group == request.group);
        let missing = || ApiError::Invalid(format!("the backup has no group {:?}", request.group));
        let mut transfer = found.ok_or_else(missing)?.1.lock().await;
        require_offset(request.offset, transfer.sent_bytes)?;
        let page = transfer.next_page().await?;
        backup.fetched_bytes.fetch_add(page.len() as u64, Ordering::Relaxed);
        Ok(page)
    }

    /// Takes the caller's word that the files are stored.
    pub(crate) async fn finish_backup(&self, id: &str) -> ApiResult<()> {
        let (backup, mut bytes) = (self.backup.get(id)?, 0);
        for (group, transfer) in &backup.transfers {
            let transfer = transfer.lock().await;
            if !transfer.is_finished() {
                return Err(ApiError::Conflict(format!(
                    "the file of {group} has not been fetched to its end"
                )));
            }
            bytes += transfer.sent_bytes;
        }
        self.proxies.cluster.update(|state| state.backups.last_unix_ms = Some(backup.unix_ms)).await?;
        let groups = count(backup.transfers.len() as u64, "group");
        let text = format!("a backup of {groups} was stored, in {bytes} bytes");
        self.proxies.events.record(Kind::BackedUp, Subject::Cluster, text);
        self.backup.end(id);
        Ok(())
    }

    pub(crate) fn status(&self) -> BackupStatus {
        let stored = &self.proxies.cluster.state().backups;
        BackupStatus {
            last_unix_ms: stored.last_unix_ms,
            fetched_bytes: self.backup.peek(|backup| backup.fetched_bytes.load(Ordering::Relaxed)),
            restore: self.restores.turn.peek(|restore| *restore.progress.borrow()),
            has_unfinished_restore: stored.unfinished_restore.is_some(),
        }
    }

    /// Gives a backup or a restore up.
    pub(crate) fn abandon(&self, id: &str) {
        self.backup.end(id);
        self.restores.turn.end(id);
    }
}
