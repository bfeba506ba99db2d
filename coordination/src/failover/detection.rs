//! Deciding that a primary has failed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use slotway_topology::api::Subject;

use super::machine::{Notice, Turn};
use super::probe::RESPONSIVE_AGE;
use crate::detector::{FailureDetector, Suspicion};
use crate::events::Kind;

/// Reports that arrive after the leader's own pause may have waited in a socket for all of it. By this time
/// every observer has sent a new one.
const TILT: Duration = Duration::from_millis(1200);

/// The observers' opinions of a primary.
#[derive(Clone, Copy, Debug)]
pub struct Tally {
    /// How many dashboards and proxies could have an opinion.
    pub observers: usize,
    /// How many of them must agree.
    pub quorum: usize,
    /// Those that have had no sign of life for `down_after`.
    pub down: usize,
    /// Those that are refused, and not yet among `down`.
    pub refused: usize,
    /// Whether the leader is one of either.
    pub leader_suspects: bool,
}

impl Tally {
    /// `quorum` is a majority of the observers unless one is given.
    pub fn count(
        leader: Option<Suspicion>,
        others: impl Iterator<Item = Suspicion>,
        observers: usize,
        quorum: Option<usize>,
    ) -> Self {
        let quorum = quorum.unwrap_or(observers / 2 + 1);
        let mut tally = Self { observers, quorum, down: 0, refused: 0, leader_suspects: leader.is_some() };
        for suspicion in others.chain(leader) {
            match suspicion {
                Suspicion::Down => tally.down += 1,
                Suspicion::Refused => tally.refused += 1,
            }
        }
        tally
    }

    pub fn accusers(&self) -> usize {
        self.down + self.refused
    }
}

/// How a primary has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Dead,
    Silent,
    Restarted,
    /// Somebody made it a replica, and it has taken another server's data.
    Overwritten,
    /// The server at its address is in quarantine.
    Quarantined,
}

impl Failure {
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Dead => "the primary refuses connections",
            Self::Silent => "the primary does not answer",
            Self::Restarted => "the primary has restarted",
            Self::Overwritten => "the primary was made a replica of another server",
            Self::Quarantined => "the server at the primary's address is in quarantine",
        }
    }
}

pub(super) struct Accusations {
    stepped_at: Instant,
    tilted_until: Option<Instant>,
    /// When the present accusations began.
    pub accused_since: Option<Instant>,
    /// When each server last answered or, if later, when the failover machine began or woke.
    answered_at: BTreeMap<String, Instant>,
    /// The servers for which `+sdown` is in force.
    suspected: BTreeSet<String>,
}

impl Accusations {
    pub(super) fn new(now: Instant) -> Self {
        let (answered_at, suspected) = Default::default();
        Self { stepped_at: now, tilted_until: None, accused_since: None, answered_at, suspected }
    }

    pub(super) fn are_none(&self) -> bool {
        self.accused_since.is_none() && self.suspected.is_empty() && self.tilted_until.is_none()
    }

    pub(super) fn is_suspected(&self, address: &str) -> bool {
        self.suspected.contains(address)
    }
}

impl Turn<'_> {
    /// Brings the accusations up to date, and says how the primary has failed if it has.
    pub(super) fn detect(&mut self) -> Option<Failure> {
        self.notice_own_pause();
        self.update_suspicions();
        // A run id is proof by itself, so it needs no quorum and holds after a pause.
        match self.view.probe_results.get(&self.group.primary) {
            _ if self.record.run_id.is_empty() => {}
            Some(seen) if seen.run_id != self.record.run_id => return Some(Failure::Restarted),
            Some(seen) if !self.record.clears(seen) => return Some(Failure::Overwritten),
            _ => {}
        }
        // While replicas receive writes the primary is alive, and it is the dashboard's view of the address that
        // is wrong.
        let is_elsewhere = self.is_feeding_replicas()
            && self.view.probe_results.values().any(|seen| seen.is_linked_to(&self.group.primary));
        if self.view.quarantined.contains(&self.group.primary) && !is_elsewhere {
            return Some(Failure::Quarantined);
        }
        if self.machine.accusations.tilted_until.is_some() {
            return None;
        }
        self.is_dead().then_some(Failure::Dead).or(self.is_silent().then_some(Failure::Silent))
    }

    /// A refusal comes from the primary's own machine, so there is no slow server to wait for. A firewall can
    /// refuse too, which is why no replica may still be linked. That also lets a replica apply the last of the
    /// stream before it is parked.
    fn is_dead(&self) -> bool {
        let (tally, primary) = (self.view.tally, &self.group.primary);
        // A calm group is asked seldom, so an old answer stands until its server has had the time to give another.
        let (now, accused_since) = (self.view.now, self.machine.accusations.accused_since);
        let is_news = accused_since.is_some_and(|since| now - since <= RESPONSIVE_AGE);
        let mut recent = self.view.probe_results.iter().filter(|(_, seen)| is_news || seen.is_recent(now));
        tally.refused > 0
            && tally.accusers() >= tally.quorum
            && !recent.any(|(address, seen)| address == primary || seen.is_linked_to(primary))
    }

    /// One accuser is a quorum when the leader has lost sight of the other observers, and then its own link
    /// is the likelier fault. So it is not believed while a replica keeps receiving writes.
    fn is_silent(&self) -> bool {
        let tally = self.view.tally;
        tally.down >= tally.quorum && (tally.down > 1 || !self.is_feeding_replicas())
    }

    fn is_feeding_replicas(&self) -> bool {
        self.view.now - self.machine.roll.stream_moved_at < self.view.down_after
    }

    fn notice_own_pause(&mut self) {
        let (now, accusations) = (self.view.now, &mut self.machine.accusations);
        let gap = now - std::mem::replace(&mut accusations.stepped_at, now);
        let subject = || Subject::group(&self.group);
        if FailureDetector::is_pause(gap, self.view.down_after) {
            if accusations.tilted_until.replace(now + TILT).is_none() {
                let text = format!("the dashboard did not run for {} ms, and abstains", gap.as_millis());
                self.findings.push(Notice(Kind::Tilt, subject(), text));
            }
            accusations.answered_at.clear();
            self.machine.phase_since = now;
            self.machine.roll.forgive(now);
        } else if accusations.tilted_until.take_if(|until| *until <= now).is_some() {
            self.findings.push(Notice(Kind::TiltEnd, subject(), "the dashboard judges again".into()));
        }
    }

    fn update_suspicions(&mut self) {
        let (view, group, accusations) = (self.view, &self.group, &mut self.machine.accusations);
        accusations.accused_since =
            (view.tally.accusers() > 0).then(|| accusations.accused_since.unwrap_or(view.now));
        accusations.answered_at.retain(|address, _| group.servers().any(|server| server == address));
        accusations.suspected.retain(|address| group.servers().any(|server| server == address));
        for address in group.servers() {
            let seen = view.probe_results.get(address);
            let answered_at = accusations.answered_at.entry(address.clone()).or_insert(view.now);
            *answered_at = seen.map_or(*answered_at, |seen| seen.asked_at.max(*answered_at));
            let is_suspected = match seen {
                _ if *address == group.primary => view.tally.leader_suspects,
                Some(seen) if seen.is_recent(view.now) => false,
                _ => accusations.suspected.contains(address) || view.now - *answered_at >= view.down_after,
            };
            let (kind, text) = if is_suspected && accusations.suspected.insert(address.clone()) {
                (Kind::SubjectivelyDown, "it gives the dashboard no sign of life")
            } else if !is_suspected && accusations.suspected.remove(address) {
                (Kind::SubjectivelyUp, "it answers the dashboard again")
            } else {
                continue;
            };
            self.findings.push(Notice(kind, Subject::server(group, address), text.into()));
        }
        self.machine.roll.watch_stream(view);
    }
}
