//! Who may call the API.
//!
//! Credentials come from the configuration  and from the store (`keyring`). The leader
//! judges every request to the API. A follower only passes requests on, and keeps a copy of the keyring for
//! the few routes that it answers itself.

pub(crate) mod accounts;
pub(crate) mod manager;
pub(crate) mod sessions;

mod attempts;
mod keyring;
mod password;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use slotway_link::Secret;
use slotway_topology::api::{Member, Role, Session};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use crate::config::LiveConfig;
use crate::state::events::Actor;
use crate::store::Store;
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
const COPY_INTERVAL: Duration = Duration::from_secs(1);

/// What a request shows of its sender.
pub(crate) struct Presented<'a> {
    pub token: Option<&'a str>,
    /// A browser sends those of every dashboard on the host, whatever its port.
    pub cookies: Vec<&'a str>,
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
pub(crate) struct Authenticator {
    /// What this dashboard shows to the others. Its id is this token's hash, so they can check it against the
    /// list of members in the store, and nobody has to configure it.
    pub own_token: Secret,
    pub config: LiveConfig,
    /// The leader's is the truth, and a follower's is up to a second old.
    keyring: watch::Sender<Arc<Keyring>>,
    members: watch::Receiver<Vec<Member>>,
}

impl Authenticator {
    pub(crate) fn new(own_token: Secret, config: LiveConfig, members: watch::Receiver<Vec<Member>>) -> Self {
        Self { own_token, config, keyring: Default::default(), members }
    }

    /// A follower's part. While the store is away, the last copy stays. It never returns.
    pub(crate) async fn keep_copying(&self, store: &dyn Store) {
        loop {
            if let Ok((keyring, _)) = keyring::read(store).await {
                self.keyring.send_replace(Arc::new(keyring));
            }
            tokio::time::sleep(COPY_INTERVAL).await;
        }
    }

    /// Whether this dashboard requires a login by its own configuration.
    pub(crate) fn has_configured_admin(&self) -> bool {
        self.config.now().has_admin()
    }

    fn admin_password(&self) -> Option<Secret> {
        self.config.now().admin_password.clone()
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
    pub(crate) fn identify(&self, presented: &Presented) -> Caller {
        let keyring = self.keyring();
        let login_required = presented.must_log_in || self.has_configured_admin() || keyring.has_admin();
        let by_token = presented.token.and_then(|token| self.token_holder(&keyring, token));
        let by_session = || match presented.token {
            Some(token) => session_holder(self, &keyring, token),
            None => presented.cookies.iter().find_map(|cookie| session_holder(self, &keyring, cookie)),
        };
        let (name, role, session_key) =
            match by_token.map(|(name, role)| (name, role, None)).or_else(by_session) {
                Some((name, role, session_key)) => (Some(name), Some(role), session_key),
                None => (None, (!login_required).then_some(Role::Admin), None),
            };
        Caller { session: Session { name, role, login_required }, address: presented.address, session_key }
    }

    fn token_holder(&self, keyring: &Keyring, token: &str) -> Option<(String, Role)> {
        let (hash, now_ms) = (sha256_hex(token.as_bytes()), now_unix_ms());
        let live =
            keyring.tokens.iter().filter(|(_, token)| token.expires_unix_ms.is_none_or(|end| now_ms < end));
        let stored = live.map(|(name, token)| (name.as_str(), token.role, token.sha256.clone()));
        let config = self.config.now();
        let own =
            config.tokens().map(|(key, role, token)| (key, role, sha256_hex(token.expose().as_bytes())));
        match own.chain(stored).find(|(.., known)| is_same_hash(known, &hash)) {
            Some((name, role, _)) => Some((format!("token:{name}"), role)),
            None => self.is_member(token).then(|| (SENTINEL.into(), Role::Admin)),
        }
    }
}

/// An account, as it was when it was looked up.
struct KnownAccount {
    role: Role,
    /// The configuration's password, or the stored hash.
    verifier: Secret,
    is_hashed: bool,
}

/// The configuration comes first, so that `admin_password` always lets an operator back in.
fn known_account(authenticator: &Authenticator, keyring: &Keyring, name: &str) -> Option<KnownAccount> {
    if let Some(password) = authenticator.admin_password().filter(|_| name == CONFIGURED_ACCOUNT) {
        return Some(KnownAccount { role: Role::Admin, verifier: password, is_hashed: false });
    }
    let account = keyring.accounts.get(name)?;
    Some(KnownAccount {
        role: account.role,
        verifier: account.password_hash.as_str().into(),
        is_hashed: true,
    })
}

fn session_hash(cookie: &str, known: &KnownAccount) -> String {
    sha256_hex([cookie, known.verifier.expose()].concat().as_bytes())
}

/// The name, role and session key that a cookie stands for.
fn session_holder(
    authenticator: &Authenticator,
    keyring: &Keyring,
    cookie: &str,
) -> Option<(String, Role, Option<String>)> {
    // The time of this look-up depends on a hash, which tells nothing of any cookie.
    let key = sha256_hex(cookie.as_bytes());
    let session = keyring.sessions.get(&key).filter(|session| now_unix_ms() < session.expires_unix_ms)?;
    let known = known_account(authenticator, keyring, &session.account)?;
    is_same_hash(&session.seal, &session_hash(cookie, &known))
        .then(|| (session.account.clone(), known.role, Some(key)))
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
