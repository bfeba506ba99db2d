//! Stands in for the fence that an unreachable primary cannot be given.
//!
//! A failover begins by detaching the replicas from the old primary. So a proxy that has lost the dashboard, and sees
//! a primary lose a replica, holds its writes until the replicas have shown that none of them is taking over.

use std::time::{Duration, Instant};

use slotway_topology::Group;

/// Covers the dashboard's noticing, a little after the proxy, that a replica is gone.
const LOSS_MARGIN: Duration = Duration::from_secs(2);
/// How long the replicas' answers count. One that was out of sight for longer may have led meanwhile.
const ANSWER_LIFETIME: Duration = Duration::from_secs(1);

/// What came of asking a replica about its role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaAnswer {
    /// It is set to replicate the primary that the proxy knows.
    Follows,
    /// Nothing listens there, or it lacks the proxy's users as it does after a restart. A promoted one has them.
    Absent,
    /// It is a primary, or has been detached.
    TakingOver,
    Silent,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Trust {
    /// The dashboard answers, or the primary has its replicas.
    #[default]
    Full,
    /// The replicas have been asked since then, and have not all answered.
    Unproven(Instant),
    /// No replica was taking over when they were asked then.
    Proven(Instant),
    /// One may have led. Its absence proves nothing now, since it may have died as the primary.
    Lost,
}

/// Watches one primary for one proxy.
#[derive(Clone, Debug, Default)]
pub struct WriteGuard {
    /// How many listed replicas the primary has, and how many it had.
    in_touch: usize,
    expected: usize,
    /// When it last lost one, while it has fewer than expected.
    lost_at: Option<Instant>,
    trust: Trust,
}

impl WriteGuard {
    /// Must be called several times a second. `in_touch` is how many replicas the primary has, if it has said.
    pub fn review(
        &mut self,
        group: &Group,
        in_touch: Option<usize>,
        has_dashboard: bool,
        down_after: Duration,
        now: Instant,
    ) {
        let (before, listed) = (self.in_touch, group.replicas.len());
        self.in_touch = in_touch.unwrap_or(before).min(listed);
        self.expected = self.expected.clamp(self.in_touch, listed);
        let lost_at = if self.in_touch < before { Some(now) } else { self.lost_at };
        self.lost_at = lost_at.filter(|_| self.in_touch < self.expected);
        // A replica that a dashboard has seen to be gone for long enough is no longer promoted.
        let is_ruled_out = |at: &mut Instant| now - *at > Group::max_disconnection(down_after) + LOSS_MARGIN;
        if has_dashboard && self.lost_at.take_if(is_ruled_out).is_some() {
            self.expected = self.in_touch;
        }
        self.trust = match self.trust {
            _ if has_dashboard || self.lost_at.is_none() => Trust::Full,
            Trust::Full => Trust::Unproven(now),
            Trust::Unproven(since) | Trust::Proven(since) if now - since > ANSWER_LIFETIME => Trust::Lost,
            trust => trust,
        };
    }

    /// Whether the primary has to be asked about its replicas several times a second. With all of them in touch and a
    /// dashboard that answers, a loss can be found later: it is then taken to have just happened, which is safe.
    pub fn needs_close_watch(&self, group: &Group, has_dashboard: bool) -> bool {
        !group.replicas.is_empty() && (!has_dashboard || self.in_touch < group.replicas.len())
    }

    /// Whether every listed replica should be asked, again and again.
    pub fn wants_answers(&self) -> bool {
        self.trust != Trust::Full
    }

    /// Takes the answers of every listed replica, which were asked at `asked_at`.
    pub fn answered(&mut self, answers: &[ReplicaAnswer], asked_at: Instant) {
        self.trust = match self.trust {
            Trust::Full => Trust::Full,
            Trust::Unproven(since) if asked_at < since => self.trust,
            _ if answers.contains(&ReplicaAnswer::TakingOver) => Trust::Lost,
            Trust::Proven(since) if answers.contains(&ReplicaAnswer::Silent) => Trust::Unproven(since),
            trust if answers.contains(&ReplicaAnswer::Silent) => trust,
            Trust::Lost if answers.contains(&ReplicaAnswer::Absent) => Trust::Lost,
            _ => Trust::Proven(asked_at),
        };
    }

    pub fn holds_writes(&self) -> bool {
        matches!(self.trust, Trust::Unproven(_) | Trust::Lost)
    }

    /// Whether the writes will wait for more than the replicas' next answers.
    pub fn has_lost_trust(&self) -> bool {
        self.trust == Trust::Lost
    }
}

#[cfg(test)]
mod tests {
    use ReplicaAnswer::{Absent, Follows, Silent, TakingOver};

    use super::*;

    const DOWN_AFTER: Duration = Duration::from_secs(1);

    fn group(listed: usize) -> Group {
        Group { replicas: vec![String::new(); listed], ..Group::new(1, "g".into(), "host:1".into()) }
    }

    /// The guard after each of these, with no dashboard: how many replicas are in touch, and how many are listed.
    fn after(probes: &[(Option<usize>, usize)], now: Instant) -> WriteGuard {
        let mut guard = WriteGuard::default();
        for &(in_touch, listed) in probes {
            guard.review(&group(listed), in_touch, false, DOWN_AFTER, now);
        }
        guard
    }

    #[test]
    fn only_the_loss_of_a_listed_replica_counts() {
        let has_loss = |probes: &[_]| after(probes, Instant::now()).holds_writes();
        assert!(has_loss(&[(Some(2), 2), (Some(1), 2), (None, 2)]));
        assert!(!has_loss(&[(Some(2), 2), (Some(1), 2), (Some(2), 2)]), "it came back");
        assert!(!has_loss(&[(Some(1), 2), (None, 2), (Some(1), 2)]), "it was never there");
        assert!(!has_loss(&[(Some(2), 2), (Some(1), 2), (Some(1), 1)]), "it was removed");
        assert!(!has_loss(&[(Some(2), 1), (Some(1), 1)]), "it was not listed");
    }

    #[test]
    fn a_loss_that_a_dashboard_has_known_for_long_is_forgotten() {
        for (known_seconds, holds_writes) in [(12, true), (13, false)] {
            let start = Instant::now();
            let (mut guard, later) =
                (after(&[(Some(1), 1), (Some(0), 1)], start), start + Duration::from_secs(known_seconds));
            guard.review(&group(1), Some(0), true, DOWN_AFTER, later);
            assert!(!guard.holds_writes());
            guard.review(&group(1), Some(0), false, DOWN_AFTER, later);
            assert_eq!(guard.holds_writes(), holds_writes);
        }
    }

    #[test]
    fn writes_go_on_while_no_replica_can_have_taken_over() {
        // One answer every 400 ms.
        let holds_after = |answers: &[ReplicaAnswer]| {
            let mut now = Instant::now();
            let mut guard = after(&[(Some(1), 1), (Some(0), 1)], now);
            for &answer in answers {
                guard.answered(&[answer], now);
                now += Duration::from_millis(400);
                guard.review(&group(1), Some(0), false, DOWN_AFTER, now);
            }
            guard.holds_writes()
        };
        assert!(!holds_after(&[Absent; 9]) && !holds_after(&[Follows]));
        assert!(!holds_after(&[Absent, Silent, Absent]), "it was out of sight for a moment");
        assert!(holds_after(&[Absent, Silent]) && holds_after(&[Absent, TakingOver]));
        assert!(holds_after(&[TakingOver, Absent]) && holds_after(&[Silent, Silent, Silent, Absent]));
        assert!(!holds_after(&[TakingOver, Follows]), "the failover was rolled back");
    }
}
