//! Runs a script or function: on its keys' server if it will stay there, and otherwise in the proxy, with each of its calls
//! going to its key's owner while its slots are locked.

mod calls;
mod journal;

use std::rc::Rc;
use std::sync::Arc;

use slotway_coordination::commit::Call;
use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, CommandId, Flags, Route};
use slotway_protocol::{OwnedRequest, Request, encode};

use self::calls::Calls;
use crate::backend::{Recipient, ReplyTarget, Ticket};
use crate::base::buffer::Buffer;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, build};
use crate::client::Client;
use crate::commands::{self, script_texts, scripts};
use crate::metrics::senders::Origin;
use crate::routing::placement::{self, Placement};
use crate::routing::venues::{self, Guard, Venue};
use crate::scripting::{Answer, Event, Job, KnownScript};
use crate::session::{Groups, Needs, Pass, Queued, QueuedCommand, Session, interrupted};

/// Runs any command but EXEC.
pub async fn run_any(session: &mut Session, command: &'static Command, request: Request<'_>) -> Outcome {
    match command.route {
        Route::Script => Box::pin(run(session, command, request)).await,
        _ => commands::execute(session, command, request).await,
    }
}

/// Finds a request's script and gives the servers what they lack of it, so that its [venue](Session::venue) is known.
/// `None` if it goes to a server whatever it is.
async fn prepare(
    session: &Session,
    command: &Command,
    request: Request<'_>,
) -> Result<Option<Arc<KnownScript>>, Fault> {
    if session.caches.scripts.is_new(command, &request) {
        scripts::share(session, request.arg(1)).await;
    }
    if !session.routes().is_atomic() || venues::is_malformed(command, &request) {
        return Ok(None);
    }
    let script = script_texts::find(session, command, request).await?;
    let guard = session.caches.venues.guard(&session.routes(), command, &script);
    if let Some(guard) = guard.filter(|guard| !guard.is_loaded.get()) {
        guard.is_loaded.set(scripts::share(session, &guard.source).await);
    }
    Ok(Some(script))
}

/// [`prepare`] for a transaction. A script that cannot be found gets its error when its turn comes.
pub async fn prepare_all(session: &Session, queued: &[Queued]) {
    for queued in queued {
        if let QueuedCommand::Known(command @ Command { route: Route::Script, .. }) = queued.command {
            let _ = prepare(session, command, queued.request.view()).await;
        }
    }
}

/// Whether a request may need slots that its keys do not show.
pub fn may_grow(session: &Session, database: u8, command: &Command, request: &Request<'_>) -> bool {
    let script = || session.caches.venues.find(&session.client.thread, command, request);
    command.route == Route::Script
        && script().is_none_or(|script| {
            !venues::keeps_to_its_slots(&script, (&session.routes(), database), command, request)
        })
}

/// A script's request with its text in place of its digest, for a proxy that may not know that. Any other is left as it is.
pub fn with_source(session: &Session, command: &Command, request: Request<'_>) -> Vec<u8> {
    let name: &[u8] = match command.id {
        CommandId::Evalsha => b"EVAL",
        CommandId::EvalshaRo => b"EVAL_RO",
        _ => return request.bytes().to_vec(),
    };
    let script = session.caches.venues.find(&session.client.thread, command, &request);
    let start = script.as_ref().map_or([request.arg(0), request.arg(1)], |script| [name, &script.source]);
    build(|out| encode::command(out, &Vec::from_iter(start.into_iter().chain(request.args().skip(2)))))
}

async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let (groups, database, effect) = (&session.groups, session.database(), Effect::of(command));
    groups.place(&session.routes(), command, &request)?;
    let script = prepare(session, command, request).await?;
    let venue = |routes: &Routes| {
        let placement = groups.place(routes, command, &request)?;
        let venue = session.venue((routes, database), command, &request, placement);
        // Inside a transaction that has a lock, every write has to be one that a recovery knows of.
        let is_step = groups.work.is_some() && placement != Placement::Keyless && script.is_some();
        Ok::<_, Fault>((if is_step { Venue::Proxy } else { venue }, placement))
    };
    let on_server = async |pass: &Pass<'_>| {
        let (groups, connection) = (pass.in_one_step(), |group| pass.groups.connections.to(group));
        Ok(Some(match venue(&pass.routes)? {
            (Venue::Server, Placement::Group(group)) => {
                groups.call_script(&connection(group), request.bytes(), effect).await?
            }
            (Venue::Server, Placement::Keyless) => {
                scripts::run_keyless(groups, pass.routes.owner(0)?, request.bytes(), effect).await?
            }
            (Venue::Guarded(group, guarded, guard), _) => {
                let reply = groups.call_script(&connection(group), &guarded, effect).await?;
                if guard.is_for_proxy(&reply) {
                    return Ok(None);
                }
                guard.explain(&reply).unwrap_or(reply)
            }
            _ => return Ok(None),
        }))
    };
    if !matches!(venue(&session.routes())?, (Venue::Proxy, _))
        && let Some(reply) = groups.run_on_keys(command, request, on_server).await?
    {
        return Ok(reply);
    }
    let script = match script {
        Some(script) => script,
        None => script_texts::find(session, command, request).await?,
    };
    session.process().metrics.cross_group_commands.with_label_values(&[command.name]).inc();
    let growth = !venues::keeps_to_its_slots(&script, (&session.routes(), database), command, &request);
    let needs = Needs { effect, memory: false, growth };
    let slots = |routes: &Routes| {
        placement::locate(routes, database, command, &request).map(|key| key.slot).collect()
    };
    groups
        .run_locked(needs, slots, async |pass| run_in_proxy(session, pass, &script, command, request).await)
        .await
}

async fn run_in_proxy(
    session: &Session,
    pass: &Pass<'_>,
    script: &Arc<KnownScript>,
    command: &Command,
    request: Request<'_>,
) -> Outcome {
    let (work, config, database) =
        (pass.work.clone().expect("the slots are locked"), session.config(), session.database());
    let seed = slotway_script::digest(format!("{}/{}", work.id, work.rest.borrow().len()).as_bytes());
    let job = Job {
        script: script.clone(),
        is_function: venues::is_function(command),
        is_read_only: command.flags.contains(Flags::READONLY),
        request: request.to_owned(),
        key_count: command.keys(&request).count(),
        protocol: session.protocol(),
        seed: seed.iter().fold(0, |seed, &digit| seed.rotate_left(5) ^ u32::from(digit)),
        timeout: config.script_timeout.0,
        memory_limit_bytes: config.script_memory_limit.0,
    };
    let itself = Call { database, request: with_source(session, command, request) };
    let declared = placement::slots(&pass.routes, database, command, &request).next();
    let home = declared
        .filter(|_| job.key_count > 0 || pass.routes.topology.colocation.database_slot(database).is_some());
    let inner = session.for_script(Groups { work: Some(work.clone()), ..session.groups.clone() });
    let stop = |fault: Fault| {
        if work.commit.may_be_committed() { interrupted(&fault) } else { fault.without_effect() }
    };
    let mut calls = Calls::new(inner, &session.groups, itself, home).await.map_err(stop)?;
    let mut running = session.process().script_runners.start(job).await.map_err(stop)?;
    let outcome = loop {
        let answer = match running.events.recv().await.expect("a script says that it has ended") {
            Event::Call(request, protocol, rules) => {
                Answer::Reply(calls.run(&running, request.view(), protocol, rules).await.map_err(stop)?)
            }
            Event::MayCall(request) => Answer::MayCall(calls.is_allowed(request.view())),
            Event::Ended(outcome) => break outcome,
        };
        running.answer(answer);
    };
    if venues::home(&pass.routes, database, command, &request).is_some() {
        script.note_run(calls.has_strayed);
    }
    outcome
}

/// Where the reply to a guarded script goes, in place of its client's `target`.
pub fn guarded_target(
    target: ReplyTarget,
    client: &Rc<Client>,
    guard: Rc<Guard>,
    request: &Request<'_>,
) -> ReplyTarget {
    let ReplyTarget::Recipient(_, ticket) = target else { return target };
    ReplyTarget::Recipient(
        Rc::new(Guarded { client: client.clone(), guard, request: (*request).to_owned() }),
        ticket,
    )
}

struct Guarded {
    client: Rc<Client>,
    guard: Rc<Guard>,
    request: OwnedRequest,
}

impl Recipient for Guarded {
    fn origin(&self) -> Option<Origin> {
        self.client.origin()
    }

    fn deliver(self: Rc<Self>, ticket: Ticket, reply: &[u8]) {
        if !(self.guard.is_for_proxy(reply) && self.client.start_again(ticket, self.request.view())) {
            self.client.clone().deliver(ticket, self.guard.explain(reply).as_deref().unwrap_or(reply));
        }
    }

    fn deliver_large(self: Rc<Self>, ticket: Ticket, reply: Buffer) {
        self.client.clone().deliver_large(ticket, reply);
    }
}
