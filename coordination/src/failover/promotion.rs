//! Replacing a primary that has failed.

use std::time::Duration;

use slotway_topology::api::Subject;

use super::choice::{Heard, Returned, best_replica};
use super::detection::Failure;
use super::machine::{Notice, Turn};
use super::provenance::Unproven;
use super::shortfall::shortfall;
use super::{Phase, ProbeResult, Role};
use crate::events::Kind;

/// How long a choice is put off for a replica that is slow to answer, when another would do.
const STRAGGLER_PATIENCE: Duration = Duration::from_millis(250);
/// The same for the replica that would be chosen if it answered.
const FAVOURITE_PATIENCE: Duration = Duration::from_secs(1);
/// How long after `down_after` a new leader can expect the observers' accusations to have arrived.
const REPORT_PATIENCE: Duration = Duration::from_secs(2);

enum Choice {
    Promote(String),
    Resume,
    Wait(String),
}

impl<'a> Turn<'a> {
    /// Replicas are parked only if that can lead to a promotion, since they may still be serving reads or
    /// hearing from the primary.
    pub(super) fn begin_failover(&mut self, failure: Failure) {
        if self.record.phase.is_changing() && self.record.phase != Phase::Settling {
            self.roll_back(failure.describe().into());
        }
        let tally = self.view.tally;
        let (kind, text) = (Kind::ObjectivelyDown, failure.describe());
        match failure {
            Failure::Dead | Failure::Silent => {
                self.announce_group(
                    kind,
                    format!("{text}, say {} of {} observers", tally.accusers(), tally.observers),
                );
            }
            _ => self.announce_group(kind, text),
        }
        match self.choose(&self.heard(|address| self.ready(address))) {
            Choice::Promote(_) => self.detach_replicas(),
            _ => {
                self.record.phase =
                    Phase::Down { obstacle: format!("{text}, and its replicas are being examined") }
            }
        }
    }

    fn detach_replicas(&mut self) {
        self.record.phase = Phase::Detaching;
        self.announce_group(Kind::TryFailover, "cutting the replicas off from it");
    }

    /// A step in [`Phase::Down`] or [`Phase::Detaching`].
    pub(super) fn recover(&mut self, failure: Option<Failure>) {
        let is_detaching = self.record.phase == Phase::Detaching;
        if failure.is_none() && self.is_primary_back(is_detaching) {
            self.record.phase = Phase::Serving;
            self.machine.roll.forgive(self.view.now);
            return self.announce_group(Kind::ObjectivelyUp, "no quorum suspects it any longer");
        }
        let is_final = |address: &str, seen: &ProbeResult| {
            !is_detaching || seen.role == Role::Parked || self.record.member(address, seen).is_none()
        };
        let heard = self.heard(|address| self.fresh(address).filter(|seen| is_final(address, seen)));
        let is_awaited = |address: &String| self.ready(address).is_some() && !heard.contains_key(address);
        let has_stragglers = self.group.replicas.iter().any(is_awaited);
        let patience = match self.choose(&self.heard(|address| self.ready(address))) {
            Choice::Promote(favourite) if is_awaited(&favourite) => FAVOURITE_PATIENCE,
            _ => STRAGGLER_PATIENCE,
        };
        if has_stragglers && self.phase_age() < patience {
            return;
        }
        match (self.choose(&heard), failure) {
            _ if self.record.is_in_maintenance() => {}
            (Choice::Resume, _) => self.resume(),
            (Choice::Promote(to), _) if is_detaching => self.select(&to),
            (Choice::Promote(_), Some(_)) => self.detach_replicas(),
            (Choice::Wait(_), _)
                if is_detaching && has_stragglers && self.phase_age() < self.order_patience() => {}
            (Choice::Wait(obstacle), _) => self.wait(obstacle),
            (Choice::Promote(_), None) => {}
        }
    }

    /// A new leader starts without accusations, which must not be mistaken for their withdrawal.
    fn is_primary_back(&self, is_detaching: bool) -> bool {
        let is_seen = self.fresh(&self.group.primary).is_some_and(|seen| seen.is_recent(self.view.now));
        let tally = self.view.tally;
        let is_acquitted = self.phase_age() > self.view.down_after + REPORT_PATIENCE && !is_detaching;
        tally.accusers() < tally.quorum && (is_seen || is_acquitted)
    }

    fn heard(&self, probe_result: impl Fn(&str) -> Option<&'a ProbeResult>) -> Heard<'a> {
        self.view
            .group
            .replicas
            .iter()
            .filter_map(|address| Some((address, probe_result(address)?)))
            .collect()
    }

    fn choose(&self, heard: &Heard) -> Choice {
        let (group, record) = (&self.group, &self.record);
        let best = best_replica(group, record, heard, self.view.zone_rank);
        let Some(seen) = self.ready(&group.primary).filter(|seen| seen.run_id != record.run_id) else {
            return best.map_or_else(Choice::Wait, |(address, _)| Choice::Promote(address.clone()));
        };
        let returned = Returned {
            seen,
            last_offset: self.machine.last_seen.map(|last| last.offset),
            has_waited: record.phase.is_down() && self.phase_age() >= self.view.down_after,
            is_short: shortfall(record, self.machine.last_seen, seen).is_some() && !self.view.resume_empty,
            resume_empty: self.view.resume_empty,
        };
        match (best, returned.objection(group, record, heard)) {
            (Ok((_, position)), None) if seen.position(&record.history) >= Some(position) => Choice::Resume,
            (Ok((address, _)), _) => Choice::Promote(address.clone()),
            (Err(_), None) => Choice::Resume,
            (Err(reason), Some(objection)) => {
                Choice::Wait(format!("the primary restarted and {objection}; {reason}"))
            }
        }
    }

    pub(super) fn wait(&mut self, mut obstacle: String) {
        if !self.view.quarantined.is_empty() {
            let addresses = Vec::from_iter(self.view.quarantined.iter().map(String::as_str));
            obstacle += &format!("; in quarantine: {}", addresses.join(", "));
        }
        let phase = Phase::Down { obstacle: obstacle.clone() };
        if std::mem::replace(&mut self.record.phase, phase) != self.record.phase {
            self.announce_group(Kind::NoGoodReplica, obstacle);
        }
    }

    fn resume(&mut self) {
        let seen = self.ready(&self.group.primary).expect("it was chosen");
        if !self.view.resume_empty {
            let shortfall = shortfall(&self.record, self.machine.last_seen, seen);
            self.record.shortfall = shortfall.or(self.record.shortfall);
            let unheard = self.record.members.keys().filter(|address| self.ready(address).is_none());
            for address in Vec::from_iter(unheard.cloned()) {
                let doubt = Unproven::Unheard { primary_keys: seen.lasting_keys };
                self.record.provenance.unproven.entry(address).or_insert(doubt);
            }
        }
        self.record.begin_term(seen);
        self.group.failovers += 1;
        self.start_term();
        self.announce_group(Kind::Restarted, "no replica has later data, so it serves again");
        self.announce_group(Kind::ObjectivelyUp, "it was cleared after its restart");
    }

    fn start_term(&mut self) {
        self.machine.last_seen = None;
        self.machine.roll.forgive(self.view.now);
        self.enrol();
    }

    fn select(&mut self, to: &str) {
        let run_id = self.view.probe_results[to].run_id.clone();
        self.record.phase = Phase::Promoting { to: to.to_owned(), run_id, planned: false };
        self.announce(Kind::SelectedReplica, to, "it is the best replica");
    }

    /// A step in [`Phase::Promoting`].
    pub(super) fn promote(&mut self, to: &str, run_id: &str, planned: bool) {
        let seen = self.fresh(to).filter(|_| self.group.replicas.iter().any(|address| address == to));
        let fault = match seen {
            Some(seen) if seen.run_id != run_id => "restarted",
            Some(seen) if seen.role == Role::Primary => return self.switch(to, seen, planned),
            _ if self.phase_age() > self.order_patience() => "did not become a primary in time",
            _ => return,
        };
        if planned {
            return self.roll_back(format!("{to} {fault}"));
        }
        self.record.phase = Phase::Detaching;
        self.announce(Kind::ReplicaTimedOut, to, format!("it {fault}"));
    }

    fn switch(&mut self, to: &str, seen: &ProbeResult, planned: bool) {
        self.announce(Kind::PromotedReplica, to, "it is a primary");
        let from = std::mem::replace(&mut self.group.primary, to.to_owned());
        self.group.replicas.retain(|address| address != to);
        // First in line if it is known to need no more than a partial sync.
        self.group.replicas.insert(if planned { 0 } else { self.group.replicas.len() }, from.clone());
        if !planned {
            let replaced =
                Unproven::Replaced { run_id: self.record.run_id.clone(), successor_keys: seen.keys };
            self.record.provenance.unproven.entry(from.clone()).or_insert(replaced);
        }
        self.record.begin_term(seen);
        self.record.switchovers += u64::from(planned);
        self.group.failovers += u64::from(!planned);
        self.start_term();
        let subject =
            Subject::Switch { group: self.group.name.clone(), from: from.clone(), to: to.to_owned() };
        self.changes.push(Notice(Kind::SwitchPrimary, subject, format!("it takes over from {from}")));
        // Without its replicas the new primary would answer writes with NOREPLICAS.
        let awaits_replicas =
            (1..=self.record.members.len()).contains(&self.group.min_replicas_to_write.into());
        if planned || awaits_replicas {
            self.record.phase = Phase::Settling;
        } else {
            self.end_failover();
        }
    }

    pub(super) fn end_failover(&mut self) {
        self.record.phase = Phase::Serving;
        self.announce_group(Kind::FailoverEnd, "the group is serving");
    }
}
