//! A proxy: the real routes, gates, acknowledgements and write guards, with modelled connections.
//!
//! A released proxy is the same with its habits: it acknowledges whole epochs in order, and every freeze waits for
//! every command that has started, even a read of the whole keyspace.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slotway_coordination::failover::Role;
use slotway_coordination::proxy::{Acknowledgements, Action, Gate, ReplicaAnswer, Routes, WriteGuard};
use slotway_coordination::state::Owner;
use slotway_topology::Group;
use slotway_topology::api::{Observer, ProxyProgress, SYNC_HOLD_MS};

use crate::clients::Client;
use crate::messages::{Body, Call, ProxyId};
use crate::network::{FIRST_PROXY, index};
use crate::requests::{BACKEND_TIMEOUT, Caller};
use crate::setup::{Bug, Weather};
use crate::watch::Watch;
use crate::world::{DOWN_AFTER, World, ms};

const THREADS: usize = 2;
const POLL_TIMEOUT: Duration = ms(SYNC_HOLD_MS + 500);
const TOUCH_TIMEOUT: Duration = ms(2 * SYNC_HOLD_MS);

pub struct Proxy {
    pub id: ProxyId,
    pub is_released: bool,
    pub routes: Arc<Routes>,
    pub threads: [Thread; THREADS],
    acknowledgements: Acknowledgements,
    watch: Watch,
    /// By group, each with the primary's address.
    write_guards: Vec<(usize, WriteGuard)>,
    poll: Option<Poll>,
    answered_at: Option<Instant>,
}

struct Poll {
    number: u64,
    term: u64,
    sent_at: Instant,
    serial: u64,
}

#[derive(Default)]
pub struct Thread {
    gate: Gate,
    pub clients: Vec<Client>,
    /// The freezes that wait for connections, each with its groups and the last request that was made before it.
    drains: Vec<(u64, Vec<u16>, u64)>,
    /// Each group that is being caught up with, from which epoch, and since when.
    catch_ups: Vec<(u16, u64, Instant)>,
}

impl Proxy {
    pub fn clients(&self) -> impl Iterator<Item = &Client> {
        self.threads.iter().flat_map(|thread| &thread.clients)
    }

    /// A server closes the connections of a user that it loses.
    pub fn lose_connections_to(&mut self, server: usize) {
        let clients = self.threads.iter_mut().flat_map(|thread| &mut thread.clients);
        clients.filter_map(Client::request_mut).for_each(|request| request.lose_connection_to(server));
    }

    pub fn has_written_everywhere_since(&self, time: Instant) -> bool {
        self.clients().all(|client| client.has_written_since(time))
    }

    pub fn is_at_rest(&self) -> bool {
        let progress = self.acknowledgements.progress();
        progress.applied_epoch() == progress.epoch
            && self.threads.iter().all(|thread| thread.gate.guard_count() == 0)
            && self.clients().all(Client::is_idle)
    }
}

impl World<'_> {
    pub fn kill_proxy(&mut self, number: usize) {
        self.proxies[number] = None;
        self.network.paused[FIRST_PROXY + number] = false;
        self.drop_messages(FIRST_PROXY + number);
    }

    pub fn restart_proxy(&mut self, number: usize) {
        self.kill_proxy(number);
        self.last_proxy_id += 1;
        // A hung group does hold up a released proxy, and so its fellows' clients.
        let is_released = number == 0 && self.setup.weather != Weather::HungGroup;
        let mut threads: [Thread; THREADS] = Default::default();
        for group in self.groups() {
            threads[usize::from(group) % THREADS].clients.push(Client::of_group(group));
        }
        threads.iter_mut().for_each(|thread| thread.clients.push(Client::odd()));
        self.trace(format_args!("proxy {} starts on node {}", self.last_proxy_id, FIRST_PROXY + number));
        self.proxies[number] = Some(Box::new(Proxy {
            id: self.last_proxy_id,
            routes: Arc::default(),
            acknowledgements: Acknowledgements::new(THREADS),
            watch: Watch::default(),
            write_guards: vec![Default::default(); self.members.len()],
            poll: None,
            answered_at: None,
            is_released,
            threads,
        }));
    }

    pub fn run_proxy(&mut self, number: usize) {
        let node = FIRST_PROXY + number;
        let Some(mut proxy) = self.proxies[number].take_if(|_| !self.network.paused[node]) else { return };
        let caller = Caller { node, id: proxy.id, is_released: proxy.is_released };
        // It writes before it listens, as one that has just woken from a pause does.
        for thread in &mut proxy.threads {
            thread.clients.iter_mut().for_each(|client| self.run_client(caller, &mut thread.gate, client));
        }
        self.take_answers(node, &mut proxy);
        self.guard_writes(caller, &mut proxy);
        for (position, thread) in proxy.threads.iter_mut().enumerate() {
            if !Arc::ptr_eq(thread.gate.routes(), &proxy.routes) && !self.one_in(5) {
                self.follow_routes(thread, proxy.routes.clone());
            }
            self.finish_actions(node, thread);
            proxy.acknowledgements.update(position, thread.gate.progress());
        }
        self.call(node, &mut proxy);
        if proxy.routes.topology.epoch > 0 {
            self.probe_primaries(node, &mut proxy.watch, &proxy.routes.topology);
            self.report(node, &mut proxy.watch, || Observer::Proxy(caller.id.to_string()));
        }
        self.proxies[number] = Some(proxy);
    }

    fn take_answers(&mut self, node: usize, proxy: &mut Proxy) {
        for message in self.receive(node) {
            let Body::Answer { call, state } = message.body else { continue };
            if proxy.poll.take_if(|poll| poll.number == call).is_none() {
                continue;
            }
            if state.topology.epoch != proxy.routes.topology.epoch {
                if proxy.routes.check_successor(&state.topology).is_err() {
                    continue;
                }
                let failovers =
                    if proxy.is_released { Vec::new() } else { state.freezes_of(Owner::Failover) };
                proxy.routes =
                    Arc::new(proxy.routes.with_topology(state.topology.clone(), &failovers, self.now));
                self.trace(format_args!("proxy {} has epoch {}", proxy.id, state.topology.epoch));
            }
            proxy.answered_at = Some(self.now);
        }
    }

    /// Keeps a poll open, and replaces it when there is more to acknowledge.
    fn call(&mut self, node: usize, proxy: &mut Proxy) {
        let mut progress = proxy.acknowledgements.progress().clone();
        if proxy.is_released || self.setup.has(Bug::EpochsInOrder) {
            progress = ProxyProgress::of_applied_epoch(progress.applied_epoch());
        }
        let open = proxy.poll.as_ref().filter(|poll| self.now - poll.sent_at < POLL_TIMEOUT);
        // It stays with a leader that has been deposed until a call there times out.
        let mut leaders = self.deposed.iter().chain(&self.leader);
        let called = open.and_then(|poll| leaders.find(|leader| leader.term == poll.term));
        if called.is_some() && open.is_some_and(|poll| poll.serial == progress.serial) {
            return;
        }
        let Some((to, term)) = called.or(self.leader.as_ref()).map(|it| (it.node, it.term)) else { return };
        let number = self.new_name();
        proxy.poll = Some(Poll { number, term, sent_at: self.now, serial: progress.serial });
        let known_epoch = proxy.routes.topology.epoch;
        self.send(node, to, Body::Call(Call { proxy: proxy.id, number, known_epoch, progress }));
    }

    fn follow_routes(&mut self, thread: &mut Thread, routes: Arc<Routes>) {
        for action in thread.gate.follow(routes) {
            match action {
                Action::Abort { group } => {
                    let requests = thread.clients.iter_mut().filter_map(Client::request_mut);
                    requests.filter(|request| request.group == group).for_each(|request| request.abort());
                }
                Action::Drain { freeze, groups } => thread.drains.push((freeze, groups, self.new_name())),
                Action::CatchUp { group, from_epoch } => thread.catch_ups.push((group, from_epoch, self.now)),
            }
        }
    }

    fn finish_actions(&mut self, node: usize, Thread { gate, clients, drains, catch_ups }: &mut Thread) {
        let is_drained = |(_, groups, last): &mut (u64, Vec<u16>, u64)| {
            let mut shared = clients.iter().filter_map(Client::request).filter(|it| !it.is_blocking());
            !shared.any(|request| request.number < *last && groups.contains(&request.group))
        };
        drains.extract_if(.., is_drained).for_each(|(freeze, ..)| gate.drained(freeze));
        catch_ups.retain(|&(group, from_epoch, since)| {
            let primary = gate.routes().primary(group).expect("no group is removed");
            let is_done =
                self.is_alive_to(node, index(primary)).is_some() || self.now - since > BACKEND_TIMEOUT;
            if is_done {
                gate.caught_up(group, from_epoch);
            }
            !is_done
        });
    }

    fn guard_writes(&mut self, caller: Caller, proxy: &mut Proxy) {
        let has_dashboard = proxy.answered_at.is_some_and(|at| self.now - at < TOUCH_TIMEOUT);
        let mut cut_off = Vec::new();
        for (group, (guarded, guard)) in proxy.routes.topology.groups.iter().zip(&mut proxy.write_guards) {
            let place = index(&group.primary);
            if std::mem::replace(guarded, place) != place {
                *guard = WriteGuard::default();
            }
            let in_touch =
                self.connect(caller, group.id, place).map(|it| self.servers[it].replicas_in_touch(self.now));
            guard.review(group, in_touch, has_dashboard, DOWN_AFTER, self.now);
            if guard.wants_answers() && !proxy.is_released {
                let answers =
                    group.replicas.iter().map(|replica| self.ask_replica(caller, group, index(replica)));
                guard.answered(&Vec::from_iter(answers), self.now);
            }
            cut_off.extend((guard.holds_writes() && !self.setup.has(Bug::NoWriteGuard)).then_some(group.id));
        }
        if let Some(routes) = proxy.routes.with_cut_off(&cut_off, self.now) {
            proxy.routes = Arc::new(routes);
        }
    }

    fn ask_replica(&self, caller: Caller, group: &Group, place: usize) -> ReplicaAnswer {
        match self.connect(caller, group.id, place).map(|server| &self.servers[server].role) {
            None if self.is_alive_to(caller.node, place).is_none() => ReplicaAnswer::Silent,
            None => ReplicaAnswer::Absent,
            Some(Role::Following(primary)) if *primary == group.primary => ReplicaAnswer::Follows,
            Some(_) => ReplicaAnswer::TakingOver,
        }
    }
}
