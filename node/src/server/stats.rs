//! The counters behind INFO.

use std::collections::{BTreeMap, VecDeque};

use slotway_protocol::command::{Command, CommandId};

use crate::context::Origin;
use crate::error::Error;
use crate::memory;

/// Scripts can invent error codes, so only this many are told apart.
const ERROR_CODES_MAX: usize = 128;
/// Rates are taken over this many ticks.
const RATE_SAMPLES: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct CommandStats {
    pub calls: u64,
    pub total_us: u64,
    pub rejected: u64,
    pub failed: u64,
    /// Entry `n` counts calls that took up to 2^n microseconds and more than half that.
    pub histogram: [u64; 24],
}

pub(crate) struct PerCommand(Vec<CommandStats>);

impl Default for PerCommand {
    fn default() -> Self {
        Self(vec![CommandStats::default(); CommandId::COUNT])
    }
}

impl std::ops::Deref for PerCommand {
    type Target = [CommandStats];

    fn deref(&self) -> &[CommandStats] {
        &self.0
    }
}

impl std::ops::DerefMut for PerCommand {
    fn deref_mut(&mut self) -> &mut [CommandStats] {
        &mut self.0
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    at_ms: u64,
    pub commands: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Stats {
    pub commands: PerCommand,
    pub commands_processed: u64,
    pub errors: BTreeMap<Vec<u8>, u64>,
    pub error_replies: u64,
    /// Errors from commands that our primary sent.
    pub unexpected_errors: u64,
    pub connections_received: u64,
    pub rejected_connections: u64,
    pub http_requests: u64,
    pub query_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    pub loop_cycles: u64,
    pub reads: u64,
    pub writes: u64,
    /// Replication included.
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub keyspace_hits: u64,
    pub keyspace_misses: u64,
    pub expired_keys: u64,
    pub expire_cycle_us: u64,
    pub evicted_keys: u64,
    pub evicted_clients: u64,
    pub forks: u64,
    pub latest_fork_us: u64,
    /// Indexed by [`crate::acl::Refused`].
    pub acl_denials: [u64; 4],
    pub peak_memory_bytes: usize,
    pub startup_memory_bytes: usize,
    samples: VecDeque<Sample>,
}

impl Stats {
    /// A command that blocks counts as one call, however often it is tried again.
    #[inline]
    pub fn count_call(&mut self, command: &Command, elapsed_us: u64, origin: Origin, failed: bool) {
        let stats = &mut self.commands[command.id as usize];
        stats.total_us += elapsed_us;
        stats.failed += u64::from(failed);
        if origin != Origin::Retry {
            stats.calls += 1;
            let bucket = u64::BITS - elapsed_us.saturating_sub(1).leading_zeros();
            stats.histogram[(bucket as usize).min(stats.histogram.len() - 1)] += 1;
            self.commands_processed += 1;
        }
    }

    pub fn count_error(&mut self, error: &Error) {
        self.error_replies += 1;
        if let Some(count) = self.errors.get_mut(error.code()) {
            *count += 1;
        } else if self.errors.len() < ERROR_CODES_MAX && error.code().len() <= 32 {
            self.errors.insert(error.code().to_vec(), 1);
        }
    }

    pub fn sample(&mut self, at_ms: u64) {
        self.peak_memory_bytes = self.peak_memory_bytes.max(memory::used_bytes());
        if self.samples.len() == RATE_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample {
            at_ms,
            commands: self.commands_processed,
            input_bytes: self.input_bytes,
            output_bytes: self.output_bytes,
            replication_input_bytes: self.replication_input_bytes,
            replication_output_bytes: self.replication_output_bytes,
        });
    }

    /// The recent rate of one of the sampled counters.
    pub fn per_second(&self, counter: fn(&Sample) -> u64) -> u64 {
        let (Some(first), Some(last)) = (self.samples.front(), self.samples.back()) else { return 0 };
        ((counter(last) - counter(first)) * 1000).checked_div(last.at_ms - first.at_ms).unwrap_or(0)
    }

    pub fn reset(&mut self) {
        *self = Self { startup_memory_bytes: self.startup_memory_bytes, ..Self::default() };
    }
}
