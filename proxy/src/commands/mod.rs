//! Runs any one command from start to finish, while its client has nothing else in flight.

pub mod arguments;
pub mod groups;

mod blocked;
mod blocking;
mod catalog;
mod census;
mod client_list;
mod client_options;
mod cluster;
mod collection_scan;
mod connection;
mod diagnostics;
mod info;
mod info_merge;
mod invalidation;
mod keyspace;
mod monitor;
mod pubsub;
mod refusals;
mod scripts;
mod settings;
mod tracking;
mod wait;

use slotway_protocol::Request;
use slotway_protocol::command::{self, Command, CommandId, Flags, Rejection, Route};
use slotway_protocol::slot::key_slot;

pub use self::blocking::may_block;
pub use self::catalog::{Catalog, ForeignCall, describe_foreign, is_foreign, route_known_foreign};
pub use self::client_list::describe as describe_client;
pub use self::client_options::is_reply_on;
pub use self::collection_scan::is_collection_scan;
pub use self::groups::{ask_responsive, lowest_version};
pub use self::invalidation::Invalidation;
pub use self::monitor::Monitor;
pub use self::pubsub::Subscriptions;
pub use self::scripts::{SeenScripts, share_script};
pub use self::tracking::Tracking;
use crate::backend::Effect;
use crate::buffer::LARGE_BYTES;
use crate::client::Session;
use crate::fault::{Fault, Outcome, bulk};
use crate::placement::{self, Placement};
use crate::spread::{self, Attempt};
use crate::{acl, stamp, transaction};

/// Checks a request against the session's state as Redis does, then queues or executes it.
pub async fn run(session: &mut Session, request: Request<'_>) -> Outcome {
    let resolved = command::resolve(&request);
    if !session.authenticated {
        // The default user may have lost its password since the client came.
        acl::log_out(session);
    }
    let outcome = match admit(session, resolved, request).await {
        Ok(Some(command)) if session.transaction.is_none() || !transaction::is_queued(command) => {
            execute(session, command, request).await
        }
        Ok(None) if session.transaction.is_none() => catalog::execute_foreign(session, request).await,
        Ok(Some(command)) => {
            transaction::queue(session, command, &request).inspect_err(|_| transaction::doom(session))
        }
        Ok(None) => {
            transaction::queue_foreign(session, request).await.inspect_err(|_| transaction::doom(session))
        }
        Err(fault) if request.arg_is(0, "exec") => {
            transaction::close(session);
            transaction::unwatch(session).await.and(Err(fault.aborting_transaction()))
        }
        Err(fault) => {
            transaction::doom(session);
            Err(fault)
        }
    };
    session.finish_command(resolved.ok());
    if let Some(reason) = outcome.as_ref().err().and_then(refusals::reason) {
        session.worker.shared.metrics.refused_commands.with_label_values(&[reason]).inc();
    }
    outcome
}

/// The command to run, or `None` for one that only the servers may know.
async fn admit(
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
        stamp::key::check_request(session.spec.database, command, &request)?;
    }
    if command.route == Route::Script {
        acl::require_confinement(session).await?;
    }
    // Until the first topology it is not known who may do what, and these would reach the dashboard.
    let administers = command.flags.contains(Flags::ADMIN) || command.id == CommandId::ScriptFlush;
    if administers && session.worker.routes().topology.epoch == 0 {
        session.worker.routes().owner(0)?;
    }
    if session.is_resp2_subscriber() {
        pubsub::check_allowed(command)?;
    }
    if session.monitor.is_some() {
        monitor::check_allowed(command)?;
    }
    if command.route == Route::Refused {
        return Err(refusals::refuse(session, command));
    }
    // A command that goes to a server as it is needs no check: the server says that it lacks it.
    if session.transaction.is_some() || command.route != Route::Key {
        catalog::require(session, command, request).await?;
    }
    Ok(Some(command))
}

/// The commands that need no server and change nothing that earlier requests rely on.
pub fn answer_at_once(session: &mut Session, command: &Command, request: &Request<'_>) -> Option<Outcome> {
    Some(match command.id {
        CommandId::Ping => connection::ping(session, request),
        CommandId::Echo => bulk(request.arg(1)),
        CommandId::Multi => transaction::multi(session),
        CommandId::ClientCaching => tracking::caching(session, request),
        _ => return None,
    })
}

pub async fn execute(session: &mut Session, command: &'static Command, request: Request<'_>) -> Outcome {
    if let Some(outcome) = answer_at_once(session, command, &request) {
        return outcome;
    }
    match command.route {
        _ if may_block(command, &request) && !session.in_exec => {
            blocking::run(session, command, request).await
        }
        route if placement::has_keys(route) => keyed(session, command, request).await,
        Route::Publish => {
            let routes = session.lease_with_room(Effect::Write, |_| vec![key_slot(request.arg(1))]).await?;
            session.call(routes.owner(key_slot(request.arg(1)))?, request.bytes(), Effect::Write).await
        }
        Route::Subscribe => pubsub::change(session, command, request).await,
        Route::Transaction => match command.id {
            CommandId::Exec => transaction::exec(session).await,
            CommandId::Discard => transaction::discard(session).await,
            CommandId::Watch => transaction::watch(session, request).await,
            _ => transaction::unwatch(session).await,
        },
        Route::AllGroups => on_all_groups(session, command, request).await,
        Route::AnyGroup => match command.id {
            CommandId::ConfigGet => settings::get(session, request).await,
            CommandId::FunctionList => stamp::library::list(session, request).await,
            CommandId::FunctionDump => stamp::library::dump(session, request).await,
            _ => groups::ask_any(session, request.bytes()).await,
        },
        Route::Proxy => in_proxy(session, command, request).await,
        _ => Err(refusals::refuse(session, command)),
    }
}

/// Runs a command with keys once, without blocking.
async fn keyed(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    acl::check_sort(session, command, &request)?;
    if session.worker.scripts.is_new(command, &request) {
        session.place(&session.worker.routes(), command, &request)?;
        share_script(session, request.arg(1)).await;
    }
    let effect = Effect::of(command);
    let routes = session.lease_keys(command, request).await?;
    match session.place(&routes, command, &request)? {
        Placement::Group(group) if may_block(command, &request) => {
            session.call_unblocked(group, request.bytes(), effect).await
        }
        Placement::Group(group) if command.route == Route::Script => {
            session.call_script(&session.lanes.lane(group), request.bytes(), effect).await
        }
        Placement::Group(group) if is_collection_scan(command) => {
            collection_scan::run(session, group, request).await
        }
        Placement::Group(group) if effect == Effect::Write && request.bytes().len() >= LARGE_BYTES => {
            session.call_large(group, request.bytes()).await
        }
        Placement::Group(group) => session.call(group, request.bytes(), effect).await,
        Placement::Spread => spread::run(session, &routes, command, request, Attempt::First).await,
        Placement::Keyless => scripts::run_keyless(session, &routes, request, effect).await,
    }
}

async fn on_all_groups(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    use CommandId as Id;
    match command.id {
        Id::Scan => keyspace::scan(session, request).await,
        Id::Keys => keyspace::keys(session, request).await,
        Id::Dbsize => keyspace::size(session).await,
        Id::Randomkey => keyspace::random_key(session).await,
        Id::Swapdb => keyspace::swap(session, command, request).await,
        Id::Info => info::info(session, request).await,
        Id::Monitor => monitor::start(session).await,
        Id::Wait | Id::Waitaof => wait::wait(session, command, request).await,
        Id::ConfigSet => settings::set(session, request).await,
        Id::ScriptLoad => scripts::load(session, request).await,
        Id::ScriptExists => scripts::exists(session, request).await,
        Id::ScriptFlush => scripts::flush(session, request).await,
        Id::ScriptKill | Id::FunctionKill => scripts::kill(session, request).await,
        Id::FunctionStats => stamp::library::stats(session, request).await,
        Id::FunctionLoad => stamp::library::load(session, request).await,
        Id::FunctionDelete => stamp::library::delete(session, request).await,
        Id::FunctionFlush => stamp::library::flush(session, request).await,
        Id::FunctionRestore => stamp::library::restore(session, request).await,
        Id::Flushall | Id::Flushdb => stamp::key::keep_through(session, command, request).await,
        _ => diagnostics::run(session, command, request).await,
    }
}

async fn in_proxy(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    match command.name.split_once('|') {
        Some(("cluster", _)) if !session.is_cluster_client() => Err(refusals::refuse(session, command)),
        Some((container, "help")) => connection::help(container),
        Some(("acl", _)) => acl::run(session, command, request).await,
        Some(("cluster", _)) => cluster::run(session, command, request),
        Some(("client", "list" | "info" | "kill" | "unblock")) => {
            client_list::run(session, command, request).await
        }
        Some(("client", "tracking" | "trackinginfo" | "getredir")) => {
            tracking::run(session, command, request).await
        }
        Some(("client", _)) => client_options::run(session, command, request).await,
        _ => connection::run(session, command, request).await,
    }
}
