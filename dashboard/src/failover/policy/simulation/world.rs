//! One schedule from start to end, and the promises that are checked along the way.

use std::collections::BTreeSet;
use std::fmt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotway_topology::{Durability, Group};

use super::faults::{Network, Weather};
use super::leader::{Delivery, Leader, Store};
use super::proxy::Proxy;
use super::server::{Disk, Persistence, Server, Write, address, index};
use crate::failover::policy::{Phase, Record, Role, last_resort};

pub(super) const DOWN_AFTER: Duration = Duration::from_millis(600);
pub(super) const PROXIES: usize = 2;
/// Servers come first, and there are at most this many.
pub(super) const FIRST_PROXY: usize = 4;
pub(super) const DASHBOARD: usize = FIRST_PROXY + PROXIES;
pub(super) const NODES: usize = DASHBOARD + 1;

const TICKS_OF_WEATHER: u32 = 90;
/// How long a healed cluster is given to be whole again.
const RECOVERY_LIMIT: Duration = Duration::from_secs(20);
/// How long a healed group is down before the operator steps in.
const OPERATOR_DELAY: Duration = Duration::from_millis(1500);

/// A broken promise.
pub(super) type Violation = String;

#[derive(Clone, Copy)]
pub(super) struct Setup {
    pub is_replicated: bool,
    pub weather: Weather,
    /// Without it, servers admit every proxy and replica whatever users they have.
    pub has_fence: bool,
}

#[derive(Debug, Default)]
pub(super) struct Statistics {
    pub schedules: u64,
    pub acknowledged: u64,
    pub outages: u64,
    pub failovers: u64,
    pub switchovers: u64,
    pub rollbacks: u64,
    pub resumptions: u64,
    /// Dashboards that died in the middle of a failover.
    pub interrupted: u64,
    pub accepted_losses: u64,
}

pub(super) struct World<'a> {
    pub setup: Setup,
    pub statistics: &'a mut Statistics,
    pub random: Rng,
    pub now: Instant,
    pub persistence: Persistence,
    pub network: Network,
    pub servers: Vec<Server>,
    pub deliveries: [Option<Delivery>; FIRST_PROXY],
    pub proxies: [Proxy; PROXIES],
    pub leader: Option<Leader>,
    pub store: Store,
    pub unlucky_observer: usize,
    pub is_idle: bool,
    pub last_write: Write,
    last_name: u64,
    /// The writes that no failover may lose while some server has them.
    promised: Vec<Write>,
    /// The writes that the present primary has acknowledged or took over.
    of_this_reign: Vec<Write>,
    /// The servers and runs that gave up the lead in a planned failover.
    abdicated: BTreeSet<(usize, Option<u64>)>,
    is_loss_accepted: bool,
    traced_from: Option<Instant>,
}

impl<'a> World<'a> {
    pub(super) fn new(setup: Setup, seed: u64, is_traced: bool, statistics: &'a mut Statistics) -> Self {
        let (mut random, now) = (Rng::with_seed(seed), Instant::now());
        let replicas = random.usize(1..FIRST_PROXY);
        let priorities: &[u64] =
            if setup.weather == Weather::Storm { &[0, 10, 100, 100, 100, 100] } else { &[10, 100] };
        let boot = |name| Server::boot(name, Disk::default(), priorities[random.usize(..priorities.len())]);
        let servers = (0..=replicas as u64).map(boot).collect();
        let group = Group {
            replicas: (1..=replicas).map(address).collect(),
            durability: if setup.is_replicated { Durability::Replicated } else { Durability::Async },
            min_replicas_to_write: u8::from(setup.is_replicated) * random.u8(0..replicas as u8),
            ..Group::new(0, "g".into(), address(0))
        };
        Self {
            persistence: [Persistence::None, Persistence::Snapshot, Persistence::AppendOnly]
                [random.usize(..3)],
            network: Network::default(),
            deliveries: Default::default(),
            proxies: std::array::from_fn(|_| Proxy::new(now)),
            leader: Some(Leader::new(now)),
            store: Store { group, record: Record::default(), epoch: 1, hold: None, fences: [None; PROXIES] },
            unlucky_observer: random.usize(FIRST_PROXY..NODES),
            is_idle: false,
            last_write: 0,
            last_name: FIRST_PROXY as u64,
            promised: Vec::new(),
            of_this_reign: Vec::new(),
            abdicated: BTreeSet::new(),
            is_loss_accepted: false,
            traced_from: is_traced.then_some(now),
            setup,
            statistics,
            random,
            now,
            servers,
        }
    }

    pub(super) fn run(mut self) -> Result<(), Violation> {
        self.statistics.schedules += 1;
        self.recover()?;
        // Even `async` must keep what every replica had before anything went wrong.
        let shortest = self.servers.iter().min_by_key(|server| server.writes.len()).expect("a server");
        self.promised.extend(&shortest.writes);
        self.servers.iter_mut().for_each(|server| server.save(self.persistence));
        for tick in 0..TICKS_OF_WEATHER {
            self.make_weather(tick)?;
            self.tick()?;
        }
        self.heal();
        self.recover()?;
        self.require_promised_writes()
    }

    fn tick(&mut self) -> Result<(), Violation> {
        let is_hurried = self.leader.as_ref().is_some_and(|leader| leader.hurry) && self.random.u8(..4) > 0;
        let elapsed =
            Duration::from_millis(if is_hurried { self.random.u64(1..20) } else { self.random.u64(40..100) });
        self.now += elapsed;
        (0..PROXIES).try_for_each(|proxy| self.run_proxy(proxy))?;
        (0..self.servers.len()).for_each(|server| self.replicate(server));
        self.run_dashboard(elapsed)
    }

    /// Runs until the group is whole and takes writes, which it must come to once nothing more goes wrong.
    fn recover(&mut self) -> Result<(), Violation> {
        let (started, mut acknowledged) = (self.now, self.statistics.acknowledged);
        let mut changed_at = started;
        self.is_idle = false;
        while self.statistics.acknowledged < acknowledged + 3 {
            if self.now - started > RECOVERY_LIMIT {
                return Err(format!("the group did not recover: {:?}", self.store.record));
            }
            self.tick()?;
            acknowledged = if self.is_whole() { acknowledged } else { self.statistics.acknowledged };
            if !matches!(self.store.record.phase, Phase::Down { .. }) {
                changed_at = self.now;
            } else if self.now - changed_at > OPERATOR_DELAY {
                self.accept_loss()?;
            }
        }
        Ok(())
    }

    fn is_whole(&self) -> bool {
        let Store { group, record, .. } = &self.store;
        let primary = &self.servers[index(&group.primary)];
        let is_linked =
            |replica: &String| self.servers[index(replica)].link == primary.run.zip(Some(primary.history));
        record.phase == Phase::Serving
            && primary.role == Role::Primary
            && record.replicas_in_sync(group) == group.replicas.len()
            && record.departed.is_empty()
            && record.copies == group.required_copies()
            && group.replicas.iter().all(is_linked)
    }

    fn accept_loss(&mut self) -> Result<(), Violation> {
        let (Store { group: before, record, .. }, leader) =
            (&self.store, self.leader.as_ref().expect("it was healed"));
        let to = last_resort(before, record, &leader.sightings).unwrap_or(&before.primary);
        let seen = leader.sightings.get(to).ok_or("the primary does not answer")?;
        let (mut group, mut record) = (before.clone(), record.clone());
        record.accept_loss(&mut group, to, seen, Default::default());
        self.trace(format_args!("the operator accepts {to}"));
        self.is_loss_accepted = true;
        self.statistics.accepted_losses += 1;
        self.commit(group, record)
    }

    /// A client has been told that `write` succeeded on `server`.
    pub(super) fn acknowledge(&mut self, write: Write, server: usize) -> Result<(), Violation> {
        self.statistics.acknowledged += 1;
        let (primary, run) = (index(&self.store.group.primary), self.servers[server].run);
        if server == primary && run.is_some_and(|run| run.to_string() == self.store.record.run_id) {
            self.of_this_reign.push(write);
        } else if self.abdicated.contains(&(server, run)) {
            return Err(format!("write {write} was lost on a primary that had stepped down"));
        } else if self.setup.is_replicated
            && server != primary
            && !self.servers[primary].writes.contains(&write)
        {
            let is_gone =
                self.servers[primary].run.is_none_or(|run| run.to_string() != self.store.record.run_id);
            return if is_gone {
                Ok(())
            } else {
                Err(format!("write {write} was lost on a deposed primary"))
            };
        }
        self.promised.extend(self.setup.is_replicated.then_some(write));
        Ok(())
    }

    /// The store has just changed.
    pub(super) fn judge_change(&mut self, before: &Record) -> Result<(), Violation> {
        let (record, statistics) = (&self.store.record, &mut *self.statistics);
        statistics.outages += u64::from(record.phase.is_down() && !before.phase.is_down());
        statistics.rollbacks += u64::from(record.setback.is_some() && before.setback.is_none());
        if record.run_id == before.run_id || before.run_id.is_empty() {
            return Ok(());
        }
        let primary = index(&self.store.group.primary);
        self.abdicated.retain(|(server, _)| *server != primary);
        // If it has died again already, there is nothing to examine.
        let server = Some(&self.servers[primary])
            .filter(|it| it.run.is_some_and(|run| run.to_string() == record.run_id));
        match before.phase {
            Phase::Promoting { planned: true, .. } => {
                statistics.switchovers += 1;
                self.abdicated.insert((index(&self.store.group.replicas[0]), before.run_id.parse().ok()));
                let is_lost = |write: &&Write| server.is_some_and(|server| !server.writes.contains(write));
                if let Some(write) = self.of_this_reign.iter().find(is_lost) {
                    return Err(format!("a planned failover lost write {write}"));
                }
            }
            Phase::Promoting { .. } => statistics.failovers += 1,
            _ => statistics.resumptions += 1,
        }
        let Some(server) = server else {
            self.of_this_reign.clear();
            return Ok(());
        };
        self.of_this_reign.clone_from(&server.writes);
        let is_excused = std::mem::take(&mut self.is_loss_accepted);
        let servers = &self.servers;
        let survives = |write: &Write| {
            servers.iter().any(|it| it.writes.contains(write) || it.disk.writes.contains(write))
        };
        self.promised.retain(|write| server.writes.contains(write) || (!is_excused && survives(write)));
        self.require_promised_writes()
    }

    fn require_promised_writes(&self) -> Result<(), Violation> {
        let primary = &self.store.group.primary;
        match self.promised.iter().find(|write| !self.servers[index(primary)].writes.contains(write)) {
            Some(write) => Err(format!("write {write} was lost: {primary} serves without it")),
            None => Ok(()),
        }
    }

    /// Whether a server's process exists, or `None` if `node` cannot find out.
    pub(super) fn is_alive_to(&self, node: usize, server: usize) -> Option<bool> {
        self.network.connects(node, server).then_some(self.servers[server].run.is_some())
    }

    pub(super) fn new_name(&mut self) -> u64 {
        self.last_name += 1;
        self.last_name
    }

    pub(super) fn trace(&self, what: fmt::Arguments) {
        self.traced_from.inspect(|start| println!("{:>6} {what}", (self.now - *start).as_millis()));
    }
}
