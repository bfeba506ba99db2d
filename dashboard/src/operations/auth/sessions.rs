//! Logging in and out. Sessions are stored, so they outlast a restart and a change of leader.

use std::time::Instant;

use slotway_topology::api::{Login, Role, Session, Subject};

use super::keyring::StoredSession;
use super::manager::CredentialManager;
use super::{Caller, KnownAccount, is_same_secret, known_account, random_token, session_hash};
use crate::error::{ApiError, ApiResult};
use crate::state::events::{self, Actor, Kind};
use crate::util::{now_unix_ms, sha256_hex};

/// Past this, a login ends the account's oldest session.
const MAX_SESSIONS_PER_ACCOUNT: usize = 16;

/// Returns the new session and its cookie.
pub(crate) async fn log_in(
    manager: &CredentialManager,
    caller: Caller,
    login: Login,
) -> ApiResult<(Session, String)> {
    let Login { name, password } = login;
    let is_last =
        manager.attempts.begin(&name, caller.address, Instant::now()).map_err(ApiError::TooManyAttempts)?;
    let keyring = manager.authenticator.keyring();
    let known = known_account(&manager.authenticator, &keyring, &name);
    let is_configured = |known: &KnownAccount| {
        !known.is_hashed && is_same_secret(known.verifier.expose().as_bytes(), password.as_bytes())
    };
    let hash = known.as_ref().filter(|known| known.is_hashed).map(|known| known.verifier.expose().into());
    let matches_hash = manager.hasher.verify(password.clone(), hash).await?;
    let Some(known) = known.as_ref().filter(|known| matches_hash || is_configured(known)) else {
        // A name that is no account's may be a password that was typed into the wrong field.
        let account = known.as_ref().map_or("an unknown account", |_| &name);
        let text = format!("a login as {account} from {} failed", caller.address);
        match is_last {
            true => tracing::warn!("{text}, and more are refused for a while"),
            false => tracing::info!("{text}"),
        }
        return Err(ApiError::Unauthorized("the name or the password is wrong".into()));
    };
    manager.attempts.forgive(&name, caller.address);
    let cookie = random_token();
    let lifetime_ms = manager.authenticator.config.now().session_lifetime.0.as_millis() as u64;
    let session = StoredSession {
        account: name.clone(),
        seal: session_hash(&cookie, known),
        expires_unix_ms: now_unix_ms().saturating_add(lifetime_ms),
    };
    let stored = manager.change(|keyring| {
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
        async { manager.events.record(Kind::LoggedIn, Subject::Cluster, format!("{name} logged in")) };
    events::on_behalf(Actor { name: name.clone(), address: caller.address }, record).await;
    Ok((Session { name: Some(name), role: Some(known.role), ..caller.session }, cookie))
}

/// Ends the caller's session, if it has one, and returns what is left to it.
pub(crate) async fn log_out(manager: &CredentialManager, caller: Caller) -> ApiResult<Session> {
    if let Some(key) = &caller.session_key {
        manager.change(|keyring| Ok(keyring.sessions.remove(key))).await?;
    }
    let login_required = caller.session.login_required;
    Ok(Session { name: None, role: (!login_required).then_some(Role::Admin), login_required })
}
