//! Chooses what happens next, and plays the dashboard.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use slotway_coordination::locks::Letter;
use slotway_coordination::state::{Registration, State};
use slotway_topology::api::{MemberReport, ProxyProgress};
use slotway_topology::{Group, SlotRange, Topology};

use crate::checks::History;
use crate::groups::{GROUPS, Groups, SLOTS};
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
        Self { random, bug, state, proxies, started, letters, groups, history, step, has_faults }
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
        groups.on_their_way.is_empty()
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
        match self.random.usize(..100) {
            0..25 => self.deliver_request(),
            25..40 => self.deliver_letter(),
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
        let id = format!("p{}", self.started);
        let proxy = slotway_topology::Proxy {
            id: id.clone(),
            address: "host:9".into(),
            cluster_address: None,
            is_leaving: false,
        };
        let (admin_address, version, secret_sha256) = Default::default();
        let registration =
            Registration { proxy, admin_address, version, secret_sha256, knows_locks: true, zone: None };
        self.commit(|state| state.register(&registration, 0).unwrap());
        self.proxies.push((Proxy::new(id, self.groups.clone(), self.history.clone(), self.bug), 0));
    }

    fn commit(&mut self, change: impl FnOnce(&mut State)) {
        let before = self.state.clone();
        change(&mut self.state);
        self.state.finish_change(&before, "leader").unwrap();
    }

    /// One call of a proxy to the dashboard.
    fn sync(&mut self, proxy: &Rc<Proxy>) {
        let (routes, mut report) = (proxy.routes.borrow().clone(), MemberReport::default());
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
            self.state
                .fences
                .keys()
                .filter(|id| self.state.is_fenced(id, group))
                .for_each(|id| groups.fence(id, group));
        }
        let unfenced = self.state.membership.unfenced.iter().filter(|(_, groups)| groups.contains(&group));
        for id in Vec::from_iter(unfenced.map(|(id, _)| id.clone())) {
            self.commit(|state| state.confirm_exclusion(&id, group));
        }
    }
}
