//! A model of the leading dashboard's tasks, around the real failover machine.

use std::time::{Duration, Instant};

use slotway_coordination::detector::Suspicion;
use slotway_coordination::failover::{
    DrainStatus, FailoverMachine, Phase, ProbeResult, ProbeResults, Record, Tally, View, without_twins,
};
use slotway_coordination::state::State;
use slotway_topology::Group;

use super::monitor::Probe;
use super::network::{address, index};
use super::proxy::Watch;
use super::store::GROUP_ID;
use super::world::{DASHBOARD, DOWN_AFTER, FIRST_PROXY, PROXIES, Violation, World};

const REPORT_LIFETIME: Duration = Duration::from_millis(2500);
const PROXY_TIMEOUT: Duration = Duration::from_millis(1500);
const DRAIN_PATIENCE: Duration = Duration::from_millis(200);
const FIRST_PROBE_PATIENCE: Duration = Duration::from_millis(500);

/// What a term knows of its store's age. Nothing is stored or ordered unless that is current.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    CheckingSince(Instant),
    Current,
    Behind,
}

/// What dies with the dashboard.
pub(super) struct Leader {
    /// Names it in the stamps that it issues.
    pub term: String,
    pub standing: Standing,
    machine: FailoverMachine,
    watch: Watch,
    /// By address.
    pub probes: [Option<Probe>; FIRST_PROXY],
    /// By proxy: when it reported, about which address, and what.
    pub reports: [Option<(Instant, usize, Option<Suspicion>)>; PROXIES],
    pub applied: [u64; PROXIES],
    /// By proxy: for how long it has been silent while this dashboard ran.
    silence: [Duration; PROXIES],
    draining_since: Option<Instant>,
    drain: DrainStatus,
    pub hurry: bool,
}

impl Leader {
    pub(super) fn new(name: u64, now: Instant) -> Self {
        Self {
            term: name.to_string(),
            standing: Standing::CheckingSince(now),
            machine: FailoverMachine::new(now),
            watch: Watch::new(0, now),
            probes: Default::default(),
            reports: [None; PROXIES],
            applied: [0; PROXIES],
            silence: [Duration::ZERO; PROXIES],
            draining_since: None,
            drain: DrainStatus::Pending,
            hurry: false,
        }
    }

    /// A server in quarantine has none.
    pub(super) fn probe_result(&self, address: &str) -> Option<&ProbeResult> {
        self.probes[index(address)].as_ref().filter(|probe| !probe.is_quarantined()).map(|probe| &*probe.seen)
    }

    pub(super) fn probe_results(&self, group: &Group) -> ProbeResults {
        let usable = self.answers().filter(|(_, probe)| !probe.is_quarantined());
        without_twins(group, usable.map(|(place, probe)| (address(place), probe.seen.clone())).collect())
    }

    /// The addresses at which a server answers.
    pub(super) fn answers(&self) -> impl Iterator<Item = (usize, &Probe)> {
        self.probes.iter().enumerate().filter_map(|(place, probe)| Some((place, probe.as_ref()?)))
    }

    fn tally(&self, own: Option<Suspicion>, now: Instant) -> Tally {
        let live = (0..PROXIES).filter(|&proxy| self.silence[proxy] < PROXY_TIMEOUT);
        let opinions = live.clone().filter_map(|proxy| {
            let (at, about, verdict) = self.reports[proxy]?;
            verdict.filter(|_| about == self.watch.primary && now - at < REPORT_LIFETIME)
        });
        Tally::count(own, opinions, 1 + live.count(), None)
    }
}

impl World<'_> {
    pub(super) fn run_dashboard(&mut self, elapsed: Duration) -> Result<(), Violation> {
        (0..self.members).for_each(|place| self.run_monitor(place));
        let Some(leader) = self.leader.as_mut().filter(|_| !self.network.paused[DASHBOARD]) else {
            return Ok(());
        };
        if let Standing::CheckingSince(since) = leader.standing
            && (leader.answers().count() == self.members || self.now - since > FIRST_PROBE_PATIENCE)
        {
            (leader.standing, leader.machine) = (Standing::Current, FailoverMachine::new(self.now));
        }
        if leader.standing != Standing::Current {
            return Ok(());
        }
        for proxy in 0..PROXIES {
            let has_called = leader.reports[proxy].is_some_and(|(at, ..)| self.now - at <= elapsed);
            leader.silence[proxy] = if has_called { Duration::ZERO } else { leader.silence[proxy] + elapsed };
            self.store.fences[proxy].take_if(|epoch| leader.applied[proxy] >= *epoch);
        }
        self.judge_term()?;
        self.keep_draining();
        self.steer()
    }

    /// Places the hold, waits for the proxies and fences those that stay behind.
    fn keep_draining(&mut self) {
        let (store, leader) = (&mut self.store, self.leader.as_mut().expect("it is running"));
        if !matches!(store.record().phase, Phase::Draining { .. }) {
            (leader.draining_since, leader.drain) = (None, DrainStatus::Pending);
            return;
        }
        let hold = store.hold().unwrap_or_else(|| store.place_hold(&leader.term));
        let is_overdue = self.now - *leader.draining_since.get_or_insert(self.now) > DRAIN_PATIENCE;
        let place = index(&store.group().primary);
        let primary = &self.servers[self.names.resolve(DASHBOARD, place)];
        let is_cleared = primary.run.is_some_and(|run| run.to_string() == store.record().run_id);
        let mut is_quiet = true;
        for proxy in (0..PROXIES).filter(|&proxy| leader.applied[proxy] < hold) {
            store.fences[proxy] = if is_overdue { Some(hold) } else { store.fences[proxy] };
            let may_return = self.deliveries[place].as_ref().is_some_and(|delivery| delivery.proxies[proxy]);
            is_quiet &= is_overdue && is_cleared && !primary.admits(proxy) && !may_return;
        }
        if is_quiet && leader.drain == DrainStatus::Pending {
            leader.drain = DrainStatus::QuietSince(self.now);
        }
    }

    fn steer(&mut self) -> Result<(), Violation> {
        let (group, record) = (self.store.group(), self.store.record());
        let primary = index(&group.primary);
        let is_alive = self.is_alive_to(DASHBOARD, primary);
        let leader = self.leader.as_mut().expect("it is running");
        let own = leader.watch.probe(primary, is_alive, self.now);
        let proxies_follow = (0..PROXIES)
            .all(|proxy| leader.applied[proxy] >= self.store.epoch() || self.store.fences[proxy].is_some());
        let (tally, probe_results) = (leader.tally(own, self.now), leader.probe_results(group));
        let quarantined = leader.answers().filter(|(_, probe)| probe.is_quarantined());
        let quarantined = quarantined.map(|(place, _)| address(place)).collect();
        let decision = leader.machine.step(&View {
            now: self.now,
            group,
            record,
            probe_results: &probe_results,
            quarantined: &quarantined,
            tally,
            down_after: DOWN_AFTER,
            resume_empty: false,
            drain: leader.drain.clone(),
            live_proxies_follow: proxies_follow,
            all_proxies_follow: proxies_follow,
        });
        leader.hurry = decision.hurry;
        // Now and then the store is away.
        if (&decision.group, &decision.record) == (group, record) || self.random.u8(..10) == 0 {
            return Ok(());
        }
        for notice in &decision.changes {
            self.trace(format_args!("{} {}: {}", notice.0.name(), notice.1, notice.2));
        }
        self.commit(decision.group, decision.record)
    }

    pub(super) fn commit(&mut self, group: Group, record: Record) -> Result<(), Violation> {
        self.trace(format_args!("{} {record:?}", group.primary));
        let before = self.change_store(|state| {
            state.topology.holds.retain(|_| record.phase.freezes_slots());
            state.topology.groups[0] = group;
            state.records.insert(GROUP_ID, record);
        });
        self.judge_change(&before.records[&GROUP_ID])
    }

    /// Returns the state before.
    pub(super) fn change_store(&mut self, change: impl FnOnce(&mut State)) -> State {
        self.store.change(&self.leader.as_ref().expect("only a leader writes").term, change)
    }

    /// The leader, if it runs and may change things.
    pub(super) fn acting_leader(&self) -> Option<&Leader> {
        self.leader.as_ref().filter(|it| it.standing == Standing::Current && !self.network.paused[DASHBOARD])
    }
}
