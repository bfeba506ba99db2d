//! The part of the API behind ACL SETUSER and ACL DELUSER.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Blob;

/// `PUT` takes [`SetUserRequest`] and answers [`super::Changed`] once the live proxies and the reachable
/// servers have the change, so a proxy must keep syncing while it waits for the answer.
pub const USERS_ROUTE: &str = "/api/v1/users";
/// `POST` takes [`RemoveUsersRequest`] and answers [`RemovedUsers`], after the same wait.
pub const USERS_REMOVE_ROUTE: &str = "/api/v1/users/remove";

/// An ACL SETUSER. It has no `Debug`, so that no password can reach a log.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct SetUserRequest {
    pub name: Blob,
    /// Either all are applied or none. A proxy sends hashes in place of passwords.
    pub rules: Vec<Blob>,
    /// The commands that the rules name and that are not Redis's own, such as a module's, in lower case.
    #[serde(default)]
    pub foreign_commands: Vec<Blob>,
}

/// An ACL DELUSER.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RemoveUsersRequest {
    pub names: Vec<Blob>,
}

/// The answer to [`RemoveUsersRequest`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RemovedUsers {
    /// An epoch in which they are gone.
    pub epoch: u64,
    /// How many of them existed.
    pub count: usize,
}
