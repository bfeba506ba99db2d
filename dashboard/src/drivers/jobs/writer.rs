//! Who is writing to a target, and what it may replace there.

use slotway_coordination::consent::Consent;
use slotway_coordination::job::{JobRecord, Strays, Work};
use slotway_topology::{Group, INTERNAL_PREFIX, duplicate_count};

/// What is published here reaches those who follow the server's changes.
pub(super) const CHANNEL: &[u8] = b"__slotway__:feed";
/// This message says that the rest of its transaction changes nothing that a client can see.
pub(super) const UNSEEN: &[u8] = b"unseen";

/// How `batch.lua` tells the job's copies from other keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Policy {
    /// The target had no key in the moving slots, so each that it has there is a copy.
    Overwrite,
    /// The names written are kept in a set, and no other key is touched.
    Track,
    /// As `Track`, but the copies are the users' keys at once, and others may be overwritten by consent.
    Import,
    /// As `Import`, on a server outside the cluster, where nothing else may be overwritten.
    Export,
    /// Each name is written at most once, and only if it is free. A hash keeps a digest of what was written.
    Deliver,
}

impl Policy {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Overwrite => "overwrite",
            Self::Track => "track",
            Self::Import | Self::Export => "import",
            Self::Deliver => "deliver",
        }
    }

    /// Whether all that it writes and deletes is on a group that does not own it.
    pub(super) fn is_unseen(self) -> bool {
        matches!(self, Self::Overwrite | Self::Track)
    }
}

/// One attempt of one part, as its targets know it. `erase.lua` knows the names of its keys too.
pub(crate) struct Writer {
    pub(super) field_prefix: String,
    pub(super) field: String,
    token: String,
    /// Where a large key is put together.
    pub staging_key: Vec<u8>,
    /// Holds the names that the part has written, each after the [`tag`] of its source.
    pub names_key: Vec<u8>,
    pub(super) policy: Policy,
    /// Whether the operator has asked for keys to be overwritten or discarded.
    destroys: bool,
    consent: Option<Consent>,
    pub(super) accepts_eviction: bool,
}

impl Writer {
    pub(super) fn new(job: &JobRecord, work: &Work, part: usize) -> Self {
        let (id, key) = (job.id, |name: String| [INTERNAL_PREFIX, name.as_bytes()].concat());
        let (policy, destroys) = match work {
            Work::Import(import) => (Policy::Import, import.replace),
            Work::Export(_) => (Policy::Export, false),
            Work::Strays { discard } => (Policy::Deliver, *discard),
            _ if job.parts[part].strays == Strays::Absent => (Policy::Overwrite, false),
            _ => (Policy::Track, false),
        };
        Self {
            field_prefix: duplicate_count::field_prefix(id),
            field: format!("{}writer:{part}", duplicate_count::field_prefix(id)),
            token: crate::util::random_id(),
            staging_key: key(format!("staging:{id}:{part}")),
            names_key: key(match policy {
                Policy::Import => format!("imported:{id}"),
                _ => format!("copied:{id}:{part}"),
            }),
            policy,
            destroys,
            consent: job.consent.clone(),
            accepts_eviction: job.accepts_eviction,
        }
    }

    pub(super) fn token_for(&self, database: u8) -> String {
        format!("{}:{database}", self.token)
    }

    /// How many keys the group may lose over the whole job. The server that the plan named may be a replica now.
    pub(super) fn allowance(&self, group: &Group) -> u64 {
        match &self.consent {
            _ if !self.destroys => 0,
            Some(consent) => group.servers().map(|server| consent.keys_on(server)).sum(),
            None => u64::MAX,
        }
    }

    /// Why the job stops at a `key` on `server` that it may not touch, and the remedy.
    pub(super) fn conflict(&self, server: &str, key: &str) -> String {
        match (self.policy, self.destroys) {
            (Policy::Import, false) => format!(
                "the key {key:?} exists already on {server}: delete it, or cancel and import with --replace"
            ),
            (Policy::Import, true) => format!(
                "the key {key:?} exists already on {server}, and overwriting it would lose more than the plan \
                 stated: rename or delete it, and resume"
            ),
            (Policy::Export, _) => {
                format!("something else has made the key {key:?} on {server}: delete it there, and resume")
            }
            (Policy::Deliver, _) => format!(
                "deleting the key {key:?} from {server} would lose more than the plan stated: cancel the job, \
                 and run `slotway fix --discard` for a new plan"
            ),
            (Policy::Track | Policy::Overwrite, _) => format!(
                "the key {key:?} is on two groups, and moving it to {server} would overwrite one. Cancel the \
                 job, and {NAME_TAKEN_REMEDY}"
            ),
        }
    }
}

/// What to do about a stray whose name is in use on another group.
pub(super) const NAME_TAKEN_REMEDY: &str =
    "rename one of the two, or delete the strays with `slotway fix --discard`";

/// What comes before a name in [`Writer::names_key`]. Two groups may have keys of the same name, and a copy from
/// one must not pass for a copy from the other.
pub(super) fn tag(source: &Group) -> String {
    format!("{}:", source.id)
}

/// The name in a tagged entry.
pub(super) fn untagged(entry: &[u8]) -> &[u8] {
    entry.splitn(2, |byte| *byte == b':').last().unwrap_or(entry)
}
