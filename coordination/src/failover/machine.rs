//! The state machine that looks after one group.

use std::collections::BTreeSet;
use std::mem::discriminant;
use std::time::{Duration, Instant};

use slotway_topology::Group;
use slotway_topology::api::Subject;

use super::detection::{Accusations, Tally};
use super::members::Roll;
use super::probe::RESPONSIVE_AGE;
use super::shortfall::Extent;
use super::{Phase, ProbeResult, ProbeResults, Record, Role};
use crate::events::Kind;
use crate::pace::steady_interval;

/// For this long after a change, replicas that are finding their primary are probed without pause.
const AFTERMATH: Duration = Duration::from_millis(500);
/// A group is calm only once nothing has been stored of it for this long.
const CALM_AFTER: Duration = Duration::from_secs(1);
/// The least that a server is given to carry out an order, however short `down_after` is.
const MIN_ORDER_PATIENCE: Duration = Duration::from_secs(1);

/// Everything that a step depends on.
pub struct View<'a> {
    pub now: Instant,
    pub group: &'a Group,
    pub record: &'a Record,
    pub probe_results: &'a ProbeResults,
    /// The addresses at which a server answers and is in quarantine.
    pub quarantined: &'a BTreeSet<String>,
    pub tally: Tally,
    /// Of a replica, by its address.
    pub zone_rank: &'a dyn Fn(&str) -> super::ZoneRank,
    pub down_after: Duration,
    /// Whether a primary that lost its data may serve again when nobody else has the data either.
    pub resume_empty: bool,
    pub drain: DrainStatus,
    /// Whether every live proxy uses the group as the current epoch says, or cannot use it.
    pub live_proxies_follow: bool,
    /// The same of every registered proxy.
    pub all_proxies_follow: bool,
}

/// How far the freeze of [`Phase::Draining`] has got.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum DrainStatus {
    #[default]
    Pending,
    /// No proxy has written to the primary since then, or can.
    QuietSince(Instant),
    Failed(String),
}

/// An event to record.
pub struct Notice(pub Kind, pub Subject, pub String);

/// What a step concluded.
pub struct Decision {
    /// To be stored in place of the view's, if they differ and those are still current.
    pub group: Group,
    pub record: Record,
    /// Events that are true once that is stored.
    pub changes: Vec<Notice>,
    /// Events that are true regardless.
    pub findings: Vec<Notice>,
    /// Whether the group's servers should be probed again at once.
    pub hurry: bool,
    /// Whether all is well and nothing is under way, so that a probe in each [`steady_interval`] is enough.
    pub is_calm: bool,
}

/// What is remembered between steps. Losing it costs time, never safety.
pub struct FailoverMachine {
    pub(super) accusations: Accusations,
    pub(super) roll: Roll,
    phase: Phase,
    /// When the stored phase was first seen, or the failover machine last woke from a pause, or a primary came back.
    pub(super) phase_since: Instant,
    /// The offset that a planned failover's replica has to reach in this phase, and when it was set.
    pub(super) goal: Option<(u64, Instant)>,
    /// The cleared run when it was last seen.
    pub(super) last_seen: Option<Extent>,
    /// The run that was last seen at the primary's address.
    run_at_primary: String,
    changed_at: Instant,
}

/// One step in the making. `group` and `record` start as the view's and become the decision's.
pub(super) struct Turn<'a> {
    pub machine: &'a mut FailoverMachine,
    pub view: &'a View<'a>,
    pub group: Group,
    pub record: Record,
    pub changes: Vec<Notice>,
    pub findings: Vec<Notice>,
}

impl FailoverMachine {
    pub fn new(now: Instant) -> Self {
        Self {
            accusations: Accusations::new(now),
            roll: Roll::new(now),
            phase: Phase::Serving,
            phase_since: now,
            goal: None,
            last_seen: None,
            run_at_primary: String::new(),
            changed_at: now,
        }
    }

    /// Must be called whenever the view changes, and several times in each `down_after`.
    pub fn step(&mut self, view: &View) -> Decision {
        let same_phase = match (&self.phase, &view.record.phase) {
            (old @ Phase::Down { .. }, new) => discriminant(old) == discriminant(new),
            (old, new) => old == new,
        };
        if !same_phase {
            (self.phase, self.phase_since, self.goal) = (view.record.phase.clone(), view.now, None);
        }
        if let Some(seen) =
            view.probe_results.get(&view.group.primary).filter(|it| it.run_id != self.run_at_primary)
        {
            self.run_at_primary.clone_from(&seen.run_id);
            // Its disk may have been at a replica's address a moment ago, and must not be compared with itself.
            if matches!(view.record.phase, Phase::Down { .. } | Phase::Detaching)
                && seen.run_id != view.record.run_id
            {
                self.phase_since = self.phase_since.max(seen.asked_at);
            }
        }
        let (group, record) = (view.group.clone(), view.record.clone());
        let mut turn = Turn { machine: self, view, group, record, changes: Vec::new(), findings: Vec::new() };
        turn.advance();
        turn.group.down = turn.record.phase.is_down();
        if turn.record != *view.record {
            turn.machine.changed_at = view.now;
        }
        let (hurry, is_calm) = (turn.is_urgent(), turn.is_calm());
        let Turn { group, record, changes, findings, .. } = turn;
        Decision { group, record, changes, findings, hurry, is_calm }
    }
}

impl<'a> Turn<'a> {
    fn advance(&mut self) {
        self.adopt();
        let failure = self.detect();
        match (self.record.phase.clone(), failure) {
            (_, Some(failure)) if self.record.is_in_maintenance() => {
                self.wait(format!("{}, and the group is in maintenance", failure.describe()))
            }
            (Phase::Down { .. } | Phase::Detaching, failure) => self.recover(failure),
            (Phase::Promoting { to, run_id, planned }, _) => self.promote(&to, &run_id, planned),
            (_, Some(failure)) => self.begin_failover(failure),
            (phase, None) => {
                // Each write to the store prolongs a freeze, so the record waits unless the freeze is waiting for it.
                if !phase.freezes_slots() || self.group.min_replicas_to_write > 0 {
                    self.tend_members();
                }
                match phase {
                    Phase::CatchingUp { to } => self.catch_up(&to),
                    Phase::Draining { to } => self.drain(&to),
                    Phase::Settling => self.settle(),
                    _ => {}
                }
            }
        }
    }

    /// A new group's primary was examined when it joined, so the first run that is seen is cleared.
    fn adopt(&mut self) {
        if self.record.run_id.is_empty()
            && let Some(primary) = self.ready(&self.group.primary)
        {
            self.record.begin_term(primary);
        }
    }

    fn is_urgent(&self) -> bool {
        let is_young = |since| self.view.now - since < AFTERMATH;
        let is_unlinked =
            |address| self.ready(address).is_some_and(|seen| !seen.is_linked_to(&self.group.primary));
        match self.record.phase {
            Phase::Serving => {
                self.machine.accusations.accused_since.is_some_and(is_young)
                    || (is_young(self.machine.changed_at)
                        && self.record.members.keys().any(|key| is_unlinked(key)))
            }
            Phase::Down { .. } => is_young(self.machine.phase_since),
            _ => true,
        }
    }

    fn is_calm(&self) -> bool {
        let (view, group, record) = (self.view, &self.group, &self.record);
        let max_age = steady_interval(view.down_after) + RESPONSIVE_AGE;
        let lately =
            |address: &String| self.ready(address).filter(|seen| view.now - seen.asked_at <= max_age);
        let is_in_sync = |address: &String| {
            lately(address).is_some_and(|seen| {
                seen.is_linked_to(&group.primary) && record.member(address, seen).is_some_and(|it| it.in_sync)
            })
        };
        let is_handing_over = !record.departed.is_empty()
            || record.leaving.is_some()
            || record.copies != group.required_copies();
        record.phase == Phase::Serving
            && !record.is_in_maintenance()
            && !is_handing_over
            && view.now - self.machine.changed_at >= CALM_AFTER
            && self.machine.accusations.are_none()
            && lately(&group.primary).is_some_and(|seen| record.clears(seen) && seen.role == Role::Primary)
            && group.replicas.iter().all(is_in_sync)
    }

    /// The server's probe result, if it answers and has loaded its data.
    pub(super) fn ready(&self, address: &str) -> Option<&'a ProbeResult> {
        self.view.probe_results.get(address).map(|seen| &**seen).filter(|seen| !seen.is_loading)
    }

    /// [`Self::ready`], if the server was asked in this phase.
    pub(super) fn fresh(&self, address: &str) -> Option<&'a ProbeResult> {
        self.ready(address).filter(|seen| seen.asked_at >= self.machine.phase_since)
    }

    pub(super) fn phase_age(&self) -> Duration {
        self.view.now - self.machine.phase_since
    }

    pub(super) fn order_patience(&self) -> Duration {
        self.view.down_after.max(MIN_ORDER_PATIENCE)
    }

    /// Records an event about one of the group's servers, once the decision is stored.
    pub(super) fn announce(&mut self, kind: Kind, address: &str, text: impl Into<String>) {
        self.changes.push(Notice(kind, Subject::server(&self.group, address), text.into()));
    }

    /// [`Self::announce`] about the primary.
    pub(super) fn announce_group(&mut self, kind: Kind, text: impl Into<String>) {
        self.changes.push(Notice(kind, Subject::group(&self.group), text.into()));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    /// The decisions about a group whose servers were last asked at 1 s. Observers are refused from `refused_at_ms`.
    fn decisions(refused_at_ms: u64, times_ms: &[u64]) -> Vec<(bool, bool)> {
        let group = Group { replicas: vec!["r:1".into()], ..Group::new(0, "g".into(), "p:1".into()) };
        let start = Instant::now();
        let primary = ProbeResult { asked_at: start + Duration::from_secs(1), ..ProbeResult::lone("p", 0) };
        let role = Role::Following(group.primary.clone());
        let replica = ProbeResult { run_id: "r".into(), role, is_linked: true, ..primary.clone() };
        let mut record = Record::default();
        record.begin_term(&primary);
        record.enrol("r:1", &replica, true);
        let probe_results = [("p:1".into(), Arc::new(primary)), ("r:1".into(), Arc::new(replica))].into();
        let mut machine = FailoverMachine::new(start);
        let step = |&ms: &u64| {
            let refused = (ms >= refused_at_ms).then_some(crate::detector::Suspicion::Refused);
            let decision = machine.step(&View {
                zone_rank: &|_| Default::default(),
                now: start + Duration::from_millis(ms),
                group: &group,
                record: &record,
                probe_results: &probe_results,
                quarantined: &BTreeSet::new(),
                tally: Tally::count(refused, std::iter::empty(), 1, None),
                down_after: Duration::from_secs(5),
                resume_empty: false,
                drain: DrainStatus::Pending,
                live_proxies_follow: true,
                all_proxies_follow: true,
            });
            (decision.is_calm, decision.record.phase == Phase::Serving)
        };
        times_ms.iter().map(step).collect()
    }

    #[test]
    fn a_group_is_calm_until_an_answer_is_overdue() {
        assert_eq!(decisions(u64::MAX, &[1000, 1750, 1751]), [(true, true), (true, true), (false, true)]);
    }

    #[test]
    fn a_replica_that_was_not_asked_lately_gets_the_time_to_say_that_it_is_linked() {
        let (calm, accused, failing_over) = ((true, true), (false, true), (false, false));
        assert_eq!(decisions(1400, &[1300, 1400, 1650, 1651]), [calm, accused, accused, failing_over]);
    }

    #[test]
    fn a_primary_that_restarts_is_not_compared_with_an_earlier_probe_of_a_replica() {
        for phase in [Phase::Detaching, Phase::Down { obstacle: String::new() }] {
            let group = Group { replicas: vec!["r:1".into()], ..Group::new(0, "g".into(), "p:1".into()) };
            let mut record = Record::default();
            record.begin_term(&ProbeResult::lone("before", 10));
            record.phase = phase;
            let start = Instant::now();
            let (mut machine, mut probe_results) = (FailoverMachine::new(start), ProbeResults::new());
            let phases = [("r:1", "moved"), ("p:1", "back"), ("r:1", "replica")].into_iter().zip(1..).map(
                |((address, run_id), ms)| {
                    let now = start + Duration::from_millis(ms);
                    let seen =
                        ProbeResult { asked_at: now, is_append_only: true, ..ProbeResult::lone(run_id, 10) };
                    probe_results.insert(address.to_owned(), Arc::new(seen));
                    let view = View {
                        now,
                        group: &group,
                        record: &record,
                        probe_results: &probe_results,
                        quarantined: &BTreeSet::new(),
                        tally: Tally::count(None, std::iter::empty(), 1, None),
                        down_after: Duration::from_secs(1),
                        zone_rank: &|_| Default::default(),
                        resume_empty: false,
                        drain: DrainStatus::Pending,
                        live_proxies_follow: true,
                        all_proxies_follow: true,
                    };
                    machine.step(&view).record.phase == Phase::Serving
                },
            );
            assert_eq!(Vec::from_iter(phases), [false, false, true]);
        }
    }
}
