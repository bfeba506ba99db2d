//! Holds commands back during CLIENT PAUSE, a failover or a shutdown.

use super::Server;
use crate::client::ClientKey;

#[derive(Clone, Copy)]
struct Requested {
    until_ms: i64,
    holds_reads: bool,
}

#[derive(Default)]
pub(crate) struct Pause {
    requested: Option<Requested>,
    /// Oldest first, which is the order in which they resume.
    postponed: Vec<ClientKey>,
}

impl Pause {
    /// A pause on top of another lasts as long, and holds as much, as either.
    pub fn extend(&mut self, until_ms: i64, holds_reads: bool) {
        let before = self.requested.unwrap_or(Requested { until_ms, holds_reads });
        self.requested = Some(Requested {
            until_ms: until_ms.max(before.until_ms),
            holds_reads: holds_reads || before.holds_reads,
        });
    }

    pub fn postponed_count(&self) -> usize {
        self.postponed.len()
    }

    pub(super) fn forget(&mut self, key: ClientKey) {
        self.postponed.retain(|&postponed| postponed != key);
    }
}

impl Server {
    /// While this holds the data stands still: nothing expires, is evicted or is sent to replicas.
    #[inline]
    pub fn writes_are_paused(&self) -> bool {
        self.pause.requested.is_some() || self.shutdown.is_waiting() || self.replication.failover.is_some()
    }

    #[inline]
    pub(super) fn pause_holds(&self, may_propagate: bool) -> bool {
        self.writes_are_paused()
            && (may_propagate || self.pause.requested.is_some_and(|pause| pause.holds_reads))
    }

    pub(super) fn postpone(&mut self, key: ClientKey) {
        self.clients[key].scheduling.postponed = true;
        self.pause.postponed.push(key);
    }

    pub fn end_requested_pause(&mut self) {
        self.pause.requested = None;
        self.retry_postponed();
    }

    pub(super) fn end_pause_if_due(&mut self) {
        if self.pause.requested.is_some_and(|pause| pause.until_ms <= self.clock.now_ms) {
            self.pause.requested = None;
        }
    }

    /// Presents every postponed request again. Those that still cannot run are postponed anew.
    pub fn retry_postponed(&mut self) {
        for key in std::mem::take(&mut self.pause.postponed) {
            self.clients[key].scheduling.postponed = false;
            self.schedule_run(key);
        }
    }
}
