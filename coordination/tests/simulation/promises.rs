//! The checker. It knows what is really on each server, whatever the addresses and the store say.

use std::collections::BTreeSet;

use slotway_coordination::failover::{Phase, Record};

use super::network::index;
use super::server::{Server, Write};
use super::world::{Violation, World};

#[derive(Default)]
pub(super) struct Promises {
    /// The run that was last cleared to be the primary.
    term: Option<u64>,
    /// The writes that no failover may lose while some server has them.
    promised: Vec<Write>,
    /// The writes whose last copy may not be overwritten: the promised ones, even after an operator has chosen a
    /// primary without them, and whatever else the present primary has acknowledged.
    protected: BTreeSet<Write>,
    /// The writes that every server had before anything went wrong, which even `async` must keep.
    settled: BTreeSet<Write>,
    /// The writes that the present primary has acknowledged or took over.
    of_this_term: Vec<Write>,
    /// The runs that gave up the lead in a planned failover.
    abdicated: BTreeSet<u64>,
    /// The runs in whose place an operator has chosen another. One that the dashboard cannot reach may go on
    /// acknowledging writes, which the group then lacks and which still may not be overwritten.
    pub passed_over: BTreeSet<u64>,
    /// Whether an operator has agreed that the next primary may lack writes.
    pub is_loss_accepted: bool,
}

fn has(server: &Server, write: &Write) -> bool {
    server.holdings().writes.contains(write)
}

impl World<'_> {
    pub(super) fn promise_what_is_settled(&mut self) {
        let members = self.servers[..self.members].iter();
        let shortest = members.min_by_key(|server| server.data.writes.len()).expect("a server");
        self.promises.settled.extend(shortest.data.keys());
        self.promises.promised.extend(shortest.data.keys());
    }

    /// The server whose run is the primary, unless that has died.
    fn in_office(&self) -> Option<usize> {
        self.servers.iter().position(|server| server.run.is_some() && server.run == self.promises.term)
    }

    /// A proxy is about to write to `server`.
    pub(super) fn judge_write(&self, server: usize) -> Result<(), Violation> {
        if server >= self.members {
            return Err("a proxy wrote to another's server".into());
        }
        Ok(())
    }

    /// A client has been told that `write` succeeded on `server`.
    pub(super) fn acknowledge(&mut self, write: Write, server: usize) -> Result<(), Violation> {
        self.statistics.acknowledged += 1;
        let (in_office, is_replicated) = (self.in_office(), self.setup.is_replicated);
        let is_at_primarys_address = server == self.names.holders[index(&self.store.group().primary)];
        if in_office == Some(server) {
            self.promises.of_this_term.push(write);
        } else if self.servers[server].run.is_some_and(|run| self.promises.abdicated.contains(&run)) {
            return Err(format!("write {write} was lost on a primary that had stepped down"));
        } else if is_replicated
            && self.servers[server].run.is_some_and(|run| self.promises.passed_over.contains(&run))
        {
            self.promises.protected.insert(write);
            return Ok(());
        } else if is_replicated && in_office.is_some_and(|primary| !has(&self.servers[primary], &write)) {
            return Err(format!("write {write} was lost on a deposed primary"));
        } else if !is_replicated || (in_office.is_none() && !is_at_primarys_address) {
            return Ok(());
        }
        self.promises.protected.insert(write);
        self.promises.promised.extend(is_replicated.then_some(write));
        Ok(())
    }

    /// The data of `replica` is about to be replaced with that of `primary`.
    pub(super) fn judge_full_sync(&mut self, replica: usize, primary: usize) -> Result<(), Violation> {
        self.trace(format_args!("server {replica} copies server {primary}"));
        self.statistics.full_syncs += 1;
        if replica >= self.members {
            return Err("another's data was overwritten".into());
        }
        if primary >= self.members {
            return Err(format!("server {replica} lost the group's data for another's"));
        }
        let (old, new) = (&self.servers[replica].data.writes, &self.servers[primary].data.writes);
        let shared = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let is_last_copy = |write: &&Write| {
            self.promises.protected.contains(write)
                && self.servers.iter().filter(|server| has(server, write)).count() == 1
        };
        match old[shared..].iter().find(is_last_copy) {
            Some(write) => {
                Err(format!("write {write} was lost: its last copy, on server {replica}, was overwritten"))
            }
            None => Ok(()),
        }
    }

    /// An operator has agreed to a loss that names `server`.
    pub(super) fn consent_to_overwriting(&mut self, server: usize, primary: usize) {
        self.statistics.stated_losses += 1;
        let kept = BTreeSet::from_iter(self.servers[primary].data.keys());
        for write in self.servers[server].data.keys().filter(|write| !kept.contains(write)) {
            self.promises.protected.remove(&write);
        }
    }

    /// A write that every server has lost is no longer promised, even if a backup brings it back.
    pub(super) fn forget_what_is_gone(&mut self) {
        let left = BTreeSet::from_iter(self.servers.iter().flat_map(|server| server.holdings().keys()));
        self.promises.promised.retain(|write| left.contains(write));
        self.promises.protected.retain(|write| left.contains(write));
    }

    /// The dashboard has just changed the record.
    pub(super) fn judge_change(&mut self, before: &Record) -> Result<(), Violation> {
        let (record, statistics) = (self.store.record(), &mut *self.statistics);
        statistics.outages += u64::from(record.phase.is_down() && !before.phase.is_down());
        statistics.rollbacks += u64::from(record.rollback_cause.is_some() && before.rollback_cause.is_none());
        if record.run_id == before.run_id || before.run_id.is_empty() {
            return self.judge_term();
        }
        match before.phase {
            Phase::Promoting { planned: true, .. } => {
                statistics.switchovers += 1;
                self.promises.abdicated.extend(before.run_id.parse::<u64>());
                let successor = self.servers.iter().find(|it| it.run == record.run_id.parse().ok());
                let is_lost = |write: &&Write| successor.is_some_and(|server| !has(server, write));
                if let Some(write) = self.promises.of_this_term.iter().find(is_lost) {
                    return Err(format!("a planned failover lost write {write}"));
                }
            }
            Phase::Promoting { .. } => statistics.failovers += 1,
            _ => statistics.resumptions += 1,
        }
        self.judge_term()
    }

    /// Examines the run that the store clears, if it is a new one.
    pub(super) fn judge_term(&mut self) -> Result<(), Violation> {
        let cleared = self.store.record().run_id.parse().ok();
        if std::mem::replace(&mut self.promises.term, cleared) == cleared {
            return Ok(());
        }
        let (primary, servers, promises) = (self.in_office(), &self.servers, &mut self.promises);
        promises.abdicated.retain(|run| Some(*run) != cleared);
        promises.passed_over.retain(|run| Some(*run) != cleared);
        promises.of_this_term = primary.map(|it| servers[it].data.keys().collect()).unwrap_or_default();
        let taken_over = BTreeSet::from_iter(promises.of_this_term.iter().copied());
        if !self.setup.is_replicated {
            // `async` is documented to lose what the new primary had not received.
            promises.protected.retain(|write| taken_over.contains(write) || promises.settled.contains(write));
        }
        // If it has died again already, there is nothing to examine.
        if primary.is_none() {
            return Ok(());
        }
        let is_excused = std::mem::take(&mut promises.is_loss_accepted);
        let survives = |write: &Write| servers.iter().any(|server| has(server, write));
        promises.promised.retain(|write| taken_over.contains(write) || (!is_excused && survives(write)));
        self.require_promised_writes()
    }

    pub(super) fn require_promised_writes(&self) -> Result<(), Violation> {
        let primary = self.in_office().ok_or("the primary has died")?;
        let served = BTreeSet::from_iter(self.servers[primary].data.keys());
        match self.promises.promised.iter().find(|write| !served.contains(write)) {
            Some(write) => Err(format!("write {write} was lost: server {primary} serves without it")),
            None => Ok(()),
        }
    }
}
