//! The leader's changes to the stored credentials.

use std::collections::HashSet;
use std::sync::{Arc, MutexGuard};

use tokio::sync::Mutex;

use super::Authenticator;
use super::attempts::Attempts;
use super::keyring::{KEY, Keyring, read};
use super::password::Hasher;
use crate::error::ApiResult;
use crate::state::cluster::Cluster;
use crate::state::events::Events;
use crate::store::{Store, StoreResult, document};
use crate::util::{lock, now_unix_ms};

/// The leader's part, for one term.
pub(crate) struct CredentialManager {
    pub authenticator: Arc<Authenticator>,
    pub(super) events: Arc<Events>,
    cluster: Arc<Cluster>,
    pub(super) attempts: Attempts,
    pub(super) hasher: Hasher,
    /// The ids of the proxies that sync without a token.
    tokenless: std::sync::Mutex<HashSet<String>>,
    /// Held for the whole of a change.
    store: Mutex<Arc<dyn Store>>,
}

impl CredentialManager {
    pub(crate) async fn open(
        authenticator: Arc<Authenticator>,
        store: Arc<dyn Store>,
        cluster: Arc<Cluster>,
        events: Arc<Events>,
    ) -> StoreResult<Self> {
        authenticator.keyring.send_replace(Arc::new(read(&*store).await?.0));
        let (attempts, hasher, tokenless) = Default::default();
        Ok(Self { authenticator, events, cluster, attempts, hasher, tokenless, store: Mutex::new(store) })
    }

    /// Stores a change, and only then puts it in force. It starts from the store, which may hold an earlier
    /// change whose write seemed to fail.
    pub(super) async fn change<T>(&self, change: impl FnOnce(&mut Keyring) -> ApiResult<T>) -> ApiResult<T> {
        let store = self.store.lock().await;
        let (mut keyring, revision) = read(&**store).await?;
        self.authenticator.keyring.send_replace(Arc::new(keyring.clone()));
        let outcome = change(&mut keyring)?;
        keyring.sessions.retain(|_, session| now_unix_ms() < session.expires_unix_ms);
        store.write(KEY, document::encode(&keyring), revision).await?;
        self.authenticator.keyring.send_replace(Arc::new(keyring));
        Ok(outcome)
    }

    pub(crate) fn note_tokenless(&self, proxy_id: String) {
        self.registered_tokenless().insert(proxy_id);
    }

    pub(super) fn has_live_tokenless(&self) -> bool {
        self.registered_tokenless().iter().any(|id| self.cluster.state().is_live(id))
    }

    fn registered_tokenless(&self) -> MutexGuard<'_, HashSet<String>> {
        let mut ids = lock(&self.tokenless);
        ids.retain(|id| self.cluster.state().registrations.contains_key(id));
        ids
    }
}
