//! One schedule from start to end.

use std::fmt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotway_coordination::failover::{Phase, Role};
use slotway_topology::{Durability, Group, SlotSet};

use super::faults::Weather;
use super::leader::{Leader, Standing};
use super::mix_ups::outsider;
use super::monitor::Delivery;
use super::network::{Names, Network, address, index};
use super::promises::Promises;
use super::proxy::Proxy;
use super::server::{Disk, Persistence, Server, Write};
use super::store::{CLUSTER_ID, GROUP_ID, Store};

pub(super) const DOWN_AFTER: Duration = Duration::from_millis(600);
pub(super) const PROXIES: usize = 2;
const MAX_REPLICAS: usize = 3;
/// Servers come first: the group's, and then one outsider.
pub(super) const FIRST_PROXY: usize = MAX_REPLICAS + 2;
pub(super) const DASHBOARD: usize = FIRST_PROXY + PROXIES;
pub(super) const NODES: usize = DASHBOARD + 1;

const TICKS_OF_WEATHER: u32 = 90;
/// How long a healed cluster is given to be whole again.
const RECOVERY_LIMIT: Duration = Duration::from_secs(20);
/// How long a healed group is left to itself before the operator steps in.
const OPERATOR_DELAY: Duration = Duration::from_millis(1500);

/// A broken promise.
pub(super) type Violation = String;

/// What a test can switch off, to show that the checker notices.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Safeguard {
    /// Without it, servers admit every proxy and replica whatever users they have.
    Fence,
    /// Without it, whatever answers at one of the group's addresses is taken for the group's own.
    StampCheck,
    /// Without it, the users that CONFIG REWRITE has saved stay in the file.
    SavingUsersAsOff,
}

#[derive(Clone, Copy)]
pub(super) struct Setup {
    pub is_replicated: bool,
    pub weather: Weather,
    pub without: Option<Safeguard>,
}

impl Setup {
    pub(super) fn has(self, safeguard: Safeguard) -> bool {
        self.without != Some(safeguard)
    }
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
    pub full_syncs: u64,
    /// Servers whose data an operator gave up.
    pub stated_losses: u64,
    pub exchanges: u64,
    pub stale_names: u64,
    pub restored_disks: u64,
    pub restored_stores: u64,
    pub recoveries: u64,
    pub wipes: u64,
    pub moved_servers: u64,
    pub backups_chosen: u64,
    pub fences_restored: u64,
}

pub(super) struct World<'a> {
    pub setup: Setup,
    pub statistics: &'a mut Statistics,
    pub random: Rng,
    pub now: Instant,
    pub persistence: Persistence,
    pub network: Network,
    pub names: Names,
    /// How many of the servers are the group's.
    pub members: usize,
    pub servers: Vec<Server>,
    /// By address.
    pub deliveries: [Option<Delivery>; FIRST_PROXY],
    pub proxies: [Proxy; PROXIES],
    pub leader: Option<Leader>,
    pub store: Store,
    pub store_backup: Option<Store>,
    pub disk_backup: Disk,
    pub unlucky_observer: usize,
    pub is_idle: bool,
    pub last_write: Write,
    last_name: u64,
    pub promises: Promises,
    traced_from: Option<Instant>,
}

impl<'a> World<'a> {
    pub(super) fn new(setup: Setup, seed: u64, is_traced: bool, statistics: &'a mut Statistics) -> Self {
        let (mut random, now) = (Rng::with_seed(seed), Instant::now());
        let replicas = random.usize(1..=MAX_REPLICAS);
        let priorities: &[u64] = match setup.weather {
            Weather::Storm | Weather::MixUps => &[0, 10, 100, 100, 100, 100],
            _ => &[10, 100],
        };
        let boot =
            |name| Server::boot(name, Disk::default(), None, priorities[random.usize(..priorities.len())]);
        let mut servers = Vec::from_iter((0..=replicas as u64).map(boot));
        servers.push(outsider(replicas + 1, &mut random));
        let persistence = match setup.weather {
            // Hosts that exchange addresses restart, which must not cost their data.
            Weather::OneMixUp => Persistence::AppendOnly,
            _ => [Persistence::None, Persistence::Snapshot, Persistence::AppendOnly][random.usize(..3)],
        };
        let group = Group {
            replicas: (1..=replicas).map(address).collect(),
            durability: if setup.is_replicated { Durability::Replicated } else { Durability::Async },
            min_replicas_to_write: u8::from(setup.is_replicated) * random.u8(0..replicas as u8),
            slots: SlotSet::all().ranges(),
            ..Group::new(GROUP_ID, "g".into(), address(0))
        };
        Self {
            persistence,
            names: Names::default(),
            members: replicas + 1,
            network: Network::default(),
            deliveries: Default::default(),
            proxies: std::array::from_fn(|_| Proxy::new(now)),
            leader: Some(Leader::new(0, now)),
            store: Store::new(CLUSTER_ID, group),
            store_backup: None,
            disk_backup: Disk::default(),
            unlucky_observer: random.usize(FIRST_PROXY..NODES),
            is_idle: false,
            last_write: 0,
            last_name: FIRST_PROXY as u64,
            promises: Promises::default(),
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
        self.promise_what_is_settled();
        self.back_up(0);
        self.servers.iter_mut().for_each(|server| server.save(self.persistence));
        for tick in 0..TICKS_OF_WEATHER {
            self.make_weather(tick)?;
            self.tick()?;
        }
        self.heal();
        let has_stamp = self.servers[..self.members].iter().any(|server| server.data.has_stamp());
        if !has_stamp && self.leader.as_ref().is_some_and(|leader| leader.standing != Standing::Current) {
            // The store may be old and every copy is gone, so there is no group left to bring back.
            return Ok(());
        }
        self.recover()?;
        self.require_promised_writes()
    }

    pub(super) fn tick(&mut self) -> Result<(), Violation> {
        let is_hurried = self.leader.as_ref().is_some_and(|leader| leader.hurry) && self.random.u8(..4) > 0;
        let elapsed =
            Duration::from_millis(if is_hurried { self.random.u64(1..20) } else { self.random.u64(40..100) });
        self.now += elapsed;
        (0..PROXIES).try_for_each(|proxy| self.run_proxy(proxy))?;
        (0..self.servers.len()).try_for_each(|server| self.replicate(server))?;
        self.run_dashboard(elapsed)
    }

    /// Runs until the group is whole and takes writes, which it must come to once nothing more goes wrong.
    fn recover(&mut self) -> Result<(), Violation> {
        let (started, mut acknowledged) = (self.now, self.statistics.acknowledged);
        let mut left_alone_since = started;
        self.is_idle = false;
        while self.statistics.acknowledged < acknowledged + 3 {
            if self.now - started > RECOVERY_LIMIT {
                return Err(format!("the group did not recover: {:?}", self.store.record()));
            }
            self.tick()?;
            acknowledged = if self.is_whole() { acknowledged } else { self.statistics.acknowledged };
            if !self.asks_for_operator() {
                left_alone_since = self.now;
            } else if self.now - left_alone_since > OPERATOR_DELAY {
                self.intervene()?;
                left_alone_since = self.now;
            }
        }
        Ok(())
    }

    fn asks_for_operator(&self) -> bool {
        let (leader, record) = (self.leader.as_ref().expect("it was healed"), self.store.record());
        leader.standing == Standing::Behind
            || record.is_in_maintenance()
            || matches!(record.phase, Phase::Down { .. })
            || (record.phase == Phase::Serving && leader.answers().any(|(_, probe)| probe.is_quarantined()))
    }

    fn is_whole(&self) -> bool {
        let (group, record) = (self.store.group(), self.store.record());
        let primary = &self.servers[index(&group.primary)];
        let is_linked =
            |replica: &String| self.servers[index(replica)].link == primary.run.zip(Some(primary.history));
        record.phase == Phase::Serving
            && self.acting_leader().is_some()
            && !self.asks_for_operator()
            && primary.role == Role::Primary
            && record.replicas_in_sync(group) == self.members - 1
            && record.departed.is_empty()
            && record.copies == group.required_copies()
            && group.replicas.iter().all(is_linked)
    }

    /// Whether a process listens at the address, or `None` if `node` cannot find out.
    pub(super) fn is_alive_to(&self, node: usize, address: usize) -> Option<bool> {
        let server = self.names.resolve(node, address);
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
