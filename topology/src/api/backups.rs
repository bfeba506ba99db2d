//! The part of the API that takes the data out as RDB files, and loads such files.
//!
//! The files pass in pages. The leader keeps a transfer in its memory, and forgets one that is left alone for a minute.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Script;
use crate::users::User;
use crate::{Blob, Colocation, Rule, SlotRange};

/// `POST` starts a snapshot of each group, and answers [`BackupStart`].
pub const BACKUPS_ROUTE: &str = "/api/v1/backups";
/// `POST` says that all files are stored, and `DELETE` gives the backup up. Both answer [`super::Changed`].
pub const BACKUP_ROUTE: &str = "/api/v1/backups/{id}";
/// `POST` takes [`PageRequest`], and answers the next bytes of a file. After its end there are none.
pub const BACKUP_PAGES_ROUTE: &str = "/api/v1/backups/{id}/pages";
/// `POST` takes [`RestoreRequest`], and answers [`RestoreStart`]. The files are then sent once, to be checked.
pub const RESTORES_ROUTE: &str = "/api/v1/restores";
/// `POST` agrees to what the check has found, and the files are then sent again, to be written. `DELETE` gives the
/// restore up. Both answer [`super::Changed`].
pub const RESTORE_ROUTE: &str = "/api/v1/restores/{id}";
/// `POST` takes [`PageQuery`] and the next bytes of the files, one after another. It answers null, and after the last
/// byte a [`RestoreReport`].
pub const RESTORE_PAGES_ROUTE: &str = "/api/v1/restores/{id}/pages";

/// One of the routes above, for one backup or restore.
pub fn transfer_path(route: &str, id: &str) -> String {
    route.replace("{id}", id)
}

/// A backup whose files are waiting to be fetched.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct BackupStart {
    pub id: String,
    pub moment: Moment,
    /// One for each group that owns slots.
    pub snapshots: Vec<Snapshot>,
    /// For how long requests were made to wait.
    pub frozen_ms: u64,
}

/// All that the cluster had beside its keys and functions, when the snapshots were taken.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Moment {
    pub unix_ms: u64,
    pub cluster_id: String,
    pub epoch: u64,
    pub rules: Vec<Rule>,
    pub settings: BTreeMap<String, String>,
    /// With the hashes of their passwords.
    pub users: Vec<User>,
    pub scripts: Vec<Script>,
}

/// Whose data a file of a backup has.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Snapshot {
    pub group: String,
    /// The primary or the replica that wrote it.
    pub server: String,
    /// A key of another slot is a copy that a move had made or not yet removed, or a stray.
    pub slots: Vec<SlotRange>,
}

/// Asks for the next bytes of a group's file.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PageRequest {
    pub group: String,
    /// How many bytes of it have been received.
    pub offset: u64,
}

/// Says where a page belongs.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PageQuery {
    /// How many bytes of all the files have been sent.
    pub offset: u64,
}

/// Says which files will be sent, and what is wanted of them.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RestoreRequest {
    pub files: Vec<RestoreFile>,
    /// Those by which the keys got the slots that the files name.
    #[serde(default)]
    #[schemars(with = "Vec<Rule>")]
    pub rules: Colocation,
    /// Only the keys that match this, as in KEYS, and no functions.
    #[serde(default)]
    pub pattern: Option<Blob>,
    /// Whether to overwrite keys and libraries that the cluster has.
    #[serde(default)]
    pub replace: bool,
}

/// An RDB file.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RestoreFile {
    /// For messages.
    pub name: String,
    pub bytes: u64,
    /// Keys of other slots are left out.
    #[serde(default)]
    pub slots: Option<Vec<SlotRange>>,
}

/// A restore that is waiting for its files.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RestoreStart {
    pub id: String,
}

/// What would be written, or has been.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RestoreReport {
    /// The wanted keys, by the group that gets them. Those that it has already are among them.
    pub groups: Vec<RestoreShare>,
    pub libraries: u64,
    /// Keys whose time has passed.
    pub expired: u64,
    /// Keys that are not of their file's slots.
    pub foreign: u64,
    /// Wanted keys that the cluster has already.
    pub existing: u64,
    /// The first few of those, each with its database.
    pub examples: Vec<(u8, Blob)>,
    /// The names of the libraries that the cluster has with other code.
    pub differing_libraries: Vec<Blob>,
    /// Whether the same restore was begun before and did not finish. The existing keys are then its own.
    pub resumes: bool,
}

/// What one group gets.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct RestoreShare {
    pub group: String,
    pub keys: u64,
    /// What their names and values take in the files.
    pub bytes: u64,
}

impl RestoreReport {
    /// Why nothing may be written unless it replaces what is there.
    pub fn conflict(&self) -> Option<String> {
        let examples = self.examples.iter().map(|(database, key)| format!("{key} in database {database}"));
        match &self.differing_libraries[..] {
            _ if self.existing > 0 && !self.resumes => Some(format!(
                "the cluster already has {} of these keys, such as {}",
                self.existing,
                Vec::from_iter(examples).join(", ")
            )),
            [name, ..] => Some(format!("the cluster has another function library named {name}")),
            [] => None,
        }
    }
}
