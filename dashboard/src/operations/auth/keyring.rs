//! The stored accounts, tokens and sessions. Nothing in them can be used to log in.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use slotway_coordination::state::State;
use slotway_topology::api::Role;
use tokio::sync::Mutex;

use super::Guard;
use super::attempts::Attempts;
use super::password::Hasher;
use crate::error::ApiResult;
use crate::store::{Revision, Store, StoreResult, document};
use crate::util::now_unix_ms;

const KEY: &str = "keyring";
const COPY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Keyring {
    pub accounts: BTreeMap<String, Account>,
    pub tokens: BTreeMap<String, Token>,
    /// By the hash of the cookie.
    pub sessions: BTreeMap<String, Session>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Account {
    pub role: Role,
    /// In the PHC string format, which names the algorithm and its cost.
    pub password_hash: String,
    pub created_unix_ms: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Token {
    pub role: Role,
    /// A fast hash will do, since the token is random.
    pub sha256: String,
    pub created_unix_ms: u64,
    pub expires_unix_ms: Option<u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Session {
    pub account: String,
    /// The hash of the cookie together with the account's password or its hash. A new password therefore
    /// ends the session, even if it was changed in the configuration.
    pub seal: String,
    pub expires_unix_ms: u64,
}

impl Keyring {
    /// An expired token counts, or its expiry would open the dashboard to everyone.
    pub(super) fn has_admin(&self) -> bool {
        self.has_lasting_admin() || self.tokens.values().any(|token| token.role == Role::Admin)
    }

    pub(super) fn has_lasting_admin(&self) -> bool {
        self.accounts.values().any(|account| account.role == Role::Admin)
            || self.tokens.values().any(|token| token.role == Role::Admin && token.expires_unix_ms.is_none())
    }
}

/// The revision is `None` until something has been stored.
pub(super) async fn read(store: &dyn Store) -> StoreResult<(Keyring, Option<Revision>)> {
    let (keyring, revision) = document::read(store, KEY).await?.unzip();
    Ok((keyring.unwrap_or_default(), revision))
}

/// A follower's part. While the store is away, the last copy stays. It never returns.
pub(crate) async fn keep_copying(guard: &Guard, store: &dyn Store) {
    loop {
        if let Ok((keyring, _)) = read(store).await {
            guard.keyring.send_replace(Arc::new(keyring));
        }
        tokio::time::sleep(COPY_INTERVAL).await;
    }
}

/// The leader's part, for one term.
pub(crate) struct Keeper {
    pub guard: Arc<Guard>,
    pub(super) attempts: Attempts,
    pub(super) hasher: Hasher,
    /// The ids of the proxies that sync without a token.
    tokenless: std::sync::Mutex<HashSet<String>>,
    /// Held for the whole of a change.
    store: Mutex<Arc<dyn Store>>,
}

impl Keeper {
    pub(crate) async fn open(guard: Arc<Guard>, store: Arc<dyn Store>) -> StoreResult<Self> {
        guard.keyring.send_replace(Arc::new(read(&*store).await?.0));
        let (attempts, hasher, tokenless) = Default::default();
        Ok(Self { guard, attempts, hasher, tokenless, store: Mutex::new(store) })
    }

    /// Stores a change, and only then puts it in force. It starts from the store, which may hold an earlier
    /// change whose write seemed to fail.
    pub(super) async fn change<T>(&self, change: impl FnOnce(&mut Keyring) -> ApiResult<T>) -> ApiResult<T> {
        let store = self.store.lock().await;
        let (mut keyring, revision) = read(&**store).await?;
        self.guard.keyring.send_replace(Arc::new(keyring.clone()));
        let outcome = change(&mut keyring)?;
        keyring.sessions.retain(|_, session| now_unix_ms() < session.expires_unix_ms);
        store.write(KEY, document::encode(&keyring), revision).await?;
        self.guard.keyring.send_replace(Arc::new(keyring));
        Ok(outcome)
    }

    pub(crate) fn note_tokenless(&self, proxy_id: String, state: &State) {
        self.registered_tokenless(state).insert(proxy_id);
    }

    pub(super) fn has_live_tokenless(&self, state: &State) -> bool {
        self.registered_tokenless(state).iter().any(|id| state.is_live(id))
    }

    fn registered_tokenless(&self, state: &State) -> MutexGuard<'_, HashSet<String>> {
        let mut ids = self.tokenless.lock().expect("no thread panics while it holds the lock");
        ids.retain(|id| state.registrations.contains_key(id));
        ids
    }
}
