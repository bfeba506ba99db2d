//! The commands across groups that took long. A server's slow log has only their parts.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use slotway_protocol::{Request, Value};
use slotway_topology::Blob;
use slotway_topology::api::SlowCommand;

// These are Redis's.
pub(super) const DEFAULT_THRESHOLD_US: i64 = 10_000;
const MAX_ENTRIES: usize = 128;
const MAX_ARGUMENTS: usize = 31;
const MAX_ARGUMENT_BYTES: usize = 128;

#[derive(Clone, Serialize, Deserialize)]
pub struct SlowEntry {
    pub id: u64,
    pub unix_seconds: u64,
    pub elapsed_us: u64,
    pub arguments: Vec<Blob>,
    pub client_address: String,
    pub client_name: String,
}

impl SlowEntry {
    /// The request, shortened as Redis does it, and a `remark` in brackets.
    pub fn arguments(request: Request<'_>, remark: &str) -> Vec<Blob> {
        let shorten = |argument: &[u8]| match argument.split_at_checked(MAX_ARGUMENT_BYTES) {
            Some((start, rest @ [_, ..])) => {
                Blob([start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat())
            }
            _ => Blob(argument.to_vec()),
        };
        let more = request.len().saturating_sub(MAX_ARGUMENTS);
        let more = (more > 0).then(|| format!("... ({more} more arguments)"));
        let remarks = more.into_iter().chain([format!("({remark})")]).map(|text| Blob(text.into()));
        request.args().take(MAX_ARGUMENTS).map(shorten).chain(remarks).collect()
    }

    /// For the dashboard, which knows the proxy's address.
    pub fn into_command(self) -> SlowCommand {
        SlowCommand {
            id: self.id,
            time_unix_ms: self.unix_seconds * 1000,
            duration_us: self.elapsed_us,
            arguments: self.arguments,
            group: String::new(),
            server: String::new(),
            client_address: self.client_address,
            client_name: Blob::shortened(self.client_name.as_bytes(), MAX_ARGUMENT_BYTES),
            internal: false,
        }
    }

    /// As an element of SLOWLOG GET's reply.
    pub fn into_value(self) -> Value {
        let numbers =
            [self.id, self.unix_seconds, self.elapsed_us].map(|number| Value::Integer(number as i64));
        let arguments = Value::Array(self.arguments.into_iter().map(|it| Value::bulk(it.0)).collect());
        let rest = [arguments, Value::bulk(self.client_address), Value::bulk(self.client_name)];
        Value::Array(numbers.into_iter().chain(rest).collect())
    }
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    entries: Mutex<VecDeque<SlowEntry>>,
}

impl SlowLog {
    pub fn add(&self, entry: SlowEntry) {
        let mut entries = self.lock();
        entries.truncate(MAX_ENTRIES - 1);
        entries.push_front(entry);
    }

    pub fn entries(&self) -> Vec<SlowEntry> {
        self.lock().iter().cloned().collect()
    }

    pub fn reset(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<SlowEntry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
