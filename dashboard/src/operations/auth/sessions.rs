//! Logging in and out. Sessions are stored, so they outlast a restart and a change of leader.

use std::time::Instant;

use slotway_link::Secret;
use slotway_topology::api::{Login, Role, Session, Subject};

use super::keyring::{self, Keyring};
use super::{CONFIGURED_ACCOUNT, Caller, Guard, is_same_hash, is_same_secret, random_token};
use crate::Dashboard;
use crate::error::{ApiError, ApiResult};
use crate::state::events::{self, Actor, Kind};
use crate::util::{now_unix_ms, sha256_hex};

/// Past this, a login ends the account's oldest session.
const MAX_SESSIONS_PER_ACCOUNT: usize = 16;

/// An account, as it stood when it was looked up.
struct Standing {
    role: Role,
    /// The configuration's password, or the stored hash.
    verifier: Secret,
    is_hashed: bool,
}

/// The configuration comes first, so that `admin_password` always lets an operator back in.
fn standing(guard: &Guard, keyring: &Keyring, name: &str) -> Option<Standing> {
    if let Some(password) = guard.admin_password().filter(|_| name == CONFIGURED_ACCOUNT) {
        return Some(Standing { role: Role::Admin, verifier: password, is_hashed: false });
    }
    let account = keyring.accounts.get(name)?;
    Some(Standing { role: account.role, verifier: account.password_hash.as_str().into(), is_hashed: true })
}

fn detach_replicas(cookie: &str, standing: &Standing) -> String {
    sha256_hex([cookie, standing.verifier.expose()].concat().as_bytes())
}

/// The name, role and session key that a cookie stands for.
pub(super) fn holder(
    guard: &Guard,
    keyring: &Keyring,
    cookie: &str,
) -> Option<(String, Role, Option<String>)> {
    // The time of this look-up depends on a hash, which tells nothing of any cookie.
    let key = sha256_hex(cookie.as_bytes());
    let session = keyring.sessions.get(&key).filter(|session| now_unix_ms() < session.expires_unix_ms)?;
    let standing = standing(guard, keyring, &session.account)?;
    is_same_hash(&session.seal, &detach_replicas(cookie, &standing))
        .then(|| (session.account.clone(), standing.role, Some(key)))
}

/// Returns the new session and its cookie.
pub(crate) async fn log_in(
    dashboard: &Dashboard,
    caller: Caller,
    login: Login,
) -> ApiResult<(Session, String)> {
    let (keeper, Login { name, password }) = (&dashboard.keeper, login);
    let is_last =
        keeper.attempts.begin(&name, caller.address, Instant::now()).map_err(ApiError::TooManyAttempts)?;
    let keyring = keeper.guard.keyring();
    let standing = standing(&keeper.guard, &keyring, &name);
    let is_configured = |standing: &Standing| {
        !standing.is_hashed && is_same_secret(standing.verifier.expose().as_bytes(), password.as_bytes())
    };
    let hash = standing
        .as_ref()
        .filter(|standing| standing.is_hashed)
        .map(|standing| standing.verifier.expose().into());
    let matches_hash = keeper.hasher.verify(password.clone(), hash).await?;
    let Some(standing) = standing.as_ref().filter(|standing| matches_hash || is_configured(standing)) else {
        // A name that is no account's may be a password that was typed into the wrong field.
        let account = standing.as_ref().map_or("an unknown account", |_| &name);
        let text = format!("a login as {account} from {} failed", caller.address);
        match is_last {
            true => tracing::warn!("{text}, and more are refused for a while"),
            false => tracing::info!("{text}"),
        }
        return Err(ApiError::Unauthorized("the name or the password is wrong".into()));
    };
    keeper.attempts.forgive(&name, caller.address);
    let cookie = random_token();
    let lifetime_ms = dashboard.config.session_lifetime.0.as_millis() as u64;
    let session = keyring::Session {
        account: name.clone(),
        seal: detach_replicas(&cookie, standing),
        expires_unix_ms: now_unix_ms().saturating_add(lifetime_ms),
    };
    let stored = keeper.change(|keyring| {
        let own = keyring.sessions.iter().filter(|(_, session)| session.account == name);
        let mut own: Vec<_> = own.map(|(key, session)| (session.expires_unix_ms, key.clone())).collect();
        own.sort();
        for (_, key) in own.iter().rev().skip(MAX_SESSIONS_PER_ACCOUNT - 1) {
            keyring.sessions.remove(key);
        }
        keyring.sessions.insert(sha256_hex(cookie.as_bytes()), session);
        Ok(())
    });
    stored.await?;
    let record =
        async { dashboard.events.record(Kind::LoggedIn, Subject::Cluster, format!("{name} logged in")) };
    events::on_behalf(Actor { name: name.clone(), address: caller.address }, record).await;
    Ok((Session { name: Some(name), role: Some(standing.role), ..caller.session }, cookie))
}

/// Ends the caller's session, if it has one, and returns what is left to it.
pub(crate) async fn log_out(dashboard: &Dashboard, caller: Caller) -> ApiResult<Session> {
    if let Some(key) = &caller.session_key {
        dashboard.keeper.change(|keyring| Ok(keyring.sessions.remove(key))).await?;
    }
    let login_required = caller.session.login_required;
    Ok(Session { name: None, role: (!login_required).then_some(Role::Admin), login_required })
}
