//! The slow path: runs any one request from start to finish, while its client has nothing else in flight.

use std::time::Instant;

use slotway_protocol::Request;
use slotway_protocol::command::{self, Command, CommandId, Flags, Rejection, Route};

use super::exec::exec;
use super::{cached, reports, script};
use crate::acl;
use crate::base::fault::{Fault, Outcome};
use crate::commands::{pubsub, refusals, transaction, unknown};
use crate::routing::placement::may_block;
use crate::routing::stamp;
use crate::session::Session;

/// Checks a request against the session's state as Redis does, then queues or executes it.
pub async fn run(session: &mut Session, request: Request<'_>) -> Outcome {
    let resolved = command::resolve(&request);
    let mut refusal = session.refusal.take().map(|fault| *fault);
    // The default user may have lost its password since the client came, or have room for another connection.
    if !session.authenticated
        && let Err(fault) = session.log_out()
        && !resolved.is_ok_and(|command| command.flags.contains(Flags::NO_AUTH))
    {
        refusal = Some(fault);
    }
    let checked = match refusal {
        Some(fault) => Err(fault),
        None => check(session, resolved, request).await,
    };
    if let (Ok(Some(command)), None) = (&checked, &session.transaction)
        && let Some(reply) = cached::after_sync(session, command, request).await
    {
        return Ok(reply);
    }
    session.synced_groups.clear();
    let outcome = match checked {
        Ok(Some(command)) if command.id == CommandId::Exec => exec(session, request).await,
        Ok(Some(command)) if session.transaction.is_none() || !transaction::is_queued(command) => {
            let began = Instant::now();
            let outcome = script::run_any(session, command, request).await;
            // A blocking command's time is mostly its wait for an element.
            let began = if may_block(command, &request) { Instant::now() } else { began };
            reports::note_locks(session, request, began, command.keys(&request).map(|at| request.arg(at)));
            // A blocked client is sent messages at once, so an invalidation may have overtaken the reply.
            if let Some(member) = session.groups.tracking.as_ref().filter(|_| may_block(command, &request)) {
                member.note_untracked(request.bytes(), session.groups.caching.is_some());
            }
            outcome
        }
        Ok(None) if session.transaction.is_none() => unknown::execute(session, request).await,
        Ok(Some(command)) => {
            transaction::queue(session, command, &request).inspect_err(|_| session.doom_transaction())
        }
        Ok(None) => {
            transaction::queue_unknown(session, request).await.inspect_err(|_| session.doom_transaction())
        }
        Err(fault) if request.arg_is(0, "exec") => {
            session.close_transaction();
            session.unwatch().await;
            Err(fault.aborting_transaction())
        }
        Err(fault) => {
            session.doom_transaction();
            Err(fault)
        }
    };
    session.finish_command(resolved.ok());
    if let Err(fault) = &outcome {
        reports::note_refusal(session, resolved.ok(), request, fault);
    }
    outcome
}

/// The command to run, or `None` for one that only the servers may know.
async fn check(
    session: &Session,
    resolved: Result<&'static Command, Rejection>,
    request: Request<'_>,
) -> Result<Option<&'static Command>, Fault> {
    let command = match resolved {
        Ok(command) => command,
        Err(Rejection::UnknownCommand) if session.authenticated && !session.is_resp2_subscriber() => {
            return Ok(None);
        }
        Err(rejection) => return Err(Fault::new(rejection.message(&request))),
    };
    if !session.authenticated && !command.flags.contains(Flags::NO_AUTH) {
        return Err(Fault::new("NOAUTH Authentication required."));
    }
    acl::authorize(session, command, &request)?;
    // A transaction may have selected another database, so its commands are checked as they are queued.
    if session.transaction.is_none() {
        stamp::check_request(session.database(), command, &request)?;
    }
    if command.route == Route::Script {
        acl::require_confinement(&session.groups).await?;
    }
    // Until the first topology it is not known who may do what, and these would reach the dashboard.
    let administers = command.flags.contains(Flags::ADMIN) || command.id == CommandId::ScriptFlush;
    if administers && session.routes().topology.epoch == 0 {
        session.routes().owner(0)?;
    }
    if session.is_resp2_subscriber() {
        pubsub::check_for_subscriber(command)?;
    }
    if session.monitor.is_some() {
        pubsub::check_for_monitor(command)?;
    }
    if command.route == Route::Publish {
        pubsub::check_message(session, &request)?;
    }
    if command.route == Route::Refused {
        return Err(refusals::refuse(session, command));
    }
    // A command that goes to a server as it is needs no check: the server says that it lacks it.
    if session.transaction.is_some() || command.route != Route::Key {
        unknown::require(session, command, request).await?;
    }
    Ok(Some(command))
}
