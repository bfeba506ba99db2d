//! Sends what the [commit protocol](slotway_coordination::commit) asks for.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use slotway_coordination::commit::{Call, Edit, RECORDS_DATABASE, RECORDS_KEY, Record, Servers};
use slotway_protocol::reply;
use slotway_topology::access::Role;

use super::groups::Groups;
use super::part::{Part, effect_of};
use super::part_script::{Note, PartScript, is_wide};
use crate::backend::Spec;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, Reply, checked, request};
use crate::locks::{Work, journal_key};

/// A server takes no string over 512 MB, and a record is one.
pub const MAX_RECORDED_BYTES: usize = 384 << 20;

/// Starts what stands for the reply of a [planned](Work::plan) call. Its position follows.
pub const PLANNED: &str = "+planned ";

/// For the connections that read and write only records.
pub const RECORDS: Spec = Spec { database: RECORDS_DATABASE, ..Spec::INITIAL };

/// The groups, as one transaction uses them on a client's behalf.
pub struct Steps<'a> {
    pub groups: &'a Groups,
    pub work: &'a Work,
}

/// The error for a transaction that stores more than [`MAX_RECORDED_BYTES`].
pub fn too_large() -> Fault {
    Fault::new(format!(
        "ERR a transaction across groups is limited to {}mb, counted once for each of its steps. Send it in pieces, or \
         give its keys the same {{hash tag}}",
        MAX_RECORDED_BYTES >> 20
    ))
}

/// The error for a command whose transaction may be committed, and has been left to recovery because of `cause`.
pub fn interrupted(cause: &Fault) -> Fault {
    Fault::in_doubt(format_args!("{}. The transaction takes effect in whole or not at all", cause.cause()))
}

impl Groups {
    pub fn steps<'a>(&'a self, work: &'a Work) -> Steps<'a> {
        Steps { groups: self, work }
    }
}

impl Steps<'_> {
    /// Runs `calls`, each on its group, as the transaction's next step. An error means that the transaction cannot go
    /// on. If it is not one after which a write [may have run](Fault::may_have_run), nothing of the transaction has.
    pub async fn take(&self, calls: Vec<(u16, Call)>) -> Result<Vec<Outcome>, Fault> {
        if let Some(plan) = &mut *self.work.plan.borrow_mut() {
            let first = plan.len();
            plan.extend(calls);
            return Ok((first..plan.len())
                .map(|position| Ok(format!("{PLANNED}{position}\r\n").into()))
                .collect());
        }
        let (commit, order) = (&self.work.commit, Vec::from_iter(calls.iter().map(|(group, _)| *group)));
        let mut parts: BTreeMap<u16, Vec<Call>> = BTreeMap::new();
        calls.into_iter().for_each(|(group, call)| parts.entry(group).or_default().push(call));
        let run = async {
            // A part that only reads needs no record, and goes first, so that its failure stops the step.
            let reads = parts.extract_if(.., |_, calls| !calls.iter().any(|call| effect_of(call).writes()));
            let read = async |(group, calls): (u16, Vec<Call>)| {
                Ok::<_, Fault>((
                    group,
                    Ok(self.run(group, &calls, Edit::Keep, commit.may_be_committed()).await?),
                ))
            };
            let mut outcomes = BTreeMap::from_iter(try_join_all(Vec::from_iter(reads.map(read))).await?);
            let sizes = parts.values().map(|calls| calls.iter().map(|it| it.request.len()).sum::<usize>());
            if parts.len() > 1 && !commit.may_be_committed() && sizes.max() > Some(MAX_RECORDED_BYTES) {
                return Err(too_large());
            }
            if !parts.is_empty() {
                let rest = self.work.rest.borrow().clone();
                // A group that is only read may still have its record changed.
                for (group, outcome) in commit.step(self, parts, rest).await? {
                    outcomes.entry(group).or_insert(outcome);
                }
            }
            Ok(outcomes)
        };
        let outcomes = run.await.map_err(|fault| match commit.may_be_committed() {
            true => interrupted(&fault),
            // What may have been stored is only a record.
            false => fault.without_abort().without_effect(),
        })?;
        let mut replies: BTreeMap<_, _> =
            outcomes.into_iter().map(|(group, it)| (group, it.map(Vec::into_iter))).collect();
        let next = |group| match replies.get_mut(&group).expect("each part has an outcome") {
            Ok(replies) => replies.next().ok_or_else(Fault::unexpected_reply),
            Err(fault) => Err(interrupted(fault)),
        };
        Ok(order.into_iter().map(next).collect())
    }

    /// Waits until a request may be sent to `group`, which must be done before the next await.
    async fn admit(&self, group: u16) -> Result<(), Fault> {
        self.work.in_flight.step(group, true).await?;
        let routes = self.groups.gate.routes();
        let Some(members) = &routes.members else { return Ok(()) };
        if routes.member_since(&self.groups.client.thread.process.identity.id) != Some(self.work.member_since)
        {
            return Err(Fault::unavailable("this proxy was fenced while the transaction ran"));
        }
        if self.work.is_adopted && members.unfenced_groups.contains(&group) {
            return Err(Fault::unavailable("a proxy that has gone has yet to be fenced"));
        }
        Ok(())
    }

    /// Commits a step that has no part, so that every group knows its slots and a recovery would run `rest`.
    pub async fn record(&self, rest: Vec<Call>) -> Result<(), Fault> {
        self.work
            .commit
            .step(self, BTreeMap::new(), rest)
            .await?
            .into_values()
            .try_for_each(|it| it.map(drop))
    }

    /// Runs a script's `calls` on one group unless its journal there has the entry `name`, and gives their replies either way.
    pub async fn run_once(
        &self,
        group: u16,
        calls: &[Call],
        (name, value): (&str, &[u8]),
        is_first: bool,
    ) -> Result<Vec<Reply>, Fault> {
        self.work.has_journal.set(true);
        let note = Note::Entry { name, value, is_first: is_first && !is_wide(calls) };
        self.run_script(group, calls, note)
            .await?
            .ok_or_else(|| Fault::new("ERR too many arguments for a script's call"))
    }

    /// The fields and values of the journal on `group`.
    pub async fn read_journal(&self, group: u16) -> Outcome {
        self.admit(group).await?;
        let request = request!("HGETALL", journal_key(&self.work.id));
        checked(self.groups.backends.shared(RECORDS).to(group).call(&request, Effect::Write).await?)
    }

    async fn run_plainly(&self, group: u16, calls: &[Call], note: Note<'_>) -> Result<Vec<Reply>, Fault> {
        let requests = match note {
            Note::Record(id, record) => vec![request!("HSET", RECORDS_KEY, id, record)],
            Note::End(id) => {
                let journal =
                    self.work.has_journal.get().then(|| request!("DEL", journal_key(&self.work.id)));
                journal.into_iter().chain([request!("HDEL", RECORDS_KEY, id)]).collect()
            }
            Note::Nothing | Note::Entry { .. } => Vec::new(),
        };
        self.admit(group).await?;
        let groups = self.groups;
        if calls.is_empty() {
            let (pieces, connection) = (
                Vec::from_iter(requests.iter().map(Vec::as_slice)),
                groups.backends.shared(RECORDS).to(group),
            );
            checked(connection.call_several(&pieces, pieces.len() as u32 - 1, Effect::Write).await?)?;
            return Ok(Vec::new());
        }
        let edits =
            Vec::from_iter(requests.into_iter().map(|request| Call { database: RECORDS_DATABASE, request }));
        let part = Part::new(&groups.client, groups.spec.database, calls.iter().chain(&edits));
        let reply = groups.call_on(&groups.connections.to(group), &part.bytes, part.skipped, part.effect);
        part.replies(&reply.await?)
    }

    /// `None` if a script cannot make the calls.
    async fn run_script(
        &self,
        group: u16,
        calls: &[Call],
        note: Note<'_>,
    ) -> Result<Option<Vec<Reply>>, Fault> {
        let Groups { backends, client, spec, tracking, caching, .. } = self.groups;
        let Some(script) = PartScript::new(calls, note, &journal_key(&self.work.id), spec.protocol) else {
            return Ok(None);
        };
        self.admit(group).await?;
        client.writes.note(group);
        let role = if is_wide(calls) { Role::Control } else { Role::Data };
        let connections = backends.shared(Spec { role, protocol: spec.protocol, ..RECORDS });
        let reply = connections.to(group).call(&script.request, Effect::Script).await?;
        // No server has noted what they read for this client.
        for (member, call) in tracking.iter().flat_map(|member| calls.iter().map(move |call| (member, call)))
        {
            member.note_untracked(&call.request, caching.is_some());
        }
        script.replies(&reply).map(Some)
    }
}

impl Servers for Steps<'_> {
    type Replies = Vec<Reply>;
    type Error = Fault;

    async fn run(
        &self,
        group: u16,
        calls: &[Call],
        edit: Edit,
        is_committed: bool,
    ) -> Result<Vec<Reply>, Fault> {
        let id = self.work.id.to_string();
        let record = if let Edit::Store(record) = &edit { record.encode() } else { Vec::new() };
        let note = match edit {
            Edit::Keep => Note::Nothing,
            Edit::Store(_) => Note::Record(&id, &record),
            Edit::Remove => Note::End(&id),
        };
        if is_wide(calls) {
            return Box::pin(self.run_script(group, calls, note)).await?.ok_or_else(Fault::syntax);
        }
        let may_force = is_committed || !self.work.needs_memory.get();
        match self.run_plainly(group, calls, note).await {
            // A committed part that a server will never take as a whole gets an error for each call that it refuses.
            Err(fault) if may_force && (fault.is_out_of_memory() || (is_committed && !fault.may_pass())) => {
                Box::pin(self.run_script(group, calls, note)).await?.ok_or(fault)
            }
            outcome => outcome,
        }
    }

    async fn read(&self, group: u16) -> Result<Option<Record>, Fault> {
        let backends = &self.groups.backends;
        backends.close_lost_sockets(group).await?;
        self.admit(group).await?;
        // As a write, so that replicas have what it finds.
        let request = request!("HGET", RECORDS_KEY, self.work.id.to_string());
        let found = checked(backends.shared(RECORDS).to(group).call(&request, Effect::Write).await?)?;
        reply::string(&found)
            .map(Record::decode)
            .transpose()
            .map_err(|error| Fault::new(format!("ERR {error}")))
    }

    fn may_have_run(error: &Fault) -> bool {
        error.may_have_run()
    }
}
