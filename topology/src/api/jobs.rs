//! The part of the API that moves data.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::plan::Move;
use crate::{Rule, Scope, SlotSet};

/// `GET` answers a list of [`Job`], oldest first. `POST` takes [`JobRequest`] in [`super::Agreed`], and answers
/// [`JobStart`] in [`super::WithLosses`].
pub const JOBS_ROUTE: &str = "/api/v1/jobs";
/// `GET` takes [`JobQuery`] and `PATCH` takes [`JobChange`]. Both answer the [`Job`].
pub const JOB_ROUTE: &str = "/api/v1/jobs/{id}";

/// `POST` takes [`ExportRequest`], and answers [`JobStart`].
pub const EXPORTS_ROUTE: &str = "/api/v1/exports";

/// [`JOB_ROUTE`] for one job.
pub fn job_path(id: u64) -> String {
    JOB_ROUTE.replace("{id}", &id.to_string())
}

/// Asks for a plan and, unless it is a dry run, for a job that carries it out.
///
/// It has no `Debug`, since an import's URL may hold a password.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct JobRequest {
    pub task: Task,
    #[serde(default)]
    pub dry_run: bool,
    /// The moves that a dry run showed. They are carried out in place of a fresh plan, if they still can be.
    #[serde(default)]
    pub agreed_moves: Option<Vec<Move>>,
    #[serde(default)]
    pub rate_limit: RateLimit,
}

/// Asks for a job that copies the cluster to one Redis, and follows changes until it is told to finish.
///
/// It has no `Debug`, since the URL may hold a password.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExportRequest {
    /// `redis[s]://[[user]:password@]host[:port]`, of a server without keys.
    pub url: String,
    #[serde(default)]
    pub dry_run: bool,
    #[serde(default)]
    pub rate_limit: RateLimit,
}

/// What a job is to achieve.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Task {
    /// Gives these slots to a group.
    MoveSlots { slots: SlotSet, to: String },
    /// Gives so many slots to a group, from the groups named or else from all others.
    MoveCount {
        count: usize,
        #[serde(default)]
        from: Vec<String>,
        to: String,
    },
    /// Brings the groups to their weighted shares.
    Rebalance {
        #[serde(default)]
        by: Measure,
        /// Nothing moves while every group is this close to its share. The default is 2.
        #[serde(default)]
        threshold_percent: Option<f64>,
    },
    /// Sets a group's weight to 0 and gives its slots to the others.
    Drain { group: String },
    /// Adds a colocation rule.
    AddRule { scope: Scope },
    /// Removes a colocation rule.
    RemoveRule { scope: Scope },
    /// Copies the keys of a Redis that is not part of the cluster.
    Import {
        /// `redis://[[user]:password@]host[:port][/database]`.
        url: String,
        /// Overwrite keys that exist already, instead of stopping.
        #[serde(default)]
        replace: bool,
        /// Copy once, instead of following the source's changes until told to finish.
        #[serde(default)]
        once: bool,
    },
    /// Takes keys that are on the wrong group to their owners. Where the name is taken, both stay.
    Strays {
        /// Delete them instead.
        #[serde(default)]
        discard: bool,
    },
}

/// What a rebalance evens out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    #[default]
    Slots,
    Memory,
}

/// How fast a job may copy. Zero is no limit. A cut-over is never slowed, since clients wait for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RateLimit {
    pub keys_per_second: u64,
    pub bytes_per_second: u64,
}

/// A plan and its job.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct JobStart {
    pub plan: Plan,
    /// `None` after a dry run, and if there is nothing to do.
    pub job: Option<Job>,
}

/// What a job would move.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Plan {
    pub transfers: Vec<Transfer>,
    /// The colocation rule that is added or removed.
    pub rule: Option<Rule>,
    /// Whether keys and bytes were worked out from a sample.
    pub estimated: bool,
}

/// What goes from one place to one group.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Transfer {
    /// A group, or the address of a server that is imported.
    pub from: String,
    /// A group, or the address of an export's target.
    pub to: String,
    /// The slots that change owner. There are none if keys change slot, or are imported.
    pub slots: SlotSet,
    pub keys: u64,
    /// The memory that the keys take on the source.
    pub bytes: u64,
}

/// Goes with a [`JobRequest`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct StartQuery {
    /// The slot of the rule that is added. Rules with the same slot keep all their keys together.
    pub slot: Option<u16>,
    /// Lets the targets of a move of slots evict keys, their own or those that arrive, if their policy is to.
    pub accept_eviction: bool,
}

/// Asks for a job.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct JobQuery {
    /// Wait this long, up to ten seconds, for the job's state to change.
    pub wait_ms: u64,
}

/// Steers a job.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct JobChange {
    pub action: Option<JobAction>,
    /// With `cancel`, pass over servers that cannot be cleaned. With `finish`, do not compare.
    pub force: bool,
    pub keys_per_second: Option<u64>,
    pub bytes_per_second: Option<u64>,
}

/// What an operator can tell a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum JobAction {
    Pause,
    /// Carries on with a job that is paused or has stopped.
    Resume,
    /// Throws away what has not been cut over.
    Cancel,
    /// Ends an import or an export, once both sides are found to be the same.
    Finish,
}

/// A job, and how far it has come.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Job {
    pub id: u64,
    /// Such as `rebalance` or `drain g2`.
    pub title: String,
    pub state: JobState,
    /// Why the job has stopped or is trying again, or what else there is to know.
    pub note: Option<String>,
    pub rate_limit: RateLimit,
    pub started_unix_ms: u64,
    pub ended_unix_ms: Option<u64>,
    /// Those with different sources run in parallel.
    pub parts: Vec<JobPart>,
}

/// Whether a job is at work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Running,
    Paused,
    /// It cannot go on until the cause in [`Job::note`] is removed and it is resumed.
    Stopped,
    /// An import or an export that is comparing both sides.
    Finishing,
    Cancelling,
    Done,
    Cancelled,
}

impl JobState {
    /// The word that JSON uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Paused => "paused",
            Self::Stopped => "stopped",
            Self::Finishing => "finishing",
            Self::Cancelling => "cancelling",
            Self::Done => "done",
            Self::Cancelled => "cancelled",
        }
    }

    /// Whether the job will never do anything again.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Done | Self::Cancelled)
    }
}

/// A share of a job's work that has its own steps.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct JobPart {
    /// A group, `all groups`, or the server that is imported.
    pub source: String,
    /// `prepare`, `copy`, `catch_up`, `cut_over`, `hand_over`, `follow`, `compare`, `clean`, `done` or `stopped`.
    pub step: String,
    /// Both are 0 unless the job moves slots.
    pub slots_moved: usize,
    pub slots_total: usize,
    #[serde(flatten)]
    pub progress: Progress,
}

/// What a part has copied. The totals are the plan's, and may be estimates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Progress {
    pub keys_copied: u64,
    pub keys_total: u64,
    pub bytes_copied: u64,
    pub bytes_total: u64,
    /// Keys that have changed since they were copied.
    pub lag_keys: u64,
    /// How old the oldest change is that has not been copied.
    pub lag_ms: u64,
}
