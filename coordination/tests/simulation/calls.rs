//! A leader's dealings with the proxies, around the real presence.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use slotway_coordination::presence::Timeouts;
use slotway_coordination::state::Registration;
use slotway_topology::Proxy;
use slotway_topology::api::SYNC_HOLD_MS;

use crate::leader::{Freshness, Leader};
use crate::messages::{Body, Call};
use crate::network::{FIRST_PROXY, index};
use crate::setup::Bug;
use crate::store::roles;
use crate::world::{World, ms};

const TIMEOUTS: Timeouts = Timeouts { live: ms(2000), registered: ms(2500) };
const SWEEP_INTERVAL: Duration = ms(250);

/// A call that has not been answered yet.
pub struct OpenPoll {
    node: usize,
    call: Call,
    /// When the proxy was found or made to be registered.
    since: Option<Instant>,
}

impl World<'_> {
    pub fn take_calls(&mut self, leader: &mut Leader) {
        for message in self.receive(leader.node) {
            match message.body {
                Body::Call(call) => self.take_call(leader, message.from, call),
                Body::Report(report) => drop(leader.observers.receive(&leader.state, report, self.now)),
                Body::Answer { .. } => {}
            }
        }
    }

    fn take_call(&mut self, leader: &mut Leader, node: usize, call: Call) {
        let (id, mut progress) = (call.proxy.to_string(), call.progress.clone());
        if call.known_epoch > leader.state.topology.epoch {
            leader.freshness = Freshness::Behind;
        }
        let before = leader.presence.progress(&id).clone();
        self.statistics.late_calls += u64::from(progress.serial < before.serial);
        if self.setup.has(Bug::LatePollWins) {
            progress.serial = before.serial + 1;
        }
        leader.presence.hear(&id, Some(progress));
        leader.observers.hear(&id, self.now);
        self.judge_acknowledgement(&leader.state, &before, leader.presence.progress(&id));
        leader.polls.retain(|poll| poll.node != node || poll.call.number > call.number);
        leader.polls.push(OpenPoll { node, call, since: None });
    }

    /// Lets a new leader see every server and proxy before it decides whether its store is current.
    pub fn look_around(&mut self) {
        let mut leader = self.leader.take().expect("it has just begun");
        self.deliveries = Default::default();
        self.places().into_iter().for_each(|place| self.run_monitor(&mut leader, place));
        if self.proxies.iter().flatten().any(|it| it.routes.topology.epoch > leader.state.topology.epoch) {
            leader.freshness = Freshness::Behind;
        }
        self.leader = Some(leader);
    }

    /// A call fails if one of its commits does.
    pub fn register_callers(&mut self, leader: &mut Leader) {
        let mut polls = std::mem::take(&mut leader.polls);
        polls.retain_mut(|poll| {
            let is_new = poll.since.is_none();
            poll.since.get_or_insert(self.now);
            !is_new || self.register(leader, poll)
        });
        leader.polls = polls;
    }

    fn register(&mut self, leader: &mut Leader, poll: &OpenPoll) -> bool {
        let id = &poll.call.proxy.to_string();
        if !leader.state.is_live(id) {
            let proxy = Proxy {
                id: id.clone(),
                address: format!("p:{}", poll.node),
                cluster_address: None,
                is_leaving: false,
            };
            let (admin_address, version, secret_sha256) = Default::default();
            let registration =
                Registration { proxy, admin_address, version, secret_sha256, knows_locks: false, zone: None };
            let known_epoch =
                if self.setup.has(Bug::ForgottenProxyIsTrusted) { 0 } else { poll.call.known_epoch };
            if self.commit(leader, |state, _| state.register(&registration, known_epoch)).is_err() {
                return false;
            }
        }
        leader.state.caught_up_groups(id, leader.presence.progress(id)).is_empty()
            || self.commit(leader, |state, presence| Ok(state.readmit(id, presence.progress(id)))).is_ok()
    }

    pub fn answer_polls(&mut self, leader: &mut Leader) {
        let now = self.now;
        let is_due = |poll: &mut OpenPoll| {
            poll.call.known_epoch != leader.state.topology.epoch
                || poll.since.is_some_and(|since| now - since >= ms(SYNC_HOLD_MS))
        };
        for poll in leader.polls.extract_if(.., is_due) {
            self.send(
                leader.node,
                poll.node,
                Body::Answer { call: poll.call.number, state: leader.state.clone() },
            );
        }
    }

    /// Looks for proxies that are late or silent, and drops the silent ones.
    pub fn sweep(&mut self, leader: &mut Leader) {
        let state = leader.state.clone();
        if let Some(search) =
            leader.presence.search_late(&state).filter(|_| !self.setup.has(Bug::DeadProxiesAreAwaited))
        {
            let groups = state.claims.values().flat_map(|claim| &claim.groups);
            let answers = groups.filter_map(|&group| self.connected_to(leader, group));
            if let Some(connected) = answers.reduce(|all, ids| &all | &ids) {
                leader.presence.found_late(search, &connected);
            }
        }
        leader.unswept += self.elapsed;
        if leader.unswept < SWEEP_INTERVAL {
            return;
        }
        self.confirm_exclusions(leader);
        leader.presence.pass(std::mem::take(&mut leader.unswept), &state, TIMEOUTS);
        leader.observers.forget_silent(&state, TIMEOUTS.live, self.now);
        let expired = leader.presence.search_expired(&state, TIMEOUTS).map(|search| {
            let answers: Option<Vec<_>> =
                self.groups().map(|group| self.connected_to(leader, group)).collect();
            let connected = answers.map(|all| all.into_iter().flatten().collect());
            leader.presence.found_expired(search, connected.as_ref(), TIMEOUTS)
        });
        if expired.is_some() || leader.presence.has_silent(&state, TIMEOUTS) {
            let _ = self.commit(leader, |state, presence| {
                Ok(presence.drop_silent(state, expired.as_ref(), TIMEOUTS))
            });
        }
    }

    /// Stores each group whose primary answers, and has no users of a proxy that a recovery has excluded.
    fn confirm_exclusions(&mut self, leader: &mut Leader) {
        for (id, groups) in leader.state.membership.unfenced.clone() {
            for group in groups {
                let primary = &self.servers[index(&roles(&leader.state, group).0.primary)];
                if self.connected_to(leader, group).is_some() && !primary.users.proxies.ids().contains(&id) {
                    let _ = self.commit(leader, |state, _| {
                        state.confirm_exclusion(&id, group);
                        Ok(())
                    });
                }
            }
        }
    }

    /// The proxies in CLIENT LIST of the group's servers, if the primary answers. Each is connected to the server that
    /// it takes for the primary.
    fn connected_to(&self, leader: &Leader, group: u16) -> Option<BTreeSet<String>> {
        let primary = &roles(&leader.state, group).0.primary;
        self.is_alive_to(leader.node, index(primary))
            .filter(|it| *it && leader.probe_result(primary).is_some())?;
        let proxies = (FIRST_PROXY..).zip(&self.proxies).filter_map(|(node, proxy)| {
            let proxy = proxy.as_ref()?;
            let server = self.names.resolve(node, index(proxy.routes.primary(group)?));
            let is_listed = self.network.connects(leader.node, server) && !self.network.is_cut(node, server);
            (is_listed && self.servers[server].admits(proxy.id, group)).then(|| proxy.id.to_string())
        });
        Some(proxies.collect())
    }
}
