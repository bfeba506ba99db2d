//! Each command that the proxy has to do more for than forward it. [`execute`] is the table of contents.

pub mod pubsub;
pub mod refusals;
pub mod script_texts;
pub mod scripts;
pub mod tracking;
pub mod transaction;
pub mod unknown;

mod acl;
mod acl_log;
mod blocked;
mod blocking;
mod blocking_streams;
mod client_list;
mod client_options;
mod cluster;
mod collection_scan;
mod connection;
mod diagnostics;
mod info;
mod info_merge;
mod key_count;
mod keyed;
mod keyspace;
mod pubsub_counts;
mod settings;
mod stamp;
mod wait;

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Route};

pub use self::client_options::is_reply_on;
pub use self::collection_scan::is_collection_scan;
use crate::base::fault::{Outcome, bulk, ok};
use crate::routing::placement::{self, may_block};
use crate::session::Session;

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

/// Runs any command but EXEC and scripts, which run others in their turn.
pub async fn execute(session: &mut Session, command: &'static Command, request: Request<'_>) -> Outcome {
    if let Some(outcome) = answer_at_once(session, command, &request) {
        return outcome;
    }
    match command.route {
        _ if may_block(command, &request) && !session.in_exec => {
            blocking::run(session, command, request).await
        }
        route if placement::has_keys(route) => keyed::run(session, command, request).await,
        Route::Publish => pubsub::publish(session, command, request).await,
        Route::Subscribe => pubsub::change(session, command, request).await,
        Route::Transaction => match command.id {
            CommandId::Discard => transaction::discard(session).await,
            CommandId::Watch => transaction::watch(session, request).await,
            _ => {
                session.unwatch().await;
                ok()
            }
        },
        Route::AllGroups => on_all_groups(session, command, request).await,
        Route::AnyGroup => match command.id {
            CommandId::ConfigGet => settings::get(session, request).await,
            CommandId::FunctionList => stamp::library::list(&session.groups, request).await,
            CommandId::FunctionDump => stamp::library::dump(&session.groups, request).await,
            id if command.name.starts_with("pubsub|") && id != CommandId::PubsubHelp => {
                pubsub_counts::run(session, command, request).await
            }
            _ => session.groups.ask_any(request.bytes()).await,
        },
        Route::Proxy => in_proxy(session, command, request).await,
        _ => Err(refusals::refuse(session, command)),
    }
}

async fn on_all_groups(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    use CommandId as Id;
    match command.id {
        Id::Scan | Id::Keys | Id::Dbsize | Id::Randomkey => keyspace::run(session, command, request).await,
        Id::Swapdb => keyspace::swap(session, command, request).await,
        Id::Info => info::info(session, request).await,
        Id::Monitor => pubsub::monitor(session).await,
        Id::Wait | Id::Waitaof => wait::wait(session, command, request).await,
        Id::ConfigSet => settings::set(session, request).await,
        Id::ScriptLoad => scripts::load(session, request).await,
        Id::ScriptExists => scripts::exists(session, request).await,
        Id::ScriptFlush => scripts::flush(session, request).await,
        Id::ScriptKill | Id::FunctionKill => scripts::kill(session, request).await,
        Id::FunctionStats => stamp::library::stats(session, request).await,
        Id::FunctionLoad | Id::FunctionDelete | Id::FunctionFlush | Id::FunctionRestore => {
            let outcome = match command.id {
                Id::FunctionLoad => stamp::library::load(&session.groups, request).await,
                Id::FunctionDelete => stamp::library::delete(&session.groups, request).await,
                Id::FunctionFlush => stamp::library::flush(&session.groups, request).await,
                _ => stamp::library::restore(&session.groups, request).await,
            };
            script_texts::announce_functions(session).await;
            outcome
        }
        Id::Flushall | Id::Flushdb => stamp::key::keep_through(&session.groups, command, request).await,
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
