//! FAILOVER: hold writes, let a replica catch up, and ask it to take over as we become its replica.

use tracing::{info, warn};

use super::Replica;
use crate::config::HostAndPort;
use crate::server::Server;

pub(crate) struct Failover {
    /// `None` takes the first replica to catch up.
    pub target: Option<HostAndPort>,
    pub deadline_ms: Option<i64>,
    /// At the deadline, go ahead rather than give up.
    pub is_forced: bool,
}

impl Server {
    pub fn replica_address(&self, replica: &Replica) -> HostAndPort {
        let client = &self.clients[replica.key];
        HostAndPort { host: client.announced_host().to_owned(), port: client.announcement.port }
    }

    pub fn failover_state(&self) -> &'static str {
        match (&self.replication.failover, self.is_replica()) {
            (None, _) => "no-failover",
            (Some(_), false) => "waiting-for-sync",
            (Some(_), true) => "failover-in-progress",
        }
    }

    pub(super) fn advance_failover(&mut self) {
        let Some(failover) = self.replication.failover.as_ref().filter(|_| !self.is_replica()) else {
            return;
        };
        let caught_up = self
            .replicas()
            .filter(|it| it.is_online() && it.acknowledged_offset == Some(self.replication.offset));
        let is_wanted = |address: &HostAndPort| {
            address.port != 0 && failover.target.as_ref().is_none_or(|it| it == address)
        };
        let is_late = failover.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= self.clock.now_ms);
        let forced = failover.target.clone().filter(|_| is_late && failover.is_forced);
        let chosen = caught_up.map(|replica| self.replica_address(replica)).find(is_wanted);
        if let Some(target) = chosen.or(forced) {
            info!("failing over to {target}");
            self.follow(target);
        } else if is_late {
            self.abort_failover("no replica caught up in time");
        }
    }

    /// Stays, or becomes again, the primary.
    pub fn abort_failover(&mut self, reason: &str) {
        warn!("the failover is abandoned: {reason}");
        self.become_primary();
        self.end_failover();
    }

    pub(super) fn end_failover(&mut self) {
        if self.replication.failover.take().is_some() {
            self.retry_postponed();
        }
    }
}
