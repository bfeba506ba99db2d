//! The stored state, and the one place where it changes.

use std::sync::Arc;

use slotway_coordination::state::State;
use slotway_topology::Topology;
use tokio::sync::{Mutex, watch};

use super::freshness::Freshness;
use super::term::Term;
use crate::error::ApiResult;
use crate::store::{Revision, Store, StoreError, StoreResult, document};
use crate::util::random_id;

pub(crate) const KEY: &str = "cluster";

pub(crate) struct Cluster {
    store: Arc<dyn Store>,
    /// Held for the whole of a commit. `None` after a write whose outcome is unknown.
    revision: Mutex<Option<Revision>>,
    /// Never ahead of the store.
    published: watch::Sender<Arc<State>>,
    /// Names this term in the stamps that it issues.
    issuer: String,
    pub term: Term,
    pub freshness: Freshness,
}

impl Cluster {
    /// Reads the state, or creates it if the store is empty.
    pub(crate) async fn open(store: Arc<dyn Store>, term: Term) -> StoreResult<Self> {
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
            term,
            freshness: Freshness::default(),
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
    /// Proxies learn of the result by themselves; `drivers::proxies` waits until they have.
    /// If this is cancelled or fails while writing, the next commit first reads what the store holds. It is
    /// refused while the store is behind the cluster.
    pub(crate) async fn commit(
        &self,
        change: impl FnOnce(&mut State) -> ApiResult<()>,
    ) -> ApiResult<Arc<State>> {
        self.freshness.require_current().await?;
        self.commit_even_if_behind(change).await
    }

    /// The state that [`Self::commit`] would store, or its refusal.
    pub(crate) async fn rehearse(
        &self,
        change: impl FnOnce(&mut State) -> ApiResult<()>,
    ) -> ApiResult<State> {
        self.freshness.require_current().await?;
        self.changed(&self.state(), change)
    }

    fn changed(&self, before: &State, change: impl FnOnce(&mut State) -> ApiResult<()>) -> ApiResult<State> {
        let mut after = before.clone();
        change(&mut after)?;
        after.finish_change(before, &self.issuer)?;
        Ok(after)
    }

    /// [`Self::commit`] for a change that needs no check.
    pub(crate) async fn update(&self, change: impl FnOnce(&mut State)) -> ApiResult<Arc<State>> {
        let change = |state: &mut State| {
            change(state);
            Ok(())
        };
        self.commit(change).await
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
        let after = self.changed(&before, change)?;
        if after == *before {
            return Ok(before);
        }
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
