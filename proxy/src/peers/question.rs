//! What one proxy can ask another, as JSON. An answer is a `Result` whose error is a text.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use slotway_topology::api::ClientFilter;

use super::extra_subscribers::Counts;
use crate::base::fault::Fault;
use crate::client::Stale;

/// Proxies of different releases run side by side, so a question never changes: a new one is added instead.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// These of the asker's counts of subscribers have changed.
    CountsChanged(Counts),
    AllCounts,
    ListClients(ClientFilter),
    KillClients(ClientFilter),
    Unblock {
        client: u64,
        with_error: bool,
    },
    /// The answer is `None` unless the client is there, as it is to `Unblock`.
    Invalidate {
        client: u64,
        stale: Vec<Stale>,
    },
    /// The answer is the script's text, if it is known.
    FindScript {
        sha1: String,
    },
    /// The answer is `None` unless one is running, and then whether it could be killed.
    KillScript {
        is_function: bool,
    },
    FunctionsChanged,
    ReadSlowLog,
    ResetSlowLog,
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).expect("a message is plain data")
}

pub fn decode<A: DeserializeOwned>(answer: &[u8]) -> Result<A, Fault> {
    let answer = serde_json::from_slice(answer).unwrap_or_else(|error| Err(error.to_string()));
    answer.map_err(|cause: String| Fault::new(format!("ERR another proxy could not answer: {cause}")))
}
