//! The stored state, and the one place where it changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use slotway_topology::{Group, Proxy, Topology};
use tokio::sync::{Mutex, watch};

use crate::error::{ApiError, ApiResult};
use crate::failover::policy::Record;
use crate::fences::Fence;
use crate::holds::Claim;
use crate::migration::JobRecord;
use crate::stamp::issue::Issued;
use crate::standing::Standing;
use crate::store::{Revision, Store, StoreError, StoreResult, document};

pub(crate) const KEY: &str = "cluster";

/// Everything that is stored, apart from scripts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    pub topology: Topology,
    /// Every proxy that has users on the servers, by id. The live ones are in the topology too.
    pub registrations: BTreeMap<String, Registration>,
    /// Rises with each CONFIG SET, even one that repeats the stored values, so that servers get them anew.
    pub settings_serial: u64,
    /// The address of the proxy that the cluster's name stands for on the Sentinel port.
    #[serde(default)]
    pub front_proxy: Option<String>,
    /// Who placed each of the topology's holds, by the hold's id.
    pub claims: BTreeMap<u64, Claim>,
    /// The registered proxies that some groups do not admit, by id.
    pub fences: BTreeMap<String, Fence>,
    /// Where each group stands with its roles, by id.
    pub records: BTreeMap<u16, Record>,
    /// The unfinished jobs and the latest that are over, oldest first.
    pub jobs: Vec<JobRecord>,
    pub last_job_id: u64,
    #[serde(default)]
    pub issued: Issued,
    #[serde(default)]
    pub departures: Vec<Departure>,
}

/// Servers that have left the cluster, and are being made ordinary ones again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Departure {
    pub servers: Vec<String>,
    /// Their group and its record, as those were.
    pub group: Group,
    pub record: Record,
    /// Whether the replicas go on following the primary.
    pub keeps_replicas: bool,
}

/// What a proxy said of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registration {
    pub proxy: Proxy,
    pub admin_address: Option<String>,
    pub version: String,
    pub secret_sha256: String,
}

impl State {
    /// Gives servers new addresses.
    pub(crate) fn readdress(&mut self, moved: impl Fn(&String) -> String) {
        for group in &mut self.topology.groups {
            for address in std::iter::once(&mut group.primary).chain(&mut group.replicas) {
                *address = moved(address);
            }
        }
        self.records.values_mut().for_each(|record| record.readdress(&moved));
    }

    /// Refuses what would change a role or a key in a group that is in maintenance.
    pub(crate) fn require_no_maintenance(&self, group: &Group) -> ApiResult<()> {
        if self.record(group.id).is_in_maintenance() {
            let name = &group.name;
            return Err(ApiError::Conflict(format!(
                "group {name} is in maintenance: run `slotway maintenance {name} off` first"
            )));
        }
        Ok(())
    }

    pub(crate) fn is_live(&self, proxy_id: &str) -> bool {
        self.topology.proxies.iter().any(|proxy| proxy.id == proxy_id)
    }
}

pub(crate) struct Cluster {
    store: Arc<dyn Store>,
    /// Held for the whole of a commit. `None` after a write whose outcome is unknown.
    revision: Mutex<Option<Revision>>,
    /// Never ahead of the store.
    published: watch::Sender<Arc<State>>,
    /// Names this term in the stamps that it issues.
    issuer: String,
    pub standing: Standing,
}

impl Cluster {
    /// Reads the state, or creates it if the store is empty.
    pub(crate) async fn open(store: Arc<dyn Store>) -> StoreResult<Self> {
        let (state, revision) = if store.keys("").await?.is_empty() {
            let topology = Topology { cluster_id: random_id(), epoch: 1, ..Topology::default() };
            let state = State { topology, ..State::default() };
            let revision = store.write(KEY, document::encode(&state), None).await?;
            (state, revision)
        } else {
            read(&*store).await?
        };
        Ok(Self {
            store,
            revision: Mutex::new(Some(revision)),
            published: watch::Sender::new(Arc::new(state)),
            issuer: random_id(),
            standing: Standing::default(),
        })
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.published.borrow().clone()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Arc<State>> {
        self.published.subscribe()
    }

    /// Applies `change` to a copy of the state, stores the result and only then publishes it. The epoch and
    /// the layout version rise here and nowhere else. A change that alters nothing writes nothing.
    ///
    /// Proxies learn of the result by themselves; [`crate::proxies::acknowledged`] waits until they have.
    /// If this is cancelled or fails while writing, the next commit first reads what the store holds. It is
    /// refused while the store is behind the cluster.
    pub(crate) async fn commit(
        &self,
        change: impl FnOnce(&mut State) -> ApiResult<()>,
    ) -> ApiResult<Arc<State>> {
        self.standing.require_current().await?;
        self.commit_even_if_behind(change).await
    }

    /// [`Self::commit`] for `recover`, which may also put the epoch ahead and name another cluster.
    pub(crate) async fn commit_even_if_behind(
        &self,
        change: impl FnOnce(&mut State) -> ApiResult<()>,
    ) -> ApiResult<Arc<State>> {
        let mut revision = self.revision.lock().await;
        if revision.is_none() {
            *revision = Some(self.reload().await?);
        }
        let before = self.state();
        let mut after = State::clone(&before);
        change(&mut after)?;
        after.fences.retain(|proxy_id, _| after.registrations.contains_key(proxy_id));
        after.tidy_failovers();
        after.advance_epoch(&before, &self.issuer);
        if after == *before {
            return Ok(before);
        }
        after.topology.validate().map_err(|fault| ApiError::Invalid(fault.to_string()))?;
        after.topology.layout_version += u64::from(!after.topology.same_layout(&before.topology));
        *revision = Some(self.store.write(KEY, document::encode(&after), revision.take()).await?);
        let after = Arc::new(after);
        self.published.send_replace(after.clone());
        Ok(after)
    }

    /// Adopts the stored state, unless it would take back something that proxies were already told.
    async fn reload(&self) -> StoreResult<Revision> {
        let (stored, revision) = read(&*self.store).await?;
        let known = &self.state().topology;
        let is_other_cluster = stored.topology.cluster_id != known.cluster_id && !known.groups.is_empty();
        if is_other_cluster || stored.topology.epoch < known.epoch {
            return Err(StoreError::Conflict(self.store.place(KEY)));
        }
        self.published.send_replace(Arc::new(stored));
        Ok(revision)
    }
}

async fn read(store: &dyn Store) -> StoreResult<(State, Revision)> {
    let damaged = |cause: String| StoreError::Damaged { place: store.place(KEY), cause };
    let found = document::read::<State>(store, KEY).await?;
    let (state, revision) = found.ok_or_else(|| damaged("it is missing".into()))?;
    state.topology.validate().map_err(|fault| damaged(fault.to_string()))?;
    Ok((state, revision))
}

pub(crate) fn random_id() -> String {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system provides random bytes");
    crate::hex(&bytes)
}
