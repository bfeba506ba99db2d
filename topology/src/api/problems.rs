//! The one list of what is wrong. `status`, `check`, events, metrics and alerts are all made from it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Fault;

/// `GET` answers a list of [`Problem`], the most severe first. It asks no server.
pub const PROBLEMS_ROUTE: &str = "/api/v1/problems";

/// Something that is wrong, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    /// For programs, such as `quarantine`. The manual lists them, and later releases may add more.
    pub kind: String,
    pub severity: Severity,
    /// The group that is affected, if it is only one.
    pub group: Option<String>,
    /// The server or proxy that it is about, if any.
    pub address: Option<String>,
    /// Which requests fail because of it.
    pub stops: Stops,
    /// What it means for applications and their data.
    pub effect: String,
    pub cause: String,
    pub next_step: String,
    /// The section of the manual that deals with it, such as `runbooks.md#a-group-is-down`.
    pub runbook: String,
    /// When the leading dashboard first saw it.
    pub since_unix_ms: u64,
}

/// Which requests a problem makes fail or wait: those of its group if it has one, and otherwise those of the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Stops {
    Nothing,
    /// It keeps the dashboard from knowing.
    Unknown,
    SomeWrites,
    SomeRequests,
    Writes,
    ReadsAndWrites,
}

/// Whether applications can read and write right now. It follows from the problems alone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Availability {
    pub reads: Served,
    pub writes: Served,
    /// The same as a sentence.
    pub summary: String,
}

/// How many of some requests are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Served {
    All,
    Some,
    None,
    Unknown,
}

/// How much a problem matters, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Requests fail, or nothing would fail over.
    Critical,
    /// Somebody has to act.
    Error,
    /// It is worth knowing, and may be on purpose. `check` passes.
    Warning,
}

impl Severity {
    /// The word that JSON uses.
    pub fn name(self) -> &'static str {
        match self {
            Self::Critical => "critical",
            Self::Error => "error",
            Self::Warning => "warning",
        }
    }
}

impl Problem {
    /// The cause, and then the next step.
    pub fn message(&self) -> String {
        format!("{}. {}", self.cause, self.next_step)
    }

    /// What `check` fails for, unless this is only a warning.
    pub fn fault(&self) -> Option<Fault> {
        (self.severity != Severity::Warning)
            .then(|| Fault { kind: self.kind.clone(), message: self.message() })
    }
}

/// An answer, with the list of problems.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}WithProblems")]
pub struct WithProblems<T> {
    #[serde(flatten)]
    pub answer: T,
    /// Missing only from the answers of Slotway 0.1.0.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// Missing from the same.
    #[serde(default)]
    pub availability: Option<Availability>,
}
