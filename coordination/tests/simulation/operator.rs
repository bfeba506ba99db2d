//! A model of an operator, who agrees to every loss that a command states and to no other.

use slotway_coordination::consent::Consent;
use slotway_coordination::failover::{
    Ownership, Phase, Quarantine, Record, Waiver, last_resort, loss, successor,
};
use slotway_coordination::job::{JobRecord, PartRecord, Strays, Work};
use slotway_coordination::migration;
use slotway_coordination::recovery::{Found, Sources, rebuild};
use slotway_coordination::state::State;
use slotway_topology::api::{JobAction, JobChange, Loss, Progress};
use slotway_topology::plan::Move;
use slotway_topology::{Group, SlotSet};

use crate::leader::{Freshness, Leader};
use crate::monitor::Probe;
use crate::network::{OUTSIDER, address, group_of, index};
use crate::promises::owner;
use crate::server::SLOTS;
use crate::setup::Weather;
use crate::store::{CLUSTER_ID, roles};
use crate::world::World;

/// Whether a command would take its data for the group's, and a look at it shows that it is no stranger's.
fn is_offered(probe: &Probe) -> bool {
    match probe.ownership {
        Ownership::Quarantined(Quarantine::Foreign) => probe.server != OUTSIDER,
        Ownership::Quarantined(Quarantine::Twin(_)) => false,
        _ => true,
    }
}

fn is_at_rest(record: &Record) -> bool {
    record.phase == Phase::Serving && !record.is_in_maintenance()
}

impl World<'_> {
    /// Gives a command to the leader, if that runs and may change things. `None` stands for a refusal.
    fn command(&mut self, command: impl FnOnce(&mut Self, &mut Leader) -> Option<()>) -> bool {
        let can_act = |it: &mut Box<Leader>| {
            it.freshness == Freshness::Current && !it.is_unsure && !self.network.paused[it.node]
        };
        let Some(mut leader) = self.leader.take_if(can_act) else { return false };
        leader.is_serving_operator = true;
        let is_done = command(self, &mut leader).is_some();
        leader.is_serving_operator = false;
        self.leader = Some(leader);
        is_done
    }

    fn change(&mut self, leader: &mut Leader, change: impl FnOnce(&mut State)) -> Option<()> {
        let changed = self.commit(leader, |state, _| {
            change(state);
            Ok(())
        });
        changed.ok()
    }

    fn set_roles(&mut self, leader: &mut Leader, group: Group, record: Record) -> Option<()> {
        self.change(leader, |state| {
            let position = usize::from(group.id);
            state.records.insert(group.id, record);
            state.topology.groups[position] = group;
        })
    }

    /// Does what `check` would advise, once the faults have ended and the cluster has not come right by itself.
    pub fn intervene(&mut self) {
        if self.leader.as_ref().expect("it was healed").freshness == Freshness::Behind {
            return self.recover_store();
        }
        self.groups().for_each(|group| self.tend(group));
        self.tell_job(JobAction::Resume);
    }

    fn tend(&mut self, group: u16) {
        let (leader, record) = (self.leader.as_ref().expect("it was healed"), roles(&self.store, group).1);
        let answers = || leader.answers().filter(|(place, _)| group_of(*place) == group);
        let quarantined = answers().find(|(_, probe)| probe.is_quarantined()).map(|(place, _)| place);
        let twins = answers().find_map(|(place, probe)| match &probe.ownership {
            Ownership::Quarantined(Quarantine::Twin(twin)) => Some([address(place), twin.clone()]),
            _ => None,
        });
        match (&record.phase, twins, quarantined) {
            (_, Some(twins), _) => self.move_servers(twins),
            _ if record.is_in_maintenance() => self.end_maintenance(group),
            (Phase::Down { .. }, ..) => self.accept_loss(group),
            (.., Some(place)) => self.wipe(place),
            _ => {}
        }
    }

    /// `slotway move`, one way or the other between two groups. The source keeps a slot.
    pub fn start_move(&mut self, mut groups: [u16; 2]) {
        self.random.shuffle(&mut groups);
        self.command(|world, leader| {
            let state = leader.state.clone();
            let owned = Vec::from_iter((0..SLOTS).filter(|&slot| owner(&state, slot) == groups[0]));
            if state.unfinished_jobs().next().is_some() || owned.len() < 2 {
                return None;
            }
            let slots = SlotSet::from_iter(owned.iter().copied().skip(world.random.usize(1..owned.len())));
            let [from, to] = groups.map(|group| roles(&state, group).0.name.clone());
            world.trace(format_args!("the operator moves slots {slots} from {from} to {to}"));
            let part = PartRecord {
                strays: Strays::Absent,
                ..PartRecord::new(from.clone(), slots.clone(), Progress::default())
            };
            let work = Work::Slots(vec![Move { from, to, slots }]);
            world.change(leader, |state| {
                state.last_job_id += 1;
                state.jobs.push(JobRecord::new(state.last_job_id, "move".into(), work, vec![part], 0));
                (state.topology.counted_jobs, state.topology.is_moving_keys) =
                    (vec![state.last_job_id], true);
            })
        });
    }

    pub fn steer_job(&mut self) {
        let action = [JobAction::Cancel, JobAction::Cancel, JobAction::Pause, JobAction::Resume]
            [self.random.usize(..4)];
        self.tell_job(action);
    }

    /// `slotway jobs cancel`, `pause` or `resume`.
    fn tell_job(&mut self, action: JobAction) {
        self.command(|world, leader| {
            let job = leader.state.unfinished_jobs().next()?.id;
            world.trace(format_args!("the operator tells the job to {action:?}"));
            let change = JobChange { action: Some(action), ..JobChange::default() };
            world.commit(leader, |state, _| migration::steer(state, job, &change)).ok()
        });
    }

    /// `slotway failover`.
    pub fn ask_for_switchover(&mut self, id: u16) {
        self.command(|world, leader| {
            let (group, record) = Some(roles(&leader.state, id)).filter(|(_, record)| is_at_rest(record))?;
            let to = successor(group, record, &leader.probe_results(group), None, |_| Default::default())
                .ok()?
                .0
                .clone();
            let record = Record { phase: Phase::CatchingUp { to }, rollback_cause: None, ..record.clone() };
            world.set_roles(leader, group.clone(), record)
        });
    }

    /// `slotway server move`, for two servers that the dashboard came to know under each other's names.
    fn move_servers(&mut self, [one, other]: [String; 2]) {
        self.trace(format_args!("the operator exchanges {one} and {other} in the store"));
        let moved = |address: &String| match address {
            _ if *address == one => other.clone(),
            _ if *address == other => one.clone(),
            _ => address.clone(),
        };
        self.command(|world, leader| {
            world.statistics.moved_servers += 1;
            leader.probes = Default::default();
            world.change(leader, |state| state.readdress(moved))
        });
    }

    /// `slotway failover --accept-data-loss`.
    pub fn accept_loss(&mut self, id: u16) {
        self.command(|world, leader| {
            let is_due =
                |record: &Record| matches!(record.phase, Phase::Down { .. }) && !record.is_in_maintenance();
            let (group, record) = Some(roles(&leader.state, id)).filter(|(_, record)| is_due(record))?;
            let advised = last_resort(group, record, &leader.probe_results(group)).ok();
            let is_fit = |place: &usize| leader.probes[*place].as_ref().is_some_and(is_offered);
            let to = advised.into_iter().chain(group.servers()).map(|address| index(address)).find(is_fit)?;
            world.statistics.accepted_losses += 1;
            world.choose(leader, to)
        });
    }

    /// Makes the server at the address `to` the primary, whatever it holds.
    fn choose(&mut self, leader: &mut Leader, to: usize) -> Option<()> {
        self.trace(format_args!("the operator chooses {}", address(to)));
        let (group, record) = roles(&leader.state, group_of(to));
        let (mut group, mut record) = (group.clone(), record.clone());
        let (mut others, chosen) =
            (leader.probe_results(&group), leader.probes[to].as_ref().expect("it answers"));
        others.remove(&address(to));
        let losses = Vec::from_iter(
            others.iter().filter_map(|(other, seen)| loss(CLUSTER_ID, other, seen, &chosen.seen)),
        );
        let consent = Consent::to(&losses, None).expect("no plan was shown");
        let waivers = others
            .iter()
            .map(|(other, seen)| (other.clone(), Waiver::agreed(&consent, other, seen, &chosen.seen)));
        for Loss { server, .. } in &losses {
            self.consent_to_overwriting(
                leader.probes[index(server)].as_ref().expect("it answers").server,
                chosen.server,
            );
        }
        self.promises(group.id).is_loss_accepted = true;
        self.promises(group.id).passed_over.extend(record.run_id.parse::<u64>());
        record.accept_loss(&mut group, &address(to), &chosen.seen, waivers.collect());
        self.set_roles(leader, group, record)
    }

    /// `slotway server wipe`.
    pub fn wipe(&mut self, place: usize) {
        self.command(|world, leader| {
            let (group, record) =
                Some(roles(&leader.state, group_of(place))).filter(|(_, it)| is_at_rest(it))?;
            let primary = leader.probes[index(&group.primary)].as_ref().filter(|it| !it.is_quarantined())?;
            let probe = leader.probes[place].as_ref().filter(|it| it.is_quarantined() && is_offered(it))?;
            let (seen, server, mut record) = (&probe.seen, address(place), record.clone());
            let losses =
                [Loss { server: server.clone(), whose: seen.stamp.owner(CLUSTER_ID), keys: seen.keys }];
            let consent = Consent::to(&losses, None).expect("no plan was shown");
            record
                .provenance
                .waivers
                .insert(server.clone(), Waiver::agreed(&consent, &server, seen, &primary.seen));
            world.consent_to_overwriting(probe.server, primary.server);
            world.statistics.wipes += 1;
            world.set_roles(leader, group.clone(), record)
        });
    }

    /// `slotway maintenance on` for group 0. It returns whether that is in maintenance, with no order on its way.
    pub fn begin_maintenance(&mut self) -> bool {
        self.command(|world, leader| {
            let (group, record) = Some(roles(&leader.state, 0)).filter(|(_, it)| !it.phase.is_changing())?;
            world.deliveries = Default::default();
            world.set_roles(
                leader,
                group.clone(),
                Record { maintenance_since_unix_ms: Some(0), ..record.clone() },
            )
        })
    }

    /// `slotway maintenance off`, which takes a primary that has restarted with data to be the operator's choice.
    fn end_maintenance(&mut self, id: u16) {
        self.command(|world, leader| {
            let (group, record) = roles(&leader.state, id);
            let place = index(&group.primary);
            let primary = leader.probes[place].as_ref()?;
            let is_serving = !primary.is_quarantined() && record.clears(&primary.seen);
            let is_empty =
                primary.seen.keys == 0 && leader.probe_results(group).values().any(|seen| seen.keys > 0);
            let is_chosen = is_offered(primary) && !is_serving && !is_empty;
            world.set_roles(
                leader,
                group.clone(),
                Record { maintenance_since_unix_ms: None, ..record.clone() },
            )?;
            world.statistics.backups_chosen += u64::from(is_chosen);
            if is_chosen { world.choose(leader, place) } else { Some(()) }
        });
    }

    /// `slotway recover`, with the address of every server.
    fn recover_store(&mut self) {
        if self.setup.weather != Weather::MixUps {
            return self.fail("a store that was never restored is taken to be behind");
        }
        let examine = |place: usize| {
            let server = &self.servers[place];
            let seen = server.probe_result(self.now, self.persistence);
            Found {
                address: address(place),
                seen,
                group: group_of(place),
                admitted: server.users.proxies.ids(),
            }
        };
        let found = Vec::from_iter(self.places().into_iter().map(examine));
        let recover = |state: &mut State| {
            let outcome = rebuild(state, Sources { found: &found, calls: &[], now_unix_ms: 0 }, false, None);
            outcome.expect("every server answers, and each group has a stamp").losses
        };
        let mut leader = self.leader.take().expect("it was healed");
        let mut planned = State::clone(&leader.state);
        for Loss { server, .. } in recover(&mut planned) {
            let group = group_of(index(&server));
            self.consent_to_overwriting(index(&server), index(&roles(&planned, group).0.primary));
            self.promises(group).is_loss_accepted = true;
        }
        self.trace(format_args!("the operator recovers the store"));
        self.commit_even_if_behind(&mut leader, |state, _| Ok(recover(state))).expect("the store is sound");
        (leader.freshness, leader.probes) = (Freshness::CheckingSince(self.now), Default::default());
        self.leader = Some(leader);
        self.statistics.recoveries += 1;
    }
}
