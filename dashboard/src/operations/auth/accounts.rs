//! Adding, changing and removing accounts and tokens.

use slotway_coordination::events::Kind;
use slotway_topology::api::{
    AccountChange, Credential, IssuedToken, NewAccount, NewToken, Removal, Role, Subject,
};

use super::keyring::{Account, Keyring, Token};
use super::manager::CredentialManager;
use super::{ANONYMOUS, CONFIGURED_ACCOUNT, SENTINEL, random_token};
use crate::error::{ApiError, ApiResult};
use crate::util::{now_unix_ms, sha256_hex};

/// Each login rewrites the whole keyring, so it must stay small.
const MAX_ACCOUNTS: usize = 128;
const MAX_TOKENS: usize = 1024;
const MAX_NAME_BYTES: usize = 64;
/// They stand for others in the event history.
const RESERVED_NAMES: [&str; 5] = [ANONYMOUS, SENTINEL, "admin_token", "read_only_token", "proxy_token"];

pub(crate) fn accounts(manager: &CredentialManager) -> Vec<Credential> {
    let (authenticator, keyring) = (&manager.authenticator, manager.authenticator.keyring());
    let own = authenticator.admin_password().map(|_| configured(CONFIGURED_ACCOUNT, Role::Admin));
    own.into_iter().chain(keyring.accounts.iter().map(|(name, account)| account.describe(name))).collect()
}

pub(crate) fn tokens(manager: &CredentialManager) -> Vec<Credential> {
    let (config, keyring) = (manager.authenticator.config.now(), manager.authenticator.keyring());
    let own = config.tokens().map(|(key, role, _)| configured(key, role));
    own.chain(keyring.tokens.iter().map(|(name, token)| token.describe(name))).collect()
}

pub(crate) async fn add_account(manager: &CredentialManager, request: NewAccount) -> ApiResult<Credential> {
    let NewAccount { name, role, password, force } = request;
    check_name(&name)?;
    check_account_role(role)?;
    refuse_configured_account(manager, &name)?;
    let password_hash = manager.hasher.hash(password).await?;
    let account = Account { role, password_hash, created_unix_ms: now_unix_ms() };
    let added = account.describe(&name);
    change(manager, force, |keyring| match keyring.accounts.insert(name.clone(), account) {
        Some(_) => Err(ApiError::Conflict(format!("an account named {name} exists already"))),
        None => require_room(keyring.accounts.len(), MAX_ACCOUNTS, "accounts"),
    })
    .await?;
    record(manager, Kind::AccountSet, format!("account {name} was added, with the role {role}"));
    Ok(added)
}

pub(crate) async fn set_account(
    manager: &CredentialManager,
    name: &str,
    request: AccountChange,
) -> ApiResult<Credential> {
    let AccountChange { role, password, force } = request;
    refuse_configured_account(manager, name)?;
    role.map(check_account_role).transpose()?;
    let news =
        [role.map(|role| format!("the role {role}")), password.as_ref().map(|_| "a new password".into())];
    let news = news.into_iter().flatten().collect::<Vec<_>>().join(" and ");
    let password_hash = match password {
        Some(password) => Some(manager.hasher.hash(password).await?),
        None if role.is_none() => return Err(ApiError::Invalid("give a role or a password".into())),
        None => None,
    };
    let changed = change(manager, force, |keyring| {
        let account = keyring.accounts.get_mut(name).ok_or_else(|| missing("account", name))?;
        account.role = role.unwrap_or(account.role);
        if let Some(hash) = password_hash {
            account.password_hash = hash;
            keyring.sessions.retain(|_, session| session.account != name);
        }
        Ok(account.describe(name))
    });
    let changed = changed.await?;
    record(manager, Kind::AccountSet, format!("account {name} was given {news}"));
    Ok(changed)
}

pub(crate) async fn remove_account(
    manager: &CredentialManager,
    name: &str,
    query: Removal,
) -> ApiResult<Credential> {
    if !manager.authenticator.keyring().accounts.contains_key(name) {
        refuse_configured_account(manager, name)?;
    }
    let removed = change(manager, query.force, |keyring| {
        keyring.sessions.retain(|_, session| session.account != name);
        keyring.accounts.remove(name).ok_or_else(|| missing("account", name))
    });
    let removed = removed.await?.describe(name);
    record(manager, Kind::AccountRemoved, format!("account {name} was removed"));
    Ok(removed)
}

pub(crate) async fn add_token(manager: &CredentialManager, request: NewToken) -> ApiResult<IssuedToken> {
    let NewToken { name, role, lifetime_ms, force } = request;
    check_name(&name)?;
    if lifetime_ms == Some(0) {
        return Err(ApiError::Invalid("a token's lifetime must be longer than zero".into()));
    }
    let (token, created_unix_ms) = (random_token(), now_unix_ms());
    let expires_unix_ms = lifetime_ms.map(|lifetime_ms| created_unix_ms.saturating_add(lifetime_ms));
    let stored = Token { role, sha256: sha256_hex(token.as_bytes()), created_unix_ms, expires_unix_ms };
    let credential = stored.describe(&name);
    change(manager, force, |keyring| match keyring.tokens.insert(name.clone(), stored) {
        Some(_) => Err(ApiError::Conflict(format!(
            "a token named {name} exists already: remove it, or take another name"
        ))),
        None => require_room(keyring.tokens.len(), MAX_TOKENS, "tokens"),
    })
    .await?;
    record(manager, Kind::TokenAdded, format!("token {name} was added, with the role {role}"));
    Ok(IssuedToken { credential, token })
}

pub(crate) async fn remove_token(
    manager: &CredentialManager,
    name: &str,
    query: Removal,
) -> ApiResult<Credential> {
    if manager.authenticator.config.now().tokens().any(|(key, ..)| key == name) {
        return Err(only_configured(name));
    }
    let removed = change(manager, query.force, |keyring| {
        keyring.tokens.remove(name).ok_or_else(|| missing("token", name))
    });
    let removed = removed.await?.describe(name);
    record(manager, Kind::TokenRemoved, format!("token {name} was removed"));
    Ok(removed)
}

/// Unless it is forced, a change shuts out neither the admins nor the proxies.
async fn change<T>(
    manager: &CredentialManager,
    is_forced: bool,
    change: impl FnOnce(&mut Keyring) -> ApiResult<T>,
) -> ApiResult<T> {
    let guarded = manager.change(|keyring| {
        let (had_admin, had_lasting_admin) = (keyring.has_admin(), keyring.has_lasting_admin());
        let outcome = change(keyring)?;
        let is_first_admin = !had_admin && keyring.has_admin();
        let obstacle = if is_forced || manager.authenticator.has_configured_admin() {
            return Ok(outcome);
        } else if had_lasting_admin && !keyring.has_lasting_admin() {
            "this is the last admin that does not expire: add another first"
        } else if is_first_admin && !keyring.has_lasting_admin() {
            "the only admin would expire, and nobody could then log in: add a lasting one first"
        } else if is_first_admin && manager.has_live_tokenless() {
            "the first admin makes a login necessary, which would shut out the proxies that have no token: \
             give them one first, or start `slotway up` with SLOTWAY_TOKEN"
        } else {
            return Ok(outcome);
        };
        Err(ApiError::Conflict(format!("{obstacle}; --force goes ahead anyway")))
    });
    guarded.await
}

fn check_name(name: &str) -> ApiResult<()> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte));
    if !is_plain || name.len() > MAX_NAME_BYTES || !name.starts_with(char::is_alphanumeric) {
        let rule =
            format!("up to {MAX_NAME_BYTES} letters, digits, -, _, . and @, starting with a letter or digit");
        return Err(ApiError::Invalid(format!("{name:?} is not a name: use {rule}")));
    }
    if RESERVED_NAMES.contains(&name) {
        return Err(ApiError::Invalid(format!("the name {name} is reserved")));
    }
    Ok(())
}

fn check_account_role(role: Role) -> ApiResult<()> {
    match role {
        Role::Proxy => Err(ApiError::Invalid("an account is admin or read-only; proxies use tokens".into())),
        Role::Admin | Role::ReadOnly => Ok(()),
    }
}

fn refuse_configured_account(manager: &CredentialManager, name: &str) -> ApiResult<()> {
    let is_configured = name == CONFIGURED_ACCOUNT && manager.authenticator.admin_password().is_some();
    if is_configured { Err(only_configured(name)) } else { Ok(()) }
}

fn require_room(count: usize, limit: usize, what: &str) -> ApiResult<()> {
    if count > limit {
        Err(ApiError::Conflict(format!("a cluster has at most {limit} {what}")))
    } else {
        Ok(())
    }
}

fn only_configured(name: &str) -> ApiError {
    ApiError::Conflict(format!("{name} comes from the dashboard's configuration: change it there"))
}

fn missing(kind: &str, name: &str) -> ApiError {
    ApiError::NotFound(format!("there is no {kind} named {name:?}"))
}

fn record(manager: &CredentialManager, kind: Kind, text: String) {
    manager.events.record(kind, Subject::Cluster, text);
}

fn configured(name: &str, role: Role) -> Credential {
    Credential { name: name.into(), role, created_unix_ms: None, expires_unix_ms: None }
}
