//! A leading dashboard's tasks, around the real failover machines and drains.

use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use slotway_coordination::Refusal;
use slotway_coordination::drain::{Drain, Step};
use slotway_coordination::failover::{
    DrainStatus, FailoverMachine, ProbeResult, ProbeResults, View, without_twins,
};
use slotway_coordination::presence::{Observers, Presence};
use slotway_coordination::state::State;
use slotway_topology::Group;

use crate::calls::OpenPoll;
use crate::monitor::{CALL_TIMEOUT, Pass, Probe};
use crate::mover::Mover;
use crate::network::{FIRST_PROXY, address, group_of, index};
use crate::setup::Bug;
use crate::store::roles;
use crate::watch::Watch;
use crate::world::{DOWN_AFTER, World, ms};

const FIRST_PROBE_PATIENCE: Duration = ms(500);

/// What a term knows of its store's age. Nothing is stored or ordered unless that is current.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    CheckingSince(Instant),
    Current,
    Behind,
}

/// What dies with a term.
pub struct Leader {
    pub term: u64,
    pub node: usize,
    /// The latest that it knows to be stored.
    pub state: Rc<State>,
    /// Whether a write has failed, so that the next commit first reads the store.
    pub is_unsure: bool,
    /// An operator repeats a command that fails, which the simulation spares itself.
    pub is_serving_operator: bool,
    /// When a deposed one finds out.
    pub ends_at: Option<Instant>,
    pub freshness: Freshness,
    /// By address.
    pub probes: [Option<Probe>; FIRST_PROXY],
    pub passes: [Option<Pass>; FIRST_PROXY],
    pub presence: Presence,
    pub observers: Observers,
    pub polls: Vec<OpenPoll>,
    /// For how long it has run since it last looked for silent proxies.
    pub unswept: Duration,
    pub mover: Option<Mover>,
    pub hurry: bool,
    watch: Watch,
    /// By group.
    steering: Vec<Steering>,
}

struct Steering {
    machine: FailoverMachine,
    /// A planned failover's freeze, and how far it has been drained.
    drain: Option<(u64, Draining, DrainStatus)>,
}

/// A [`Drain`] that is being followed.
pub struct Draining {
    drain: Drain,
    /// Whom it has fenced, and when.
    fenced: Option<(Vec<String>, Instant)>,
}

impl Draining {
    pub fn new(drain: Drain) -> Self {
        Self { drain, fenced: None }
    }

    pub fn epoch(&self) -> u64 {
        self.drain.epoch()
    }
}

impl Leader {
    pub fn new(term: u64, node: usize, state: Rc<State>, now: Instant) -> Self {
        Self {
            is_unsure: false,
            is_serving_operator: false,
            ends_at: None,
            freshness: Freshness::CheckingSince(now),
            probes: Default::default(),
            passes: Default::default(),
            presence: Presence::default(),
            observers: Observers::new(&state, now),
            polls: Vec::new(),
            unswept: Duration::ZERO,
            mover: None,
            hurry: false,
            watch: Watch::default(),
            steering: Vec::new(),
            term,
            node,
            state,
        }
    }

    /// A server in quarantine has none.
    pub fn probe_result(&self, address: &str) -> Option<&ProbeResult> {
        self.probes[index(address)].as_ref().filter(|probe| !probe.is_quarantined()).map(|probe| &*probe.seen)
    }

    pub fn probe_results(&self, group: &Group) -> ProbeResults {
        let usable =
            self.answers().filter(|(place, it)| group_of(*place) == group.id && !it.is_quarantined());
        without_twins(group, usable.map(|(place, probe)| (address(place), probe.seen.clone())).collect())
    }

    /// The addresses at which a server answers.
    pub fn answers(&self) -> impl Iterator<Item = (usize, &Probe)> {
        self.probes.iter().enumerate().filter_map(|(place, probe)| Some((place, probe.as_ref()?)))
    }
}

impl World<'_> {
    pub fn lead(&mut self, leader: &mut Leader) {
        let places = self.places();
        self.take_calls(leader);
        places.iter().for_each(|&place| self.run_monitor(leader, place));
        if let Freshness::CheckingSince(since) = leader.freshness
            && (leader.answers().count() == places.len() || self.now - since > FIRST_PROBE_PATIENCE)
        {
            let steering = |_| Steering { machine: FailoverMachine::new(self.now), drain: None };
            (leader.freshness, leader.steering) = (Freshness::Current, self.groups().map(steering).collect());
        }
        leader.hurry = false;
        if leader.freshness != Freshness::Current {
            return;
        }
        self.register_callers(leader);
        self.sweep(leader);
        self.probe_primaries(leader.node, &mut leader.watch, &leader.state.topology);
        leader.observers.own.clone_from(&leader.watch.suspects);
        let mut steering = std::mem::take(&mut leader.steering);
        for (group, steering) in self.groups().zip(&mut steering) {
            let status = self.keep_draining(leader, group, &mut steering.drain);
            self.steer(leader, group, &mut steering.machine, status);
        }
        leader.steering = steering;
        self.run_job(leader);
        self.answer_polls(leader);
    }

    fn keep_draining(
        &mut self,
        leader: &mut Leader,
        group: u16,
        drain: &mut Option<(u64, Draining, DrainStatus)>,
    ) -> DrainStatus {
        let is_draining = leader.state.is_draining(group);
        drain.take_if(|(freeze, ..)| !is_draining || leader.state.failover_freeze(group) != Some(*freeze));
        if is_draining && drain.is_none() {
            match self.commit(leader, |state, _| state.freeze_for_failover(group)) {
                Err(refusal) => return DrainStatus::Failed(refusal.to_string()),
                Ok(freeze) => {
                    *drain = freeze.map(|id| {
                        (id, Draining::new(Drain::of_freeze(id, vec![group], self.now)), DrainStatus::Pending)
                    });
                }
            }
        }
        let Some((_, draining, status)) = drain else { return DrainStatus::Pending };
        if *status == DrainStatus::Pending
            && let Poll::Ready(outcome) = self.drain(leader, draining)
        {
            *status = outcome
                .map_or_else(|it| DrainStatus::Failed(it.to_string()), |_| DrainStatus::QuietSince(self.now));
        }
        status.clone()
    }

    /// Ends with whether the proxies are quiet, rather than the drain given up.
    pub fn drain(
        &mut self,
        leader: &mut Leader,
        Draining { drain, fenced }: &mut Draining,
    ) -> Poll<Result<bool, Refusal>> {
        let Some((ids, fenced_at)) = fenced else {
            return match drain.step(&leader.state, &leader.presence, self.now) {
                Step::Wait(_) => Poll::Pending,
                Step::Done => Poll::Ready(Ok(true)),
                Step::GiveUp(_) => Poll::Ready(Ok(false)),
                Step::Fence => {
                    let ids = self.commit(leader, |state, presence| Ok(drain.fence(state, presence)))?;
                    *fenced = Some((ids, self.now));
                    if self.setup.has(Bug::FenceIsNotConfirmed) {
                        Poll::Ready(Ok(true))
                    } else {
                        Poll::Pending
                    }
                }
            };
        };
        for &id in drain.groups() {
            let group = roles(&leader.state, id).0;
            let pass =
                leader.passes[index(&group.primary)].as_ref().filter(|it| it.seen.asked_at > *fenced_at);
            if pass.is_none() && self.now - *fenced_at < CALL_TIMEOUT {
                return Poll::Pending;
            }
            let admitted = pass.map(|pass| pass.admitted.ids()).unwrap_or_default();
            drain.confirm(
                (&leader.state, &leader.presence),
                ids,
                group,
                pass.map(|it| (&*it.seen, &admitted[..])),
            )?;
        }
        Poll::Ready(Ok(true))
    }

    fn steer(&mut self, leader: &mut Leader, id: u16, machine: &mut FailoverMachine, drain: DrainStatus) {
        let state = leader.state.clone();
        let (group, record) = roles(&state, id);
        let mut tally = leader.observers.tally(&state, group, DOWN_AFTER, None, self.now);
        if self.setup.has(Bug::DeadIdsVote) {
            tally.quorum = (state.topology.proxies.len() + 2) / 2 + 1;
        }
        let quarantined =
            leader.answers().filter(|(place, it)| group_of(*place) == id && it.is_quarantined());
        let (live_proxies_follow, all_proxies_follow) = leader.presence.follow(&state, id);
        let decision = machine.step(&View {
            zone_rank: &|_| Default::default(),
            now: self.now,
            probe_results: &leader.probe_results(group),
            quarantined: &quarantined.map(|(place, _)| address(place)).collect(),
            down_after: DOWN_AFTER,
            resume_empty: false,
            group,
            record,
            tally,
            drain,
            live_proxies_follow,
            all_proxies_follow,
        });
        leader.hurry |= decision.hurry;
        // Now and then the store is slow.
        if (&decision.group, &decision.record) == (group, record) || self.one_in(10) {
            return;
        }
        for notice in &decision.changes {
            self.trace(format_args!("{} {}: {}", notice.0.name(), notice.1, notice.2));
        }
        let _ = self.commit(leader, |state, _| Ok(state.store_decision(group, record, &decision)));
    }
}
