//! Who may call the API.
//!
//! Credentials come from the configuration (`configured`) and from the store (`keyring`). The leader
//! judges every request to the API. A follower only passes requests on, and keeps a copy of the keyring for
//! the few routes that it answers itself.

pub(crate) mod keyring;
pub(crate) mod manage;
pub(crate) mod sessions;

mod attempts;
pub(crate) mod password;

use std::net::IpAddr;
use std::sync::Arc;

use slotway_link::Secret;
use slotway_topology::api::{Member, Role, Session};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use crate::config::Config;
use crate::state::events::Actor;
use crate::util::{hex, now_unix_ms, sha256_hex};
use keyring::Keyring;

/// The account whose password is the configuration's `admin_password`.
const CONFIGURED_ACCOUNT: &str = "admin";
/// Who a caller is where no login is required.
const ANONYMOUS: &str = "anonymous";
/// Who a dashboard is. The only changes that one asks for are those of its Sentinel port's clients.
const SENTINEL: &str = "sentinel";
/// The length of a Sentinel's id.
const ID_DIGITS: usize = 40;

/// What a request shows of its sender.
pub(crate) struct Claim<'a> {
    pub token: Option<&'a str>,
    pub cookie: Option<&'a str>,
    pub address: IpAddr,
    /// The follower that passed it on requires a login, whatever this dashboard does.
    pub must_log_in: bool,
}

/// Who sent a request.
#[derive(Clone)]
pub(crate) struct Caller {
    pub session: Session,
    pub address: IpAddr,
    /// The key of its session in the keyring, if it has one.
    session_key: Option<String>,
}

impl Caller {
    pub(crate) fn actor(&self) -> Actor {
        Actor { name: self.session.name.clone().unwrap_or_else(|| ANONYMOUS.into()), address: self.address }
    }
}

/// What one dashboard knows of credentials.
pub(crate) struct Guard {
    /// What this dashboard shows to the others. Its id is this token's hash, so they can check it against the
    /// list of members in the store, and nobody has to configure it.
    pub own_token: Secret,
    configs: watch::Receiver<Config>,
    /// The leader's is the truth, and a follower's is up to a second old.
    keyring: watch::Sender<Arc<Keyring>>,
    members: watch::Receiver<Vec<Member>>,
}

impl Guard {
    pub(crate) fn new(
        own_token: Secret,
        configs: watch::Receiver<Config>,
        members: watch::Receiver<Vec<Member>>,
    ) -> Self {
        Self { own_token, configs, keyring: Default::default(), members }
    }

    /// Whether this dashboard requires a login by its own configuration.
    pub(crate) fn has_configured_admin(&self) -> bool {
        self.configs.borrow().has_admin()
    }

    fn admin_password(&self) -> Option<Secret> {
        self.configs.borrow().admin_password.clone()
    }

    fn keyring(&self) -> Arc<Keyring> {
        self.keyring.borrow().clone()
    }

    /// Whether `token` is that of a dashboard on the same store.
    pub(crate) fn is_member(&self, token: &str) -> bool {
        let id = member_id(token);
        self.members.borrow().iter().any(|member| is_same_hash(&member.id, &id))
    }

    /// A token that is not known counts for nothing where no login is required, so that proxies can be given
    /// theirs before the dashboard is.
    pub(crate) fn identify(&self, claim: &Claim) -> Caller {
        let keyring = self.keyring();
        let login_required = claim.must_log_in || self.has_configured_admin() || keyring.has_admin();
        let by_token = claim.token.and_then(|token| self.token_holder(&keyring, token));
        let by_session = || sessions::holder(self, &keyring, claim.token.or(claim.cookie)?);
        let (name, role, session_key) =
            match by_token.map(|(name, role)| (name, role, None)).or_else(by_session) {
                Some((name, role, session_key)) => (Some(name), Some(role), session_key),
                None => (None, (!login_required).then_some(Role::Admin), None),
            };
        Caller { session: Session { name, role, login_required }, address: claim.address, session_key }
    }

    fn token_holder(&self, keyring: &Keyring, token: &str) -> Option<(String, Role)> {
        let (hash, now_ms) = (sha256_hex(token.as_bytes()), now_unix_ms());
        let live =
            keyring.tokens.iter().filter(|(_, token)| token.expires_unix_ms.is_none_or(|end| now_ms < end));
        let stored = live.map(|(name, token)| (name.as_str(), token.role, token.sha256.clone()));
        let config = self.configs.borrow();
        let own =
            config.tokens().map(|(key, role, token)| (key, role, sha256_hex(token.expose().as_bytes())));
        match own.chain(stored).find(|(.., known)| is_same_hash(known, &hash)) {
            Some((name, role, _)) => Some((format!("token:{name}"), role)),
            None => self.is_member(token).then(|| (SENTINEL.into(), Role::Admin)),
        }
    }
}

/// The id of the dashboard whose own token this is.
pub(crate) fn member_id(token: &str) -> String {
    sha256_hex(token.as_bytes())[..ID_DIGITS].to_owned()
}

/// 256 random bits. The prefix lets people and scanners recognise one that has leaked.
pub(crate) fn random_token() -> String {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the system provides random bytes");
    format!("slotway_{}", hex(&bytes))
}

/// Compares in a time that shows neither where the two differ nor whether their lengths do.
pub(crate) fn is_same_secret(first: &[u8], second: &[u8]) -> bool {
    is_same_hash(&sha256_hex(first), &sha256_hex(second))
}

fn is_same_hash(first: &str, second: &str) -> bool {
    first.as_bytes().ct_eq(second.as_bytes()).into()
}
