//! Carries out the calls of a script that runs in the proxy.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashSet;
use slotway_coordination::commit::Call;
use slotway_coordination::proxy::{Routes, Slots};
use slotway_protocol::command::{self, Command, CommandId, Flags, Rejection, Route};
use slotway_protocol::slot::key_slot;
use slotway_protocol::{Protocol, Request, encode, reply};
use slotway_script::{Rules, padded};

use super::journal::Journal;
use crate::backend::Spec;
use crate::base::arguments;
use crate::base::config::CrossSlotMode;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, Reply, build, flatten, ok, request};
use crate::commands::pubsub::extra_receivers;
use crate::commands::{refusals, unknown};
use crate::listeners::add_receivers;
use crate::locks::Work;
use crate::routing::placement::{self, Placement};
use crate::routing::{Splitter, UnknownCall, stamp};
use crate::scripting::Running;
use crate::session::{Groups, PLANNED, Session};
use crate::{acl, commands, cross_group};

/// No key expires while Redis runs a script. So one that has less time than this left when it is first read is waited for.
const EXPIRY_MARGIN_MS: i64 = 25;
/// Starts a plan in the journal. No reply starts so.
const PLAN: &[u8] = b"plan";

pub struct Calls<'a> {
    /// Whether it has used another slot than that of its first declared key.
    pub has_strayed: bool,
    session: Session,
    client_groups: &'a Groups,
    work: Rc<Work>,
    journal: Journal,
    /// The script's own request, and whether a recovery is sure to find it.
    itself: Call,
    is_recorded: bool,
    home: Option<u16>,
    number: usize,
    has_written: bool,
    used_keys: HashSet<(u8, Vec<u8>)>,
}

/// A command that the script may send.
enum Checked {
    Known(&'static Command),
    Unknown(UnknownCall),
}

impl<'a> Calls<'a> {
    /// `session` is the script's own, and `home` the slot of its first declared key.
    pub async fn new(
        session: Session,
        client_groups: &'a Groups,
        itself: Call,
        home: Option<u16>,
    ) -> Result<Self, Fault> {
        let work = session.groups.work.clone().expect("the slots are locked");
        let journal = Journal::open(&session.groups.steps(&work)).await?;
        let (has_strayed, is_recorded, number, has_written, used_keys) = Default::default();
        Ok(Self {
            has_strayed,
            session,
            client_groups,
            work,
            journal,
            itself,
            is_recorded,
            home,
            number,
            has_written,
            used_keys,
        })
    }

    /// For `redis.acl_check_cmd`.
    pub fn is_allowed(&self, request: Request<'_>) -> Option<bool> {
        let (Ok(command) | Err(Rejection::WrongArity(command))) = command::resolve(&request) else {
            return None;
        };
        Some(padded(request, command.arity, |request| {
            self.session.client.login.account().user.check(command, &request).is_ok()
        }))
    }

    /// Gives the call's reply, which may be an error. An `Err` means that the script cannot go on.
    pub async fn run(
        &mut self,
        running: &Running,
        request: Request<'_>,
        protocol: Protocol,
        rules: Rules,
    ) -> Outcome {
        self.number += 1;
        self.use_spec(Spec { protocol, ..self.session.groups.spec });
        let earlier = self.journal.replay(self.number);
        if let Some(reply) =
            earlier.as_ref().filter(|it| !it.starts_with(PLAN) && !request.arg_is(0, "select"))
        {
            return Ok(reply.clone());
        }
        let checked = match self.check(request, rules).await {
            Ok(checked) => checked,
            Err(fault) => return self.note(Err(fault)),
        };
        let (database, work) = (self.session.database(), self.work.clone());
        let slots = |routes: &Routes| checked.slots(routes, database, request);
        let is_at_home = matches!(slots(&self.session.routes()), Slots::Only(slots) if slots.iter().all(|&it| Some(it) == self.home));
        self.has_strayed |= !is_at_home;
        let is_refusing = self.session.config().cross_slot_mode(true) == CrossSlotMode::Refuse;
        if !is_at_home && is_refusing {
            return self.note(Err(Fault::quoting(
                "CROSSSLOT the script's '",
                request.arg(0),
                "' reaches beyond the slot of its declared keys, and cross_slot is \"refuse\". Give its keys the same \
                 {hash tag}, or keep them together with `slotway colocate add --prefix P` or `--db N`",
            )));
        }
        self.session.groups.lock_more(&work, slots).await?;
        if !checked.writes(self.has_written) {
            let outcome = self.read(&checked, request).await;
            return self.note(outcome);
        }
        if let Some(refusal) = self.journal.refusal() {
            return Ok(refusal.reply());
        }
        let is_first = !self.has_written && !rules.allow_oom;
        match self.write(running, &checked, request, earlier, is_first).await {
            Err(fault) if !self.has_written && fault.is_out_of_memory() && !work.commit.needs_recovery() => {
                self.note(Ok(fault.reply()))
            }
            outcome => outcome,
        }
    }

    fn use_spec(&mut self, spec: Spec) {
        let groups = &mut self.session.groups;
        if std::mem::replace(&mut groups.spec, spec) != spec {
            groups.connections = groups.backends.shared(spec);
        }
    }

    /// Keeps the outcome of a call that has written nothing for the journal, unless it is a failure of a group.
    fn note(&mut self, outcome: Outcome) -> Outcome {
        let reply = match outcome.and_then(fault::checked) {
            Err(fault) if fault.may_pass() && !fault.is_out_of_memory() => return Err(fault),
            outcome => flatten(outcome),
        };
        self.journal.note(self.number, &reply);
        Ok(reply)
    }

    async fn check(&self, request: Request<'_>, rules: Rules) -> Result<Checked, Fault> {
        let (session, unknown) =
            (&self.session, || Fault::new("ERR Unknown Redis command called from script"));
        let denied =
            |fault: Fault| Fault::new(fault.cause().replacen("NOPERM ", "ERR ACL failure in script: ", 1));
        let checked = match command::resolve(&request) {
            Ok(command) if command.flags.contains(Flags::NOSCRIPT) => {
                return Err(Fault::new("ERR This Redis command is not allowed from script"));
            }
            Ok(command) if command.route == Route::Refused => return Err(refusals::refuse(session, command)),
            Ok(command) => {
                unknown::require(session, command, request)
                    .await
                    .map_err(|it| if it.may_pass() { it } else { unknown() })?;
                acl::authorize(session, command, &request).map_err(denied)?;
                acl::check_sort(session, command, &request)?;
                stamp::check(session.database(), command.keys(&request).map(|at| request.arg(at)))?;
                Checked::Known(command)
            }
            Err(Rejection::UnknownCommand) => {
                let call = unknown::describe(session, request)
                    .await
                    .map_err(|it| if it.may_pass() { it } else { unknown() })?;
                acl::authorize_unknown(session, &call, &request).map_err(denied)?;
                call.locate(&session.routes(), session.database(), &request)?;
                Checked::Unknown(call)
            }
            Err(Rejection::WrongArity(_)) => {
                return Err(Fault::new("ERR Wrong number of args calling Redis command from script"));
            }
            Err(_) => return Err(unknown()),
        };
        if rules.no_writes
            && (checked.writes(true) || matches!(checked, Checked::Known(it) if it.id == CommandId::Pfcount))
        {
            return Err(Fault::new("ERR Write commands are not allowed from read-only scripts."));
        }
        Ok(checked)
    }

    async fn read(&mut self, checked: &Checked, request: Request<'_>) -> Outcome {
        if let Some(member) = &self.client_groups.tracking {
            member.note_untracked(request.bytes(), self.client_groups.caching.is_some());
        }
        let command = match checked {
            Checked::Unknown(_) => return unknown::execute(&self.session, request).await,
            Checked::Known(command) => *command,
        };
        if command.id == CommandId::Select {
            self.use_spec(Spec {
                database: arguments::database(request.arg(1))?,
                ..self.session.groups.spec
            });
            return ok();
        }
        // A message would be sent twice if the script were started again.
        self.work.may_restart.update(|may_restart| may_restart && command.route != Route::Publish);
        let (groups, key) =
            (self.session.groups.clone(), command.keys(&request).next().map(|at| request.arg(at)));
        let key = key.filter(|&key| {
            command.route == Route::Key && self.used_keys.insert((groups.spec.database, key.into()))
        });
        let Some(key) = key else {
            return Box::pin(commands::execute(&mut self.session, command, request)).await;
        };
        let ask_time_left = async {
            let pass = groups
                .enter(Effect::Read, |routes| [routes.slot(groups.spec.database, key)].into_iter().collect())
                .await?;
            pass.call(pass.owner_of(key)?, &request!("PTTL", key), Effect::Read).await
        };
        let (left, outcome) = tokio::join!(biased; ask_time_left, Box::pin(commands::execute(&mut self.session, command, request)));
        let Some(left_ms @ 0..EXPIRY_MARGIN_MS) = reply::integer(&left?) else { return outcome };
        tokio::time::sleep(Duration::from_millis(left_ms as u64 + 2)).await;
        Box::pin(commands::execute(&mut self.session, command, request)).await
    }

    /// `earlier` is the call's plan, if it had one in the run that was interrupted.
    async fn write(
        &mut self,
        running: &Running,
        checked: &Checked,
        request: Request<'_>,
        earlier: Option<Reply>,
        is_first: bool,
    ) -> Outcome {
        let (routes, database) = (self.session.snapshot(), self.session.database());
        let on = |group, bytes: &[u8]| (group, Call { database, request: bytes.to_vec() });
        let command = match checked {
            Checked::Known(command) => *command,
            Checked::Unknown(call) => {
                let group = routes.owner(call.locate(&routes, database, &request)?.slot)?;
                return Ok(self.commit(running, vec![on(group, request.bytes())], is_first).await?.remove(0));
            }
        };
        self.used_keys.extend(command.keys(&request).take(2).map(|at| (database, request.arg(at).to_vec())));
        let placement = match command.route {
            Route::Publish => Ok(Placement::Group(routes.owner(key_slot(request.arg(1)))?)),
            Route::AllGroups => Ok(Placement::CrossGroup),
            _ => self.session.groups.place(&routes, command, &request),
        };
        match (placement, command.route) {
            (Err(fault), _) => self.note(Err(fault)),
            (Ok(Placement::Group(group)), route) => {
                if route == Route::Publish {
                    self.session
                        .groups
                        .lock_more(&self.work, |routes| {
                            placement::slots(routes, database, command, &request).collect()
                        })
                        .await?;
                }
                let reply = self.commit(running, vec![on(group, request.bytes())], is_first).await?.remove(0);
                let is_count = route == Route::Publish;
                Ok(if is_count {
                    add_receivers(&reply, extra_receivers(&self.session, command, &request))
                } else {
                    reply
                })
            }
            (_, Route::Split) => {
                let mut splitter = Splitter::default();
                let merge = splitter.split(&routes, database, command, &request)?;
                let replies = self
                    .commit(
                        running,
                        splitter.parts().map(|(group, bytes)| on(group, bytes)).collect(),
                        is_first,
                    )
                    .await?;
                Ok(build(|out| merge.apply(replies.iter().map(Vec::as_slice), out)))
            }
            (_, route) => {
                let (reply, calls) = match earlier.as_deref().and_then(decode_plan) {
                    Some(plan) => plan,
                    None => match self.plan(command, request).await {
                        (Ok(reply), calls) if !calls.is_empty() => {
                            self.journal.note(self.number, &encode_plan(&reply, &calls));
                            (reply, calls)
                        }
                        (outcome, _) => return self.note(outcome),
                    },
                };
                let mut replies = self.commit(running, calls, is_first).await?;
                if route == Route::Streams {
                    let outcomes = replies.into_iter().map(Ok).collect();
                    return Ok(flatten(cross_group::merge_streams(&self.session.groups, outcomes, true)));
                }
                let position = reply.strip_prefix(PLANNED.as_bytes());
                let position = position.and_then(|it| arguments::unsigned(it.trim_ascii_end()));
                Ok(position.map_or(reply, |position| replies.swap_remove(position as usize)))
            }
        }
    }

    /// Has a command across groups read what it needs, and gives its outcome and the writes that it would make.
    async fn plan(&mut self, command: &'static Command, request: Request<'_>) -> (Outcome, Vec<(u16, Call)>) {
        self.work.plan.replace(Some(Vec::new()));
        let outcome = Box::pin(commands::execute(&mut self.session, command, request)).await;
        (outcome, self.work.plan.take().unwrap_or_default())
    }

    /// Runs the `calls` group by group, each at most once however often the script is run, and gives their replies.
    async fn commit(
        &mut self,
        running: &Running,
        calls: Vec<(u16, Call)>,
        is_first: bool,
    ) -> Result<Vec<Reply>, Fault> {
        let (steps, mut replies) = (self.session.groups.steps(&self.work), vec![Vec::new(); calls.len()]);
        if !running.may_write() && !self.has_written {
            return Ok(vec![Fault::new("ERR the script is being stopped").reply(); calls.len()]);
        }
        if !self.is_recorded || self.work.commit.has_grown() {
            let rest = [std::slice::from_ref(&self.itself), &self.work.rest.borrow()].concat();
            steps.record(rest).await?;
            self.is_recorded = true;
        }
        let mut parts: BTreeMap<u16, (Vec<usize>, Vec<Call>)> = BTreeMap::new();
        for (position, (group, call)) in calls.into_iter().enumerate() {
            parts.entry(group).or_default().extend([(position, call)]);
        }
        for (part, (group, (positions, calls))) in parts.into_iter().enumerate() {
            let written = self
                .journal
                .write(&steps, (self.number, part), (group, &calls), is_first && part == 0)
                .await?;
            positions.into_iter().zip(written).for_each(|(position, reply)| replies[position] = reply);
            self.has_written = true;
        }
        Ok(replies)
    }
}

impl Checked {
    /// A message counts once the script `has_written`, so that a recovery neither loses nor repeats it.
    fn writes(&self, has_written: bool) -> bool {
        match self {
            Self::Known(command) => {
                command.flags.contains(Flags::WRITE) || (command.route == Route::Publish && has_written)
            }
            Self::Unknown(call) => call.description.effect.writes(),
        }
    }

    fn slots(&self, routes: &Routes, database: u8, request: Request<'_>) -> Slots {
        use CommandId::{Dbsize, Flushall, Flushdb, Keys, Randomkey, Scan, Swapdb};
        match self {
            Self::Known(command) => match (command.id, routes.topology.colocation.database_slot(database)) {
                (Dbsize | Keys | Randomkey | Scan, Some(slot)) => Slots::Only(vec![slot]),
                (Dbsize | Flushall | Flushdb | Keys | Randomkey | Scan | Swapdb, _) => Slots::All,
                _ if command.route == Route::Publish => Slots::Only(Vec::new()),
                _ => placement::slots(routes, database, command, &request).collect(),
            },
            Self::Unknown(call) => {
                call.locate(routes, database, &request).iter().map(|key| key.slot).collect()
            }
        }
    }
}

fn encode_plan(reply: &[u8], calls: &[(u16, Call)]) -> Vec<u8> {
    let mut out = PLAN.to_vec();
    encode::array(&mut out, 1 + 3 * calls.len());
    encode::bulk(&mut out, reply);
    for (group, call) in calls {
        encode::integer(&mut out, (*group).into());
        encode::integer(&mut out, call.database.into());
        encode::bulk(&mut out, &call.request);
    }
    out
}

fn decode_plan(bytes: &[u8]) -> Option<(Reply, Vec<(u16, Call)>)> {
    let fields = Vec::from_iter(reply::elements(bytes.strip_prefix(PLAN)?)?);
    let (reply, calls) = fields.split_first()?;
    let call = |fields: &[&[u8]]| {
        let (group, database) =
            (reply::integer(fields[0])?.try_into().ok()?, reply::integer(fields[1])?.try_into().ok()?);
        Some((group, Call { database, request: reply::string(fields[2])?.to_vec() }))
    };
    Some((reply::string(reply)?.to_vec(), calls.chunks_exact(3).map(call).collect::<Option<_>>()?))
}
