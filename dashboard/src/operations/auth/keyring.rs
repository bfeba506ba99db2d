//! The stored accounts, tokens and sessions. Nothing in them can be used to log in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use slotway_topology::api::{Credential, Role};

use crate::store::{Revision, Store, StoreResult, document};

pub(super) const KEY: &str = "keyring";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Keyring {
    pub accounts: BTreeMap<String, Account>,
    pub tokens: BTreeMap<String, Token>,
    /// By the hash of the cookie.
    pub sessions: BTreeMap<String, StoredSession>,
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
pub(super) struct StoredSession {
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

impl Account {
    pub(super) fn describe(&self, name: &str) -> Credential {
        Credential {
            created_unix_ms: Some(self.created_unix_ms),
            name: name.into(),
            role: self.role,
            expires_unix_ms: None,
        }
    }
}

impl Token {
    pub(super) fn describe(&self, name: &str) -> Credential {
        let Self { role, created_unix_ms, expires_unix_ms, .. } = *self;
        Credential { name: name.into(), role, created_unix_ms: Some(created_unix_ms), expires_unix_ms }
    }
}
