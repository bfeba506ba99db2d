//! What the clients asked and were told, and what was there at the end.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

/// The time since the run began. Every client and the watcher read the same clock.
pub type Time = Duration;

/// A token is written once, to one key, so wherever it turns up it names the operation that wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Answered with the counter's new value.
    Increment,
    ReadCounter,
    Write(String),
    ReadRegister,
    /// Adds to a list that nothing is taken from, and is answered with its new length.
    Append(String),
    Push(String),
    Pop {
        blocks: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Number(i64),
    Text(String),
    Null,
    /// An error that says that the command had no effect. It must never have one.
    Refused(String),
    /// The command may take effect once, at any later time, and a failover may undo it again.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Operation {
    pub client: usize,
    /// Counts a client's operations in the order of sending.
    pub serial: u64,
    pub key: String,
    pub action: Action,
    pub time: Range<Time>,
    pub outcome: Outcome,
}

impl Operation {
    pub fn is_acknowledged(&self) -> bool {
        !matches!(self.outcome, Outcome::Refused(_) | Outcome::Unknown)
    }

    pub fn is_refused(&self) -> bool {
        matches!(self.outcome, Outcome::Refused(_))
    }

    pub fn token(&self) -> Option<&str> {
        match &self.action {
            Action::Write(token) | Action::Append(token) | Action::Push(token) => Some(token),
            _ => None,
        }
    }
}

/// One thing that a [`Transaction`] does to a list.
#[derive(Clone, Debug)]
pub enum Access {
    Append(String),
    /// The whole list. It is empty unless the transaction was acknowledged.
    Read(Vec<String>),
}

/// Appends and reads that are to take effect at one moment.
#[derive(Clone, Debug)]
pub struct Transaction {
    /// Each with its key.
    pub accesses: Vec<(String, Access)>,
    pub time: Range<Time>,
    /// [`Outcome::Null`] if it was acknowledged.
    pub outcome: Outcome,
}

impl Transaction {
    /// Each key with the token that is appended to it.
    pub fn appends(&self) -> impl Iterator<Item = (&str, &str)> {
        self.accesses.iter().filter_map(|(key, access)| match access {
            Access::Append(token) => Some((key.as_str(), token.as_str())),
            Access::Read(_) => None,
        })
    }
}

/// A time in which a key's primary was being replaced.
#[derive(Clone, Debug)]
pub struct Upheaval {
    pub key: String,
    pub time: Range<Time>,
    /// After a failover that was not planned, the time lasts until the old primary is a replica.
    pub is_planned: bool,
}

#[derive(Default)]
pub struct History {
    /// The last ones read every counter and register, once the cluster has healed.
    pub operations: Vec<Operation>,
    /// No operation uses their keys.
    pub transactions: Vec<Transaction>,
    /// When those last reads began.
    pub healed_at: Time,
    /// The elements of each list at the end.
    pub lists: BTreeMap<String, Vec<String>>,
    /// Lists that transactions only ever appended to together.
    pub twins: Vec<[String; 2]>,
    /// Lists whose elements were pushed to the first, and moved to the second with LMOVE.
    pub conveyors: Vec<[String; 2]>,
    pub upheavals: Vec<Upheaval>,
}

impl History {
    /// The upheavals of its key that `operation` overlaps.
    pub fn upheavals_of<'a>(&'a self, operation: &'a Operation) -> impl Iterator<Item = &'a Upheaval> {
        self.upheavals_during(&operation.key, &operation.time)
    }

    pub fn upheavals_during<'a>(
        &'a self,
        key: &'a str,
        time: &'a Range<Time>,
    ) -> impl Iterator<Item = &'a Upheaval> {
        self.upheavals
            .iter()
            .filter(move |it| it.time.start <= time.end && time.start <= it.time.end && it.key == key)
    }
}
