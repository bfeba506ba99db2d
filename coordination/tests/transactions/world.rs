//! Chooses what happens next, and plays the dashboard.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::locks::Letter;
use slotway_coordination::state::{Membership, Registration, State};
use slotway_topology::api::{MemberReport, ProxyProgress};
use slotway_topology::{Group, SlotRange, Topology};

use crate::checks::History;
use crate::groups::{GROUPS, Groups, SLOTS};
use crate::outage::Outage;
pub use crate::proxy::Bug;
use crate::proxy::{Proxy, THREADS};

const BUSY_STEPS: usize = 6000;
const MAX_HEALING_STEPS: usize = 200_000;
const MAX_TASKS: usize = 6;

pub struct Counts {
    pub begun: usize,
    pub acknowledged: usize,
    pub adopted: usize,
    pub reads: usize,
}

pub struct World {
    random: fastrand::Rng,
    bug: Option<Bug>,
    state: State,
    /// An earlier state, which may be put in the store's place.
    old_store: State,
    outage: Option<Outage>,
    /// The epoch of the latest recovery.
    recovered_at: u64,
    /// Each with the step until which it stands still.
    proxies: Vec<(Rc<Proxy>, usize)>,
    started: usize,
    /// From, to, and what.
    letters: Vec<(String, String, Letter)>,
    groups: Rc<RefCell<Groups>>,
    history: Rc<RefCell<History>>,
    step: usize,
    has_faults: bool,
}

impl World {
    pub fn new(seed: u64, bug: Option<Bug>) -> Self {
        let group = |id: u16| {
            let slots = vec![SlotRange::new(id * 6000, (id * 6000 + 5999).min(16383)).unwrap()];
            Group { slots, ..Group::new(id, format!("g{id}"), format!("host:{}", id + 1)) }
        };
        let groups = (0..GROUPS).map(group).collect();
        let topology = Topology { cluster_id: "c".into(), epoch: 1, groups, ..Topology::default() };
        let (proxies, started, letters, groups, history, step, has_faults) = Default::default();
        let (random, state) = (fastrand::Rng::with_seed(seed), State { topology, ..State::default() });
        let (old_store, outage, recovered_at) = Default::default();
        Self {
            random,
            bug,
            state,
            old_store,
            outage,
            recovered_at,
            proxies,
            started,
            letters,
            groups,
            history,
            step,
            has_faults,
        }
    }

    pub fn run(mut self, has_faults: bool) -> Result<Counts, String> {
        (0..self.random.usize(1..=3)).for_each(|_| self.start_proxy());
        self.has_faults = has_faults;
        while self.step < BUSY_STEPS || !self.is_at_rest() {
            self.step += 1;
            self.has_faults &= self.step < BUSY_STEPS;
            self.act();
            if let Some(fault) = self.history.borrow_mut().fault.take() {
                return Err(fault);
            }
            if self.step > MAX_HEALING_STEPS {
                return Err(format!("this never ends: {}", self.unfinished()));
            }
        }
        let (history, groups) = (self.history.borrow(), self.groups.borrow());
        let mut lists = BTreeMap::from(SLOTS.map(|slot| (slot, Vec::new())));
        groups.all.iter().for_each(|group| lists.extend(group.lists.clone()));
        history.check_end(&lists)?;
        let (begun, acknowledged) = (history.slots.len(), history.acknowledged.len());
        Ok(Counts { begun, acknowledged, adopted: history.adopted, reads: history.reads })
    }

    fn is_at_rest(&self) -> bool {
        let groups = self.groups.borrow();
        self.outage.is_none()
            && groups.on_their_way.is_empty()
            && groups.all.iter().all(|group| group.records.is_empty())
            && self.proxies.iter().all(|(proxy, _)| proxy.task_count() == 0 && proxy.is_open())
    }

    fn unfinished(&self) -> String {
        let groups = self.groups.borrow();
        let records = groups
            .all
            .iter()
            .map(|group| Vec::from_iter(group.records.keys().map(|id| (id, group.record(id)))));
        let proxies = self.proxies.iter().map(|(it, _)| (&it.id, it.task_count(), it.is_open()));
        let (records, proxies) = (Vec::from_iter(records), Vec::from_iter(proxies));
        format!("records {records:?}, proxies with their tasks {proxies:?}, {:?}", self.state.members())
    }

    fn fails(&mut self, one_in: usize) -> bool {
        self.has_faults && self.random.usize(..one_in) == 0
    }

    fn act(&mut self) {
        let index = self.random.usize(..self.proxies.len());
        let (proxy, thread) = (self.proxies[index].0.clone(), self.random.usize(..THREADS));
        if self.fails(1500) {
            self.proxies.swap_remove(index).0.crash();
            return self.start_proxy();
        }
        if self.fails(1500) {
            self.proxies[index].1 = self.step + self.random.usize(..1500);
        }
        self.look_after_store();
        match self.random.usize(..100) {
            0..25 => self.deliver_request(),
            25..40 => self.deliver_letter(),
            40..44 if self.outage.is_some() => {}
            40..44 => self.look_after_group(),
            _ if self.proxies[index].1 > self.step => {}
            44..62 => proxy.poll(),
            62..77 => proxy.keep(thread),
            77..87 => {
                let letters = proxy.table.borrow_mut().take_letters();
                letters.into_iter().for_each(|(to, letter)| self.post(&proxy, to, letter));
            }
            87..90 => proxy.check(self.random.usize(..)),
            90..93 => self.sync(&proxy),
            93..95 => proxy.table.borrow_mut().tick(),
            _ if self.step >= BUSY_STEPS
                || proxy.task_count() >= MAX_TASKS
                || proxy.routes.borrow().members.is_none() => {}
            kind => {
                let count = self.random.usize(2..=4);
                let slots = self.random.choose_multiple(SLOTS, count);
                if kind < 97 {
                    proxy.transact(thread, slots, self.random.usize(1..=count), self.random.bool())
                } else {
                    proxy.read(thread, slots)
                }
            }
        }
    }

    fn deliver_request(&mut self) {
        let count = self.groups.borrow().on_their_way.len();
        let Some(index) = self.random.choice(0..count) else { return };
        let (times_out, loses_reply, is_slow) = (self.fails(40), self.fails(40), !self.fails(30));
        let mut groups = self.groups.borrow_mut();
        let is_orphan = self.proxies.iter().all(|(it, _)| it.id != groups.on_their_way[index].proxy_id);
        if times_out {
            groups.on_their_way[index].give_up();
        } else if !(self.has_faults && is_slow && (is_orphan || groups.is_lost(index))) {
            groups.deliver(index, loses_reply);
        }
    }

    fn post(&mut self, from: &Proxy, to: String, letter: Letter) {
        // Letters go through the first group.
        let is_fenced = |id: &str| self.groups.borrow().all[0].fenced.contains(id);
        if is_fenced(&from.id) {
            return;
        }
        let is_received = !is_fenced(&to) && self.proxies.iter().any(|(proxy, _)| proxy.id == to);
        // Without faults, a proxy is not so slow that it is fenced.
        if letter.is_reminder && (self.has_faults || !is_received) {
            from.table.borrow_mut().reminded(&to, is_received);
        }
        if is_received && !self.fails(20) {
            let wire = serde_json::to_vec(&letter).unwrap();
            self.letters.push((from.id.clone(), to, serde_json::from_slice(&wire).unwrap()));
        }
    }

    fn deliver_letter(&mut self) {
        let Some(index) = self.random.choice(0..self.letters.len()) else { return };
        let receiver = self.proxies.iter().find(|(proxy, _)| proxy.id == self.letters[index].1).cloned();
        if receiver.as_ref().is_some_and(|(_, until)| *until > self.step) {
            return;
        }
        let (from, _, letter) =
            if self.fails(20) { self.letters[index].clone() } else { self.letters.remove(index) };
        receiver.into_iter().for_each(|(proxy, _)| proxy.table.borrow_mut().receive(&from, letter.clone()));
    }

    fn start_proxy(&mut self) {
        self.started += 1;
        let id = proxy_id(self.started);
        if self.outage.is_none() {
            self.commit(|state| state.register(&registration(&id), 0).unwrap());
        } else {
            (0..GROUPS).for_each(|group| self.groups.borrow_mut().fence(&id, group));
        }
        self.proxies.push((Proxy::new(id, self.groups.clone(), self.history.clone(), self.bug), 0));
    }

    /// Copies the store, loses it, or recovers it.
    fn look_after_store(&mut self) {
        if let Some(outage) = self.outage.take_if(|it| it.ends_at <= self.step) {
            let groups = self.groups.borrow();
            let admitted = |group: &Group| {
                let fenced = &groups.all[usize::from(group.id)].fenced;
                (1..=self.started).map(proxy_id).filter(|id| !fenced.contains(id)).collect()
            };
            let found = self.state.topology.groups.iter().map(|group| (group, admitted(group))).collect();
            let is_running =
                |id: &str| self.proxies.iter().any(|(it, until)| it.id == id && *until <= self.step);
            self.state = outage.recover(found, |id| !is_running(id) && self.random.bool());
            (self.old_store, self.recovered_at) = (State::default(), self.state.topology.epoch);
        } else if self.outage.is_none() && self.fails(1000) {
            self.old_store = self.state.clone();
        } else if self.outage.is_none() && self.fails(3000) {
            let ends_at = self.step + self.random.usize(..400);
            self.outage = Some(Outage::new(ends_at, self.old_store.clone(), self.recovered_at));
        }
    }

    fn commit(&mut self, change: impl FnOnce(&mut State)) {
        let before = self.state.clone();
        change(&mut self.state);
        self.state.finish_change(&before, "leader").unwrap();
    }

    /// One call of a proxy to the dashboard.
    fn sync(&mut self, proxy: &Rc<Proxy>) {
        let (routes, mut report) = (proxy.routes.borrow().clone(), MemberReport::default());
        if let Some(outage) = &mut self.outage {
            return outage.hear(registration(&proxy.id), &routes);
        }
        if !self.state.is_live(&proxy.id) {
            self.commit(|state| state.register(&registration(&proxy.id), routes.topology.epoch).unwrap());
        }
        (report.silent, report.stuck) =
            (proxy.table.borrow().silent_members(), proxy.table.borrow().stuck_members());
        let progress = ProxyProgress::of_applied_epoch(routes.topology.epoch);
        if !self.state.caught_up_groups(&proxy.id, &progress).is_empty() {
            self.commit(|state| drop(state.readmit(&proxy.id, &progress)));
        }
        let is_listening = !self.groups.borrow().all[0].fenced.contains(&proxy.id);
        if self.state.may_join(&proxy.id, is_listening) {
            self.commit(|state| state.join(&proxy.id, is_listening));
        }
        for id in self.state.accused(&proxy.id, &report) {
            self.commit(|state| state.exclude(&id));
        }
        if routes.topology.epoch != self.state.topology.epoch {
            let routes = routes.with_topology(self.state.topology.clone(), &[], Instant::now());
            proxy.follow(Arc::new(routes.with_members(Some(self.state.members()))));
        }
    }

    /// One pass of a primary's monitor.
    fn look_after_group(&mut self) {
        let group = self.random.u16(..GROUPS);
        let is_careless = self.bug == Some(Bug::FenceIsNotConfirmed) && self.random.usize(..10) > 0;
        if !is_careless {
            let mut groups = self.groups.borrow_mut();
            groups.all[usize::from(group)].fenced.clear();
            let is_shut_out =
                |id: &String| self.state.is_fenced(id, group) || !self.state.registrations.contains_key(id);
            (1..=self.started).map(proxy_id).filter(is_shut_out).for_each(|id| groups.fence(&id, group));
        }
        let unfenced = self.state.membership.unfenced.iter().filter(|(_, groups)| groups.contains(&group));
        for id in Vec::from_iter(unfenced.map(|(id, _)| id.clone())) {
            self.commit(|state| state.confirm_exclusion(&id, group));
        }
    }
}

fn proxy_id(number: usize) -> String {
    format!("p{number}")
}

fn registration(id: &str) -> Registration {
    let proxy = slotway_topology::Proxy {
        id: id.into(),
        address: "host:9".into(),
        cluster_address: None,
        is_leaving: false,
    };
    let (admin_address, version, secret_sha256) = Default::default();
    Registration { proxy, admin_address, version, secret_sha256, knows_locks: true, zone: None }
}

#[test]
fn an_old_store_brings_back_no_member_that_may_have_been_excluded() {
    let mut world = World::new(0, None);
    (0..4).for_each(|_| world.start_proxy());
    let proxies = Vec::from_iter(world.proxies.iter().map(|(proxy, _)| proxy.clone()));
    proxies.iter().for_each(|proxy| world.sync(proxy));
    let [kept, silent, shut_out, ahead] = &proxies[..] else { unreachable!() };
    let mut outage = Outage::new(0, world.state.clone(), 0);
    [kept, shut_out].iter().for_each(|it| outage.hear(registration(&it.id), &it.routes.borrow()));
    // This one knows of a later epoch, and does not say who the members were then.
    let later = Topology { epoch: world.state.topology.epoch + 1, ..world.state.topology.clone() };
    let routes = ahead.routes.borrow().with_topology(later, &[], Instant::now()).with_members(None);
    outage.hear(registration(&ahead.id), &routes);
    world.groups.borrow_mut().fence(&shut_out.id, 1);
    world.outage = Some(outage);
    world.look_after_store();

    let Membership { joined, unfenced } = &world.state.membership;
    assert_eq!(Vec::from_iter(joined.keys()), [&kept.id]);
    assert_eq!(Vec::from_iter(unfenced.keys()), [&silent.id, &shut_out.id, &ahead.id]);
}
