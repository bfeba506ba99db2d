//! A model of an operator, who agrees to every loss that a command states and to no other.

use std::collections::BTreeMap;

use slotway_coordination::consent::Consent;
use slotway_coordination::failover::{Ownership, Phase, Quarantine, Waiver, last_resort, loss, successor};
use slotway_coordination::recovery::{Found, Sources, rebuild};
use slotway_topology::api::Loss;

use super::leader::Standing;
use super::monitor::Probe;
use super::network::{address, index};
use super::store::{CLUSTER_ID, GROUP_ID};
use super::world::{Violation, World};

impl World<'_> {
    /// Whether a command would take its data for the group's, and a look at it shows that it is no stranger's.
    fn is_offered(&self, probe: &Probe) -> bool {
        match probe.ownership {
            Ownership::Quarantined(Quarantine::Foreign) => probe.server < self.members,
            Ownership::Quarantined(Quarantine::Twin(_)) => false,
            _ => true,
        }
    }

    /// Does what `check` would advise, once the faults have ended and the group has not come right by itself.
    pub(super) fn intervene(&mut self) -> Result<(), Violation> {
        let (leader, record) = (self.leader.as_ref().expect("it was healed"), self.store.record());
        let quarantined = leader.answers().find(|(_, probe)| probe.is_quarantined()).map(|(place, _)| place);
        let twins = leader.answers().find_map(|(place, probe)| match &probe.ownership {
            Ownership::Quarantined(Quarantine::Twin(twin)) => Some([address(place), twin.clone()]),
            _ => None,
        });
        match (&record.phase, twins, quarantined) {
            _ if leader.standing == Standing::Behind => self.recover_store(),
            (_, Some(twins), _) => self.move_servers(twins),
            _ if record.is_in_maintenance() => self.end_maintenance(),
            (Phase::Down { .. }, ..) => self.accept_loss(),
            (.., Some(place)) => self.wipe(place),
            _ => Ok(()),
        }
    }

    /// `slotway failover`.
    pub(super) fn ask_for_switchover(&mut self) -> Result<(), Violation> {
        let (group, mut record) = (self.store.group().clone(), self.store.record().clone());
        let is_at_rest = record.phase == Phase::Serving && !record.is_in_maintenance();
        let Some(leader) = self.acting_leader().filter(|_| is_at_rest) else { return Ok(()) };
        let probe_results = leader.probe_results(&group);
        let Ok((to, _)) = successor(&group, &record, &probe_results, None) else { return Ok(()) };
        (record.phase, record.rollback_cause) = (Phase::CatchingUp { to: to.clone() }, None);
        self.commit(group, record)
    }

    /// `slotway server move`, for two servers that the dashboard came to know under each other's names.
    fn move_servers(&mut self, [one, other]: [String; 2]) -> Result<(), Violation> {
        self.trace(format_args!("the operator exchanges {one} and {other} in the store"));
        let moved = |address: &String| match address {
            _ if *address == one => other.clone(),
            _ if *address == other => one.clone(),
            _ => address.clone(),
        };
        self.change_store(|state| state.readdress(moved));
        self.leader.as_mut().expect("it was asked").probes = Default::default();
        self.statistics.moved_servers += 1;
        self.judge_term()
    }

    /// `slotway failover --accept-data-loss`.
    pub(super) fn accept_loss(&mut self) -> Result<(), Violation> {
        let record = self.store.record();
        let is_due = matches!(record.phase, Phase::Down { .. }) && !record.is_in_maintenance();
        let Some(leader) = self.acting_leader().filter(|_| is_due) else { return Ok(()) };
        let group = self.store.group();
        let advised = last_resort(group, self.store.record(), &leader.probe_results(group)).ok();
        let is_fit = |place: &usize| leader.probes[*place].as_ref().is_some_and(|it| self.is_offered(it));
        let fit = advised.into_iter().chain(group.servers()).map(|address| index(address)).find(is_fit);
        let Some(to) = fit else { return Ok(()) };
        self.statistics.accepted_losses += 1;
        self.choose(to)
    }

    /// Makes the server at the address `to` the primary, whatever it holds.
    fn choose(&mut self, to: usize) -> Result<(), Violation> {
        self.trace(format_args!("the operator chooses {}", address(to)));
        let (mut group, mut record) = (self.store.group().clone(), self.store.record().clone());
        let leader = self.leader.as_ref().expect("it was asked");
        let (mut others, chosen) =
            (leader.probe_results(&group), leader.probes[to].as_ref().expect("it answers"));
        others.remove(&address(to));
        let stated = others.iter().filter_map(|(other, seen)| loss(CLUSTER_ID, other, seen, &chosen.seen));
        let losses = Vec::from_iter(stated);
        let consent = Consent::to(&losses, None).expect("no plan was shown");
        let waivers = others
            .iter()
            .map(|(other, seen)| (other.clone(), Waiver::agreed(&consent, other, seen, &chosen.seen)));
        record.accept_loss(&mut group, &address(to), &chosen.seen, BTreeMap::from_iter(waivers));
        let server_at = |loss: &Loss| leader.probes[index(&loss.server)].as_ref().expect("it answers").server;
        self.agree_to(Vec::from_iter(losses.iter().map(server_at)), chosen.server);
        self.promises.is_loss_accepted = true;
        self.promises.passed_over.extend(self.store.record().run_id.parse::<u64>());
        self.commit(group, record)
    }

    fn agree_to(&mut self, losers: Vec<usize>, primary: usize) {
        for server in losers {
            self.trace(format_args!("the operator gives up server {server}"));
            self.consent_to_overwriting(server, primary);
        }
    }

    /// `slotway server wipe`.
    pub(super) fn wipe(&mut self, place: usize) -> Result<(), Violation> {
        let (group, mut record) = (self.store.group().clone(), self.store.record().clone());
        let is_at_rest = record.phase == Phase::Serving && !record.is_in_maintenance();
        let Some(leader) = self.acting_leader().filter(|_| is_at_rest) else { return Ok(()) };
        let is_fit = |it: &&Probe| it.is_quarantined() && self.is_offered(it);
        let primary = leader.probes[index(&group.primary)].as_ref().filter(|it| !it.is_quarantined());
        let Some((probe, primary)) = leader.probes[place].as_ref().filter(is_fit).zip(primary) else {
            return Ok(());
        };
        let (seen, server) = (&probe.seen, address(place));
        let losses = [Loss { server: server.clone(), whose: seen.stamp.owner(CLUSTER_ID), keys: seen.keys }];
        let consent = Consent::to(&losses, None).expect("no plan was shown");
        record
            .provenance
            .waivers
            .insert(server.clone(), Waiver::agreed(&consent, &server, seen, &primary.seen));
        self.consent_to_overwriting(probe.server, primary.server);
        self.trace(format_args!("the operator wipes {server}"));
        self.statistics.wipes += 1;
        self.commit(group, record)
    }

    /// `slotway maintenance on`. It returns whether the group is in maintenance, with no order on its way.
    pub(super) fn begin_maintenance(&mut self) -> bool {
        if self.acting_leader().is_none() || self.store.record().phase.is_changing() {
            return false;
        }
        self.store.record_mut().maintenance_since_unix_ms = Some(0);
        self.deliveries = Default::default();
        true
    }

    /// `slotway maintenance off`, which takes a primary that has restarted with data to be the operator's choice.
    fn end_maintenance(&mut self) -> Result<(), Violation> {
        let Some(leader) = self.acting_leader() else { return Ok(()) };
        let (group, place) = (self.store.group(), index(&self.store.group().primary));
        let Some(primary) = &leader.probes[place] else { return Ok(()) };
        let is_serving = !primary.is_quarantined() && self.store.record().clears(&primary.seen);
        let is_empty =
            primary.seen.keys == 0 && leader.probe_results(group).values().any(|seen| seen.keys > 0);
        let is_chosen = self.is_offered(primary) && !is_serving && !is_empty;
        self.store.record_mut().maintenance_since_unix_ms = None;
        self.statistics.backups_chosen += u64::from(is_chosen);
        if is_chosen { self.choose(place) } else { Ok(()) }
    }

    /// `slotway recover`, with the address of every server.
    fn recover_store(&mut self) -> Result<(), Violation> {
        let examine = |place: usize| {
            let server = &self.servers[place];
            let admitted = server.users.proxies.iter().enumerate().filter(|(_, admits)| **admits);
            let admitted = admitted.map(|(proxy, _)| proxy.to_string()).collect();
            let seen = server.probe_result(self.now, self.persistence);
            Found { address: address(place), seen, group: GROUP_ID, admitted }
        };
        let (found, mut losses) = (Vec::from_iter((0..self.members).map(examine)), Vec::new());
        self.change_store(|state| {
            let outcome =
                rebuild(state, Sources { found: &found, witnesses: &[], now_unix_ms: 0 }, false, None);
            losses = outcome.expect("every server answers, and one has a stamp").losses;
        });
        self.trace(format_args!("recovered: {} {:?}", self.store.group().primary, self.store.record()));
        let primary = index(&self.store.group().primary);
        self.store.fences = self.servers[primary].users.proxies.map(|it| (!it).then_some(self.store.epoch()));
        let leader = self.leader.as_mut().expect("it was asked");
        (leader.standing, leader.probes) = (Standing::CheckingSince(self.now), Default::default());
        self.statistics.recoveries += 1;
        self.agree_to(losses.iter().map(|loss| index(&loss.server)).collect(), primary);
        self.promises.is_loss_accepted |= !losses.is_empty();
        self.judge_term()
    }
}
