//! A planned failover, up to the promotion and after it.
//!
//! Writes are stopped at the proxies rather than by CLIENT PAUSE, which would lapse with a dashboard that
//! crashed and let writes reach a primary that is no longer the one.

use std::time::{Duration, Instant};

use super::machine::{DrainStatus, Turn};
use super::{Phase, Role};
use crate::events::Kind;

/// How long the replica is given to get close. Clients notice nothing of this wait.
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(10);
/// The replica is close when it reaches an offset within this time of the primary's reaching it.
const CLOSE_ENOUGH: Duration = Duration::from_millis(100);
/// How long clients wait for the replica to get the last writes, and again for it to be found.
const FREEZE_PATIENCE: Duration = Duration::from_secs(1);

impl Turn<'_> {
    pub(super) fn catch_up(&mut self, to: &str) {
        if self.phase_age() > CATCH_UP_PATIENCE {
            return self.roll_back(format!("{to} did not catch up within {} s", CATCH_UP_PATIENCE.as_secs()));
        }
        if self.has_reached_goal(to, self.machine.phase_since) {
            // A replica that needed long is chased with a new goal, since the primary has moved on meanwhile.
            let (_, set_at) = self.machine.goal.take().expect("it was reached");
            if self.view.now - set_at <= CLOSE_ENOUGH {
                self.record.phase = Phase::Draining { to: to.to_owned() };
            }
        }
    }

    pub(super) fn drain(&mut self, to: &str) {
        let quiet_since = match &self.view.drain {
            DrainStatus::Pending => return,
            DrainStatus::Failed(cause) => return self.roll_back(cause.clone()),
            DrainStatus::QuietSince(since) => self.machine.phase_since.max(*since),
        };
        if self.has_reached_goal(to, quiet_since) {
            let run_id = self.view.probe_results[to].run_id.clone();
            self.record.phase = Phase::Promoting { to: to.to_owned(), run_id, planned: true };
            self.announce(Kind::SelectedReplica, to, "it has every write");
        } else if self.view.now - quiet_since > FREEZE_PATIENCE {
            self.roll_back(format!(
                "{to} did not get the last writes within {} s",
                FREEZE_PATIENCE.as_secs()
            ));
        }
    }

    /// Whether `to` has all that the primary had when it was first asked after `since`.
    fn has_reached_goal(&mut self, to: &str, since: Instant) -> bool {
        let is_cleared = |seen: &&_| self.record.clears(seen);
        if let Some(primary) = self.ready(&self.group.primary).filter(is_cleared)
            && primary.asked_at > since
        {
            self.machine.goal.get_or_insert((primary.offset, self.view.now));
        }
        let replica = self.fresh(to).filter(|seen| self.record.member(to, seen).is_some());
        let position = replica.and_then(|seen| seen.position(&self.record.history));
        self.machine.goal.is_some_and(|(offset, _)| position >= Some(offset))
    }

    pub(super) fn settle(&mut self) {
        let takes_writes = self.fresh(&self.group.primary).is_some_and(|primary| {
            primary.role == Role::Primary
                && primary.replicas_in_touch >= self.group.min_replicas_to_write.into()
        });
        let is_found = takes_writes && self.view.live_proxies_follow;
        if is_found || self.phase_age() > FREEZE_PATIENCE {
            self.end_failover();
        }
    }

    /// No proxy has been told of another primary. If the old one was parked, clients wait until it leads again.
    pub(super) fn roll_back(&mut self, cause: String) {
        self.announce_group(Kind::ReplicaTimedOut, format!("the planned failover was rolled back: {cause}"));
        let was_parked = matches!(self.record.phase, Phase::Promoting { .. });
        self.record.phase = if was_parked { Phase::Settling } else { Phase::Serving };
        self.record.rollback_cause = Some(cause);
    }
}
