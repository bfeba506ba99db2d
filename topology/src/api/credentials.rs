//! The part of the API that concerns who may call it.
//!
//! What holds a password or a token has no `Debug`, so that it cannot reach a log.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

/// `GET` answers the caller's [`Session`]. `POST` takes [`Login`] and sets [`SESSION_COOKIE`], and `DELETE`
/// ends that session. Both answer the [`Session`] that follows.
pub const SESSION_ROUTE: &str = "/api/v1/session";
/// `GET` answers a list of [`Credential`]. `POST` takes [`NewAccount`] and answers its [`Credential`].
pub const ACCOUNTS_ROUTE: &str = "/api/v1/accounts";
/// `PATCH` takes [`AccountChange`] and `DELETE` takes [`Removal`]. Both answer the [`Credential`].
pub const ACCOUNT_ROUTE: &str = "/api/v1/accounts/{name}";
/// `GET` answers a list of [`Credential`]. `POST` takes [`NewToken`] and answers [`IssuedToken`].
pub const TOKENS_ROUTE: &str = "/api/v1/tokens";
/// `DELETE` takes [`Removal`] and answers the [`Credential`].
pub const TOKEN_ROUTE: &str = "/api/v1/tokens/{name}";

/// The name of the cookie that a login sets.
pub const SESSION_COOKIE: &str = "slotway_session";

/// [`ACCOUNT_ROUTE`] for one account.
pub fn account_path(name: &str) -> String {
    super::path_with_name(ACCOUNT_ROUTE, name)
}

/// [`TOKEN_ROUTE`] for one token.
pub fn token_path(name: &str) -> String {
    super::path_with_name(TOKEN_ROUTE, name)
}

/// What a caller of the API may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// Everything.
    Admin,
    /// Look at the cluster, and change nothing.
    ReadOnly,
    /// What a proxy does for itself and its clients. Only a token has this role.
    Proxy,
}

impl Role {
    /// The word that JSON uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::ReadOnly => "read-only",
            Self::Proxy => "proxy",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = [Self::Admin, Self::ReadOnly, Self::Proxy].into_iter().find(|role| role.name() == text);
        found.ok_or("the roles are admin, read-only and proxy")
    }
}

/// Who the dashboard takes the caller for.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Session {
    /// An account's name, or `token:` and a token's.
    pub name: Option<String>,
    /// Where no login is required, a caller without a name is an admin.
    pub role: Option<Role>,
    pub login_required: bool,
}

/// Asks for a session.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Login {
    pub name: String,
    #[serde(deserialize_with = "unquoted")]
    #[schemars(with = "String")]
    pub password: String,
}

/// An account or a token, without its secret.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Credential {
    pub name: String,
    pub role: Role,
    /// Null for one that comes from the leading dashboard's configuration, and can be changed only there.
    pub created_unix_ms: Option<u64>,
    pub expires_unix_ms: Option<u64>,
}

/// Adds an account, with which a person logs in.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    pub name: String,
    pub role: Role,
    #[serde(deserialize_with = "unquoted")]
    #[schemars(with = "String")]
    pub password: String,
    /// Add the first admin even though that shuts out proxies which have no token.
    #[serde(default)]
    pub force: bool,
}

/// New values for an account. A new password ends its sessions.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AccountChange {
    pub role: Option<Role>,
    #[serde(deserialize_with = "unquoted")]
    #[schemars(with = "Option<String>")]
    pub password: Option<String>,
    /// Make the first admin even though that shuts out proxies, or demote the last.
    pub force: bool,
}

/// Adds a token, which a program sends as `Authorization: Bearer TOKEN`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: String,
    pub role: Role,
    /// Without it, the token works until it is removed.
    #[serde(default)]
    pub lifetime_ms: Option<u64>,
    /// Add the first admin even though that shuts out proxies which have no token.
    #[serde(default)]
    pub force: bool,
}

/// A new token. Only its hash is stored, so it cannot be asked for later.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct IssuedToken {
    #[serde(flatten)]
    pub credential: Credential,
    pub token: String,
}

/// The query of a request to remove an account or a token.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Removal {
    /// Remove it even if it is the last admin.
    pub force: bool,
}

/// serde's own complaint about a wrong type quotes the value.
fn unquoted<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<T, D::Error> {
    T::deserialize(deserializer).map_err(|_| serde::de::Error::custom("a password is a string"))
}
