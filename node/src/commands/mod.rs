//! The command handlers, and the table that finds them.

mod acl;
mod administration;
mod client;
mod config;
mod connection;
mod data;
mod databases;
mod debug;
mod diagnostics;
mod expiry;
mod info;
mod introspection;
mod keys;
mod migrate;
pub(crate) mod prelude;
mod pubsub;
mod replication;
mod tracking;
mod transactions;

use slotway_protocol::Request;
use slotway_protocol::command::{self, Command, CommandId, Rejection};

use crate::context::Context;
use crate::error::{Error, Outcome};
use crate::reply::Reply;

/// Commands that came with a later Redis are unknown here.
pub(crate) const NEWEST_VERSION: (u8, u8) = (7, 2);

/// Runs a command whose arity has been checked.
pub(crate) type Handler = fn(&mut Context<'_>, Request<'_>, &mut Reply) -> Outcome;

const FAMILIES: &[fn(CommandId) -> Option<Handler>] = &[
    acl::handler,
    administration::handler,
    client::handler,
    config::handler,
    connection::handler,
    data::handler,
    databases::handler,
    debug::handler,
    diagnostics::handler,
    expiry::handler,
    info::handler,
    introspection::handler,
    keys::handler,
    migrate::handler,
    pubsub::handler,
    replication::handler,
    tracking::handler,
    transactions::handler,
    crate::script::handler,
];

pub(crate) fn is_known(command: &Command) -> bool {
    command.since <= NEWEST_VERSION
}

/// Every command and subcommand of the Redis that we follow.
pub(crate) fn known() -> impl Iterator<Item = &'static Command> {
    command::COMMANDS
        .iter()
        .filter(|it| is_known(it))
        .flat_map(|it| std::iter::once(it).chain(it.subcommands))
        .filter(|it| is_known(it))
}

/// The command called `name` or `container|name`.
pub(crate) fn named(name: &[u8]) -> Option<&'static Command> {
    crate::acl::VOCABULARY.named(name)
}

/// Handlers by [`CommandId`].
pub(crate) struct Handlers(Box<[Option<Handler>; CommandId::COUNT]>);

impl Handlers {
    pub fn new() -> Self {
        let mut handlers = Box::new([None; CommandId::COUNT]);
        for command in known() {
            let is_cluster = command.group == command::Group::Cluster;
            let handler = FAMILIES.iter().find_map(|family| family(command.id));
            handlers[command.id as usize] =
                if is_cluster { Some(refuse_cluster_command as Handler) } else { handler };
        }
        Self(handlers)
    }

    /// The handler of a command that [`Self::find`] returned.
    #[inline]
    pub fn of(&self, command: &Command) -> Handler {
        self.0[command.id as usize].expect("only commands with a handler are found")
    }

    /// The command that a non-empty request calls.
    #[inline]
    pub fn find(&self, request: &Request<'_>) -> Result<&'static Command, Rejection> {
        match command::resolve(request) {
            Ok(command) if self.0[command.id as usize].is_some() => Ok(command),
            Err(Rejection::WrongArity(command)) if is_known(command) => Err(Rejection::WrongArity(command)),
            _ => match named(request.arg(0)).filter(|container| !container.subcommands.is_empty()) {
                Some(container) => Err(Rejection::UnknownSubcommand(container)),
                None => Err(Rejection::UnknownCommand),
            },
        }
    }

    /// The same, with the error to answer and the command that it counts against.
    #[inline]
    pub fn resolve(
        &self,
        request: &Request<'_>,
    ) -> Result<&'static Command, (Option<&'static Command>, Error)> {
        self.find(request).map_err(|rejection| {
            let command = if let Rejection::WrongArity(command) = rejection { Some(command) } else { None };
            (command, Error::new(rejection.message(request)))
        })
    }
}

fn refuse_cluster_command(_: &mut Context, _: Request, _: &mut Reply) -> Outcome {
    Err(Error::fixed("ERR This instance has cluster support disabled"))
}

/// Ends a handler with `+OK`.
fn ok(reply: &mut Reply) -> Outcome {
    reply.ok();
    Ok(())
}

/// Makes a handler of an expression that writes the reply and cannot fail.
macro_rules! infallible {
    (|$context:pat_param, $request:pat_param, $reply:pat_param| $body:expr) => {
        |$context, $request, $reply| {
            $body;
            Ok(())
        }
    };
}
use infallible;
