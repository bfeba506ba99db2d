//! The checker of the data. It knows what is really on each server, whatever the addresses and the store say.

use std::collections::BTreeSet;

use slotway_coordination::failover::Phase;
use slotway_coordination::state::State;

use crate::network::group_of;
use crate::server::{SLOTS, Write, slot_of};
use crate::store::roles;
use crate::world::World;

/// What one group has promised.
#[derive(Default)]
pub struct Promises {
    /// The run that was last cleared to be the primary.
    term: Option<u64>,
    /// The writes that no failover may lose while some server has them.
    promised: BTreeSet<Write>,
    /// The writes whose last copy may not be overwritten: the promised ones, even after an operator has chosen a
    /// primary without them, and whatever else the present primary has acknowledged.
    protected: BTreeSet<Write>,
    /// The writes that every server had before anything went wrong, which even `async` must keep.
    settled: BTreeSet<Write>,
    /// The writes that the present primary has acknowledged or took over.
    of_this_term: BTreeSet<Write>,
    /// The runs that gave up the lead in a planned failover.
    abdicated: BTreeSet<u64>,
    /// The runs in whose place an operator has chosen another. One that the dashboard cannot reach may go on
    /// acknowledging writes, which the group then lacks and which still may not be overwritten.
    pub passed_over: BTreeSet<u64>,
    /// Whether an operator has agreed that the next primary may lack writes.
    pub is_loss_accepted: bool,
}

pub fn owner(state: &State, slot: u16) -> u16 {
    state.topology.group_of_slot(slot).expect("every slot in use has an owner").id
}

impl World<'_> {
    pub fn promises(&mut self, group: u16) -> &mut Promises {
        &mut self.promises[usize::from(group)]
    }

    pub fn promise_what_is_settled(&mut self) {
        for (members, promises) in self.members.iter().zip(&mut self.promises) {
            let servers = self.servers[members.clone()].iter();
            let shortest = servers.min_by_key(|server| server.data.offset()).expect("a server");
            promises.settled.extend(shortest.data.keys());
            promises.promised.extend(shortest.data.keys());
        }
    }

    /// The server whose run is cleared to be the group's primary, unless that has died.
    fn in_office(&self, group: u16) -> Option<usize> {
        let term = self.promises[usize::from(group)].term?;
        self.servers.iter().position(|server| server.run == Some(term))
    }

    fn has(&self, server: usize, write: Write) -> bool {
        self.servers[server].holdings().has(write)
    }

    fn copies(&self, group: u16, write: Write) -> usize {
        self.members(group).filter(|&server| self.has(server, write)).count()
    }

    /// A proxy is about to write to `server`, which it takes for the primary of `group`.
    pub fn judge_write(&mut self, server: usize, group: u16, slot: u16) {
        if group_of(server) != group {
            self.fail("a proxy wrote to another's server");
        } else if owner(&self.store, slot) != group && self.in_office(group) == Some(server) {
            self.fail(format!("slot {slot} has two writers: group {group} took a write after losing it"));
        }
    }

    /// A job is about to delete a slot's keys.
    pub fn judge_purge(&mut self, server: usize, slot: u16) {
        if self.in_office(owner(&self.store, slot)) == Some(server) {
            self.fail(format!("a job deleted the keys of slot {slot} from their owner"));
        }
    }

    /// A client has been told that `write` succeeded on `server`.
    pub fn acknowledge(&mut self, write: Write, server: usize) {
        self.statistics.acknowledged += 1;
        let (group, is_replicated) = (owner(&self.store, slot_of(write)), self.setup.is_replicated);
        let (in_office, run) = (self.in_office(group), self.servers[server].run);
        let lacks_it = in_office.is_some_and(|primary| !self.has(primary, write));
        let is_at_primarys_address = server == self.primary(group);
        self.judge_island(server, in_office);
        let of_server = &self.promises[usize::from(group_of(server)).min(self.promises.len() - 1)];
        let is_one_of = |runs: &BTreeSet<u64>| run.is_some_and(|run| runs.contains(&run));
        if in_office == Some(server) {
            self.promises(group).of_this_term.insert(write);
        } else if is_one_of(&of_server.abdicated) {
            return self.fail(format!("write {write} was lost on a primary that had stepped down"));
        } else if is_replicated && is_one_of(&of_server.passed_over) {
            self.promises(group).protected.insert(write);
            return;
        } else if is_replicated && lacks_it {
            return self.fail(format!("write {write} was lost on a deposed primary"));
        } else if !is_replicated || (in_office.is_none() && !is_at_primarys_address) {
            return;
        }
        self.promises(group).protected.insert(write);
        self.promises(group).promised.extend(is_replicated.then_some(write));
    }

    /// The data of `replica` is about to be replaced with that of `primary`.
    pub fn judge_full_sync(&mut self, replica: usize, primary: usize) {
        self.trace(format_args!("server {replica} copies server {primary}"));
        self.statistics.full_syncs += 1;
        let group = group_of(replica);
        let Some(promises) = self.promises.get(usize::from(group)) else {
            return self.fail("another's data was overwritten");
        };
        if group_of(primary) != group {
            return self.fail(format!("server {replica} lost the group's data for another's"));
        }
        let is_last_copy = |&write: &Write| {
            !self.has(primary, write) && promises.protected.contains(&write) && self.copies(group, write) == 1
        };
        let lost = self.servers[replica].data.keys().find(is_last_copy);
        if let Some(write) = lost {
            self.fail(format!("write {write} was lost: its last copy, on server {replica}, was overwritten"));
        }
    }

    /// An operator has agreed to a loss that names `server`.
    pub fn consent_to_overwriting(&mut self, server: usize, primary: usize) {
        self.trace(format_args!("the operator gives up server {server}"));
        self.statistics.stated_losses += 1;
        let [lost, kept] = [server, primary].map(|number| &self.servers[number].data);
        if let Some(promises) = self.promises.get_mut(usize::from(group_of(server))) {
            promises.protected.retain(|&write| !lost.has(write) || kept.has(write));
        }
    }

    /// A write that every server has lost is no longer promised, even if a backup brings it back.
    pub fn forget_what_is_gone(&mut self, group: u16) {
        let mut promises = std::mem::take(self.promises(group));
        promises.promised.retain(|&write| self.copies(group, write) > 0);
        promises.protected.retain(|&write| self.copies(group, write) > 0);
        *self.promises(group) = promises;
    }

    /// The store has just taken a write.
    pub fn judge_change(&mut self, before: &State) {
        let (old, new) = (&before.topology, &self.store.topology);
        if new.epoch <= old.epoch && new != old {
            self.fail(format!("epoch {} stands for two topologies", new.epoch));
        }
        self.judge_fences(before);
        for group in self.groups() {
            self.judge_roles(before, group);
            self.judge_term(group);
        }
        if before.topology.layout_version != self.store.topology.layout_version {
            (0..SLOTS).for_each(|slot| self.judge_owner(slot, owner(before, slot), owner(&self.store, slot)));
        }
    }

    fn judge_owner(&mut self, slot: u16, from: u16, to: u16) {
        if from == to {
            return;
        }
        self.trace(format_args!("slot {slot} moves from group {from} to group {to}"));
        self.statistics.hand_overs += 1;
        let is_replicated = self.setup.is_replicated;
        let take =
            |writes: &mut BTreeSet<Write>| Vec::from_iter(writes.extract_if(.., |&it| slot_of(it) == slot));
        let source = self.promises(from);
        let [served, promised, _, _] =
            [&mut source.of_this_term, &mut source.promised, &mut source.protected, &mut source.settled]
                .map(take);
        let is_lost = |write: &&Write| self.in_office(to).is_some_and(|primary| !self.has(primary, **write));
        if let Some(write) = served.iter().find(is_lost) {
            self.fail(format!("a move lost write {write}"));
        }
        // With `async` the copies are as safe as the target's latest writes.
        let target = self.promises(to);
        target.of_this_term.extend(&served);
        target.protected.extend(&served);
        target.promised.extend(promised.into_iter().filter(|_| is_replicated));
    }

    fn judge_roles(&mut self, before: &State, group: u16) {
        let state = self.store.clone();
        let (before, record) = (roles(before, group).1, roles(&state, group).1);
        if before != record {
            self.trace(format_args!("{} {record:?}", roles(&state, group).0.primary));
        }
        self.statistics.outages += u64::from(record.phase.is_down() && !before.phase.is_down());
        self.statistics.rollbacks +=
            u64::from(record.rollback_cause.is_some() && before.rollback_cause.is_none());
        match before.phase {
            _ if record.run_id == before.run_id || before.run_id.is_empty() => {}
            Phase::Promoting { planned: true, .. } => {
                self.statistics.switchovers += 1;
                self.promises(group).abdicated.extend(before.run_id.parse::<u64>());
                let successor = self.servers.iter().position(|it| it.run == record.run_id.parse().ok());
                let is_lost = |write: &&Write| successor.is_some_and(|server| !self.has(server, **write));
                if let Some(write) = self.promises[usize::from(group)].of_this_term.iter().find(is_lost) {
                    self.fail(format!("a planned failover lost write {write}"));
                }
            }
            Phase::Promoting { .. } => self.statistics.failovers += 1,
            _ => self.statistics.resumptions += 1,
        }
    }

    /// Examines the run that the store clears, if it is a new one.
    pub fn judge_term(&mut self, group: u16) {
        let cleared = roles(&self.store, group).1.run_id.parse().ok();
        if std::mem::replace(&mut self.promises(group).term, cleared) == cleared {
            return;
        }
        let primary = self.in_office(group);
        let mut promises = std::mem::take(self.promises(group));
        promises.abdicated.retain(|run| Some(*run) != cleared);
        promises.passed_over.retain(|run| Some(*run) != cleared);
        let keys = primary.iter().flat_map(|&it| self.servers[it].data.keys());
        promises.of_this_term = keys.filter(|&write| owner(&self.store, slot_of(write)) == group).collect();
        let taken_over = &promises.of_this_term;
        if !self.setup.is_replicated {
            // `async` is documented to lose what the new primary had not received.
            promises.protected.retain(|write| taken_over.contains(write) || promises.settled.contains(write));
        }
        // If it has died again already, there is nothing to examine.
        if primary.is_some() {
            let is_excused = std::mem::take(&mut promises.is_loss_accepted);
            promises
                .promised
                .retain(|&it| taken_over.contains(&it) || (!is_excused && self.copies(group, it) > 0));
        }
        *self.promises(group) = promises;
        if primary.is_some() {
            self.require_promised_writes(group);
        }
    }

    pub fn require_promised_writes(&mut self, group: u16) {
        let Some(primary) = self.in_office(group) else { return self.fail("the primary has died") };
        if let Some(write) =
            self.promises[usize::from(group)].promised.iter().find(|&&it| !self.has(primary, it))
        {
            self.fail(format!("write {write} was lost: server {primary} serves without it"));
        }
    }
}
