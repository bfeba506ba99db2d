//! One schedule from start to end.

use std::fmt;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotway_coordination::state::State;
use slotway_topology::{Durability, Group, SlotRange};

use crate::election::Follower;
use crate::leader::{Freshness, Leader};
use crate::messages::{Message, ProxyId};
use crate::mix_ups::outsider;
use crate::monitor::Delivery;
use crate::network::*;
use crate::promises::Promises;
use crate::proxy::Proxy;
use crate::server::{Disk, Persistence, SLOTS, Server, Write};
use crate::setup::{Setup, Statistics, Weather};
use crate::store::{CLUSTER_ID, new_state, roles};

pub const DOWN_AFTER: Duration = ms(600);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A broken promise.
pub type Violation = String;

pub struct World<'a> {
    pub setup: Setup,
    pub statistics: &'a mut Statistics,
    pub random: Rng,
    pub now: Instant,
    /// The length of the present tick.
    pub elapsed: Duration,
    /// When the weather began, while it lasts.
    pub weather_since: Option<Instant>,
    /// Whether messages are lost or very late, and the store fails now and then.
    pub is_stormy: bool,
    pub is_idle: bool,
    /// Whether clients send writes that span groups.
    pub has_cross_writes: bool,

    pub network: Network,
    pub names: Names,
    pub messages: Vec<Message>,

    pub persistence: Persistence,
    /// By group: the numbers of its servers.
    pub members: Vec<Range<usize>>,
    pub servers: Vec<Server>,
    /// By address.
    pub deliveries: [Option<Delivery>; FIRST_PROXY],
    pub disk_backup: Disk,

    pub proxies: [Option<Box<Proxy>>; PROXIES],
    pub last_proxy_id: ProxyId,

    pub store: Rc<State>,
    pub store_backup: Rc<State>,
    pub elected_term: u64,
    pub leader: Option<Box<Leader>>,
    /// A leader that has been replaced and does not know it yet.
    pub deposed: Option<Box<Leader>>,
    pub follower: Option<Follower>,

    /// The slots of the writes that are stuck on a hung group.
    pub stuck_slots: Vec<u16>,
    pub unlucky_observer: usize,
    pub last_write: Write,
    last_name: u64,
    /// By group.
    pub promises: Vec<Promises>,
    violation: Option<Violation>,
    traced_from: Option<Instant>,
}

impl<'a> World<'a> {
    pub fn new(setup: Setup, seed: u64, is_traced: bool, statistics: &'a mut Statistics) -> Self {
        let (mut random, now) = (Rng::with_seed(seed), Instant::now());
        let priorities: &[u64] = match setup.weather {
            Weather::Storm | Weather::MixUps => &[0, 10, 100, 100, 100, 100],
            _ => &[10, 100],
        };
        let boot =
            |name| Server::boot(name, Disk::default(), None, priorities[random.usize(..priorities.len())]);
        let mut servers = Vec::from_iter((0..OUTSIDER as u64).map(boot));
        servers.push(outsider(&mut random));
        let count = if setup.weather == Weather::HungGroup { MAX_GROUPS } else { 2 };
        let groups = Vec::from_iter((0..count).map(|id| new_group(setup, id, count, &mut random)));
        let members = groups.iter().map(|it| index(&it.primary)..index(&it.primary) + it.servers().count());
        let (members, mut state) = (Vec::from_iter(members), new_state(CLUSTER_ID, groups));
        for (record, members) in state.records.values_mut().zip(&members) {
            record.begin_term(&servers[members.start].probe_result(now, Persistence::None));
        }
        let store = Rc::new(state);
        let mut world = Self {
            persistence: match setup.weather {
                // Hosts that exchange addresses restart, which must not cost their data.
                Weather::OneMixUp => Persistence::AppendOnly,
                _ => [Persistence::None, Persistence::Snapshot, Persistence::AppendOnly][random.usize(..3)],
            },
            elapsed: Duration::ZERO,
            weather_since: None,
            is_stormy: false,
            is_idle: false,
            has_cross_writes: random.bool(),
            network: Network::default(),
            names: Names::default(),
            messages: Vec::new(),
            deliveries: Default::default(),
            disk_backup: Disk::default(),
            proxies: Default::default(),
            last_proxy_id: 0,
            store_backup: store.clone(),
            elected_term: 0,
            leader: None,
            deposed: None,
            follower: None,
            unlucky_observer: random.usize(FIRST_PROXY..NODES),
            stuck_slots: Vec::new(),
            last_write: 0,
            last_name: FIRST_PROXY as u64,
            promises: (0..count).map(|_| Promises::default()).collect(),
            violation: None,
            traced_from: is_traced.then_some(now),
            setup,
            statistics,
            random,
            now,
            members,
            servers,
            store,
        };
        world.groups().for_each(|group| world.judge_term(group));
        world.heal();
        world
    }

    pub fn run(mut self) -> Result<(), Violation> {
        self.statistics.schedules += 1;
        self.recover()?;
        self.promise_what_is_settled();
        self.back_up(0);
        self.servers.iter_mut().for_each(|server| server.save(self.persistence));
        self.weather_since = Some(self.now);
        for tick in 0.. {
            if !self.make_weather(tick) {
                break;
            }
            self.tick()?;
        }
        self.weather_since = None;
        self.heal();
        let has_stamp =
            |members: &Range<usize>| self.servers[members.clone()].iter().any(|it| it.data.has_stamp());
        if !self.members.iter().all(has_stamp)
            && self.leader.as_ref().is_some_and(|it| it.freshness != Freshness::Current)
        {
            // The store may be old and every copy of a group is gone, so there is no cluster left to bring back.
            return self.outcome();
        }
        self.recover()?;
        self.groups().for_each(|group| self.require_promised_writes(group));
        self.come_to_rest()
    }

    pub fn tick(&mut self) -> Result<(), Violation> {
        let is_urgent =
            self.leader.as_ref().is_some_and(|leader| leader.hurry) || !self.store.claims.is_empty();
        let is_hurried = is_urgent && (self.random.u8(..4) > 0 || self.wait_limit().is_some());
        self.elapsed = ms(if is_hurried { self.random.u64(1..20) } else { self.random.u64(40..100) });
        self.now += self.elapsed;
        (0..PROXIES).for_each(|proxy| self.run_proxy(proxy));
        (0..self.servers.len()).for_each(|server| self.replicate(server));
        self.run_dashboards();
        self.outcome()
    }

    /// Records a broken promise, which ends the schedule after this tick.
    pub fn fail(&mut self, violation: impl Into<Violation>) {
        self.violation.get_or_insert_with(|| violation.into());
    }

    pub fn outcome(&self) -> Result<(), Violation> {
        self.violation.clone().map_or(Ok(()), Err)
    }

    pub fn groups(&self) -> Range<u16> {
        0..self.members.len() as u16
    }

    pub fn members(&self, group: u16) -> Range<usize> {
        self.members[usize::from(group)].clone()
    }

    /// The addresses of all the groups' servers.
    pub fn places(&self) -> Vec<usize> {
        self.members.iter().cloned().flatten().collect()
    }

    /// The server that has the address which the store gives for the group's primary.
    pub fn primary(&self, group: u16) -> usize {
        self.names.holders[index(&roles(&self.store, group).0.primary)]
    }

    /// Whether a process listens at the address, or `None` if `node` cannot find out.
    pub fn is_alive_to(&self, node: usize, address: usize) -> Option<bool> {
        let server = self.names.resolve(node, address);
        self.network.connects(node, server).then_some(self.servers[server].run.is_some())
    }

    pub fn one_in(&mut self, count: u8) -> bool {
        self.random.u8(..count) == 0
    }

    pub fn new_name(&mut self) -> u64 {
        self.last_name += 1;
        self.last_name
    }

    pub fn trace(&self, what: fmt::Arguments) {
        self.traced_from.inspect(|start| println!("{:>6} {what}", (self.now - *start).as_millis()));
    }
}

/// Clients use the first few slots, which the groups share evenly.
fn new_group(setup: Setup, id: usize, count: usize, random: &mut Rng) -> Group {
    let (first, replicas) = (id * MAX_MEMBERS, random.usize(1..if id == 0 { MAX_MEMBERS } else { 3 }));
    let (id, share) = (id as u16, SLOTS / count as u16);
    // The unused slots cost time, and only `recover` needs them to have an owner.
    let owns_the_rest = setup.weather == Weather::MixUps && id == 1;
    let last_slot =
        if owns_the_rest { slotway_protocol::slot::SLOT_COUNT as u16 } else { (id + 1) * share } - 1;
    Group {
        replicas: (first + 1..=first + replicas).map(address).collect(),
        durability: if setup.is_replicated { Durability::Replicated } else { Durability::Async },
        min_replicas_to_write: u8::from(setup.is_replicated) * random.u8(0..replicas as u8),
        slots: SlotRange::new(id * share, last_slot).into_iter().collect(),
        ..Group::new(id, format!("g{id}"), address(first))
    }
}
