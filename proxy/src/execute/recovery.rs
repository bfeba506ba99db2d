//! Finishes the transactions that a failure has interrupted: this proxy's own, and those of proxies that have gone.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use slotway_coordination::commit::{Call, Commit, Id, RECORDS_KEY, Record};
use slotway_coordination::locks::{Check, Table, Ticket};
use slotway_link::Backoff;
use slotway_protocol::{OwnedRequest, command, reply};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::atomic::run_steps;
use super::progress::Progress;
use super::script;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, checked, request};
use crate::commands::unknown;
use crate::locks::{Work, journal_key};
use crate::session::{Groups, Queued, QueuedCommand, RECORDS, Session};

/// There is no last try, since a committed transaction has to be finished.
const RETRY: Backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(100));

pub struct Recovery {
    /// Makes a session that has no socket.
    new_session: Box<dyn Fn() -> Session>,
    /// The groups whose records are being read.
    checking: RefCell<BTreeSet<u16>>,
    /// The former members' transactions that are being finished.
    adopted: RefCell<BTreeMap<Id, Rc<Work>>>,
}

impl Recovery {
    pub fn new(new_session: impl Fn() -> Session + 'static) -> Rc<Self> {
        let (checking, adopted) = Default::default();
        Rc::new(Self { new_session: Box::new(new_session), checking, adopted })
    }

    /// Finishes this thread's own transactions, until the process ends.
    pub async fn finish_own(self: Rc<Self>, mut interrupted: mpsc::UnboundedReceiver<Work>) {
        let gate = (self.new_session)().groups.gate;
        while let Some(mut work) = interrupted.recv().await {
            (work.in_flight, work.is_recovering) = (Rc::new(gate.enter_to_finish()), true);
            let recovery = self.clone();
            spawn_local(async move { recovery.finish(Rc::new(work)).await });
        }
    }

    /// Reads the records of each group that may have some of former members, until the process ends. One thread calls it.
    pub async fn check_groups(self: Rc<Self>) {
        let groups = (self.new_session)().groups;
        loop {
            groups.keeper.locks.has_checks.notified().await;
            for Check { group, .. } in groups.keeper.locks.read(Table::checks) {
                if self.checking.borrow_mut().insert(group) {
                    spawn_local(self.clone().keep_checking(groups.clone(), group));
                }
            }
        }
    }

    async fn keep_checking(self: Rc<Self>, groups: Groups, group: u16) {
        let (locks, mut backoff, mut effect) = (&groups.keeper.locks, RETRY, Effect::Read);
        while let Some(check) = locks.read(|table| table.check_of(group)) {
            // The table of locks hears of a new group before this thread does.
            if groups.gate.routes().group(group).is_none() {
                backoff.wait().await;
                continue;
            }
            let outcome = self.check(&groups, group, effect).await;
            let is_clear = outcome.as_ref().is_ok_and(Vec::is_empty);
            // A failover could bring back a record that has gone, unless the replicas have the part that removed it.
            if outcome.as_ref().is_ok_and(|unfinished| !unfinished.is_empty()) {
                effect = Effect::Write;
            }
            locks.checked(check, outcome.map_err(|fault| fault.without_effect()));
            if !is_clear {
                backoff.wait().await;
            }
        }
        self.checking.borrow_mut().remove(&group);
    }

    /// The records that former members have on `group`.
    async fn check(
        self: &Rc<Self>,
        groups: &Groups,
        group: u16,
        effect: Effect,
    ) -> Result<Vec<Record>, Fault> {
        let (locks, own_id) = (&groups.keeper.locks, &groups.client.thread.process.identity.id);
        let connection = groups.backends.shared(RECORDS).to(group);
        // A write is followed by a PUBLISH, which must not put a primary ahead of the replica that takes over.
        groups.gate.routes_until(|routes| !effect.writes() || !routes.is_failing_over(group)).await;
        // There is nearly never a record, and this way of asking does not count as a keyspace miss.
        let size = connection.call(&request!("MEMORY", "USAGE", RECORDS_KEY), effect).await?;
        if reply::is_null(&size) {
            return Ok(Vec::new());
        }
        let all = checked(connection.call(&request!("HGETALL", RECORDS_KEY), Effect::Read).await?)?;
        let mut unfinished = Vec::new();
        for pair in
            Vec::from_iter(fault::elements(&all)?.into_iter().filter_map(reply::string)).chunks_exact(2)
        {
            let Some(id) = Id::parse(pair[0]) else { continue };
            let (is_member, adopter) = locks.read(|table| {
                let adopter = table.member_since().filter(|_| table.is_oldest_member());
                (table.may_be_member(&id.proxy_id, id.since), adopter)
            });
            if is_member {
                if id.proxy_id == *own_id {
                    spawn_local(remove_when_over(groups.clone(), group, id));
                }
                continue;
            }
            let record = Record::decode(pair[1]).map_err(|error| Fault::new(format!("ERR {error}")))?;
            let adopted = self.adopted.borrow().get(&id).cloned();
            if let Some(work) = adopted {
                work.commit.note_found(group, &record);
            } else if let Some(since) = adopter {
                let (recovery, in_flight) = (self.clone(), groups.gate.enter_to_finish());
                let (number, commit) =
                    (groups.client.thread.process.next_serial(), Commit::found(group, &record));
                let work = Rc::new(Work::new(id.clone(), commit, (number, since), in_flight, None));
                self.adopted.borrow_mut().insert(id.clone(), work.clone());
                spawn_local(async move {
                    recovery.finish(work).await;
                    recovery.adopted.borrow_mut().remove(&id);
                });
            }
            unfinished.push(record);
        }
        Ok(unfinished)
    }

    async fn finish(&self, work: Rc<Work>) {
        let (mut session, mut backoff) = ((self.new_session)(), RETRY);
        let locks = session.groups.keeper.locks.clone();
        session.client.login.set(session.client.clients.accounts().by_id(work.commit.user_id()));
        (session.groups.work, session.in_exec) = (Some(work.clone()), true);
        // Once this proxy has been fenced, the transaction is a former member's, and the oldest member takes it on.
        while locks.read(Table::member_since) == Some(work.member_since) {
            let outcome = try_to_finish(&mut session, &work).await;
            work.more_guards.take();
            work.narrow_locks();
            let Err(fault) = outcome else {
                session.process().metrics.recovered_transactions.inc();
                return tracing::info!(id = %work.id, "settled a transaction that was interrupted");
            };
            tracing::debug!(id = %work.id, cause = fault.cause(), "cannot settle a transaction yet");
            backoff.wait().await;
        }
    }
}

/// Removes an own record once its transaction is over, since a replica that took over may have brought it back.
async fn remove_when_over(groups: Groups, group: u16, id: Id) {
    let (ticket, mut backoff) = (Ticket { time: id.time, member: id.since }, RETRY);
    let requests = [request!("DEL", journal_key(&id)), request!("HDEL", RECORDS_KEY, id.to_string())];
    let is_own = || groups.keeper.locks.read(Table::member_since) == Some(id.since);
    while is_own() && groups.gate.routes().group(group).is_some() {
        if !groups.keeper.locks.read(|table| table.has(ticket))
            && !groups.gate.routes().is_failing_over(group)
        {
            let connection = groups.backends.shared(RECORDS).to(group);
            let outcome = connection.call_several(&[&requests[0], &requests[1]], 1, Effect::Write).await;
            if outcome.and_then(checked).is_ok() {
                return;
            }
        }
        backoff.wait().await;
    }
}

async fn try_to_finish(session: &mut Session, work: &Work) -> Result<(), Fault> {
    if work.commit.is_unfinished() {
        let rest = work.commit.recover(&session.groups.steps(work)).await?;
        if !rest.is_empty() {
            let queued = queue(session, rest).await?;
            script::prepare_all(session, &queued).await;
            if let Some((_, outcomes)) = run_steps(session, &mut Progress::new(&queued)).await? {
                outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
            }
            if work.commit.needs_recovery() {
                return Err(Fault::unavailable("a group has failed"));
            }
            work.commit.conclude(&session.groups.steps(work)).await?;
        }
    }
    work.narrow_locks();
    // A record that was sent on a socket which has since ended must not arrive after its removal.
    for group in work.commit.groups_with_records() {
        session.groups.backends.close_lost_sockets(group).await?;
    }
    work.commit.remove_records(&session.groups.steps(work)).await
}

/// The `calls` as a client would have queued them.
async fn queue(session: &Session, calls: Vec<Call>) -> Result<Vec<Queued>, Fault> {
    let (mut queued, mut selected) = (Vec::new(), session.database());
    for Call { database, request } in calls {
        let select = (selected != database).then(|| request!("SELECT", database.to_string()));
        selected = database;
        for request in select.into_iter().chain([request]).filter_map(OwnedRequest::from_wire) {
            let command = match command::resolve(&request.view()) {
                Ok(command) => QueuedCommand::Known(command),
                Err(_) => QueuedCommand::Unknown(unknown::describe(session, request.view()).await?),
            };
            queued.push(Queued { request, database, command });
        }
    }
    Ok(queued)
}
