//! Commands about the connection itself: logging in, choosing a protocol and a database, leaving.

use std::sync::atomic::Ordering;

use slotway_protocol::acl::DEFAULT_USER;
use slotway_protocol::command::{self, Command, CommandId, Route};
use slotway_protocol::number::parse_i64;
use slotway_protocol::{Protocol, Request, Value, encode};

use super::{pubsub, tracking};
use crate::acl::log_in;
use crate::backend::Spec;
use crate::base::arguments;
use crate::base::fault::{self, Fault, Outcome, build, bulk, ok};
use crate::session::Session;

pub(super) async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    match command.id {
        CommandId::Auth => auth(session, request),
        CommandId::Hello => hello(session, request).await,
        CommandId::Reset => reset(session).await,
        CommandId::Select => {
            session.set_spec(Spec { database: arguments::database(request.arg(1))?, ..session.groups.spec });
            ok()
        }
        CommandId::Quit => {
            session.quitting = true;
            ok()
        }
        CommandId::Readonly | CommandId::Readwrite => {
            set_readonly(session, command.id == CommandId::Readonly);
            ok()
        }
        // Every proxy serves every slot, so there is no redirection to follow.
        CommandId::Asking => ok(),
        CommandId::Role => session.encode(&Value::Array(vec![
            Value::bulk("master"),
            Value::Integer(0),
            Value::Array(Vec::new()),
        ])),
        id => unreachable!("{id:?} is not about the connection"),
    }
}

pub(super) fn ping(session: &Session, request: &Request<'_>) -> Outcome {
    match request.get(1) {
        _ if request.len() > 2 => Err(Fault::new("ERR wrong number of arguments for 'ping' command")),
        message if session.is_resp2_subscriber() => {
            Ok(build(|out| encode::command(out, &[b"pong", message.unwrap_or_default()])))
        }
        Some(message) => bulk(message),
        None => Ok(b"+PONG\r\n".to_vec()),
    }
}

/// Lists the subcommands that work here, which are fewer than a server's help would claim.
pub(super) fn help(container: &str) -> Outcome {
    let subcommands = command::lookup(container.as_bytes()).map_or(&[][..], |command| command.subcommands);
    let served = subcommands.iter().filter(|subcommand| subcommand.route != Route::Refused);
    let heading = format!("{} subcommands that Slotway serves:", container.to_ascii_uppercase());
    let lines = std::iter::once(heading)
        .chain(served.map(|subcommand| subcommand.name[container.len() + 1..].to_ascii_uppercase()));
    fault::array(&lines.map(|line| build(|out| encode::simple(out, line))).collect::<Vec<_>>())
}

fn auth(session: &mut Session, request: Request<'_>) -> Outcome {
    match request.len() {
        2 if session.client.clients.need_no_password() => Err(Fault::new(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        2 => log_in(session, DEFAULT_USER, request.arg(1)),
        3 => log_in(session, request.arg(1), request.arg(2)),
        _ => Err(Fault::syntax()),
    }
}

async fn hello(session: &mut Session, request: Request<'_>) -> Outcome {
    let protocol = match request.get(1).map(parse_i64) {
        None => session.protocol(),
        Some(None) => return Err(Fault::new("ERR Protocol version is not an integer or out of range")),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Fault::new("NOPROTO unsupported protocol version")),
    };
    let (mut credentials, mut name, mut at) = (None, None, 2);
    while at < request.len() {
        if request.arg_is(at, "auth") && at + 2 < request.len() {
            (credentials, at) = (Some((request.arg(at + 1), request.arg(at + 2))), at + 3);
        } else if request.arg_is(at, "setname") && at + 1 < request.len() {
            (name, at) = (Some(arguments::label(request.arg(at + 1), "Client names")?), at + 2);
        } else {
            return Err(Fault::quoting("ERR Syntax error in HELLO option '", request.arg(at), "'"));
        }
    }
    if let Some((user, password)) = credentials {
        log_in(session, user, password)?;
    }
    if !session.authenticated {
        return Err(Fault::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        session.client.profile.borrow_mut().name = name;
    }
    let version = session.groups.lowest_version().await.to_string();
    // Messages in the old protocol go before the reply that switches to the new.
    session.client.release_pushes();
    session.client.defer_pushes();
    session.set_spec(Spec { protocol, ..session.groups.spec });
    session.encode(&fault::map([
        ("server", Value::bulk("redis")),
        ("version", Value::bulk(version)),
        ("proto", Value::Integer(protocol.number().into())),
        ("id", Value::Integer(session.client.id as i64)),
        ("mode", Value::bulk(session.mode())),
        ("role", Value::bulk("master")),
        ("modules", Value::Array(Vec::new())),
    ]))
}

async fn reset(session: &mut Session) -> Outcome {
    session.close_transaction();
    session.unwatch().await;
    pubsub::end(session).await;
    session.monitor = None;
    tracking::stop(session);
    session.client.release_pushes();
    session.client.set_muted(false);
    session.set_spec(Spec::INITIAL);
    set_readonly(session, false);
    let _ = session.log_out();
    let profile = &mut *session.client.profile.borrow_mut();
    (profile.name, profile.subscriptions, profile.monitoring, profile.no_evict) = Default::default();
    Ok(b"+RESET\r\n".to_vec())
}

fn set_readonly(session: &mut Session, readonly: bool) {
    session.readonly = readonly;
    session.client.profile.borrow_mut().readonly = readonly;
    if readonly {
        session.process().health.wants_replicas.store(true, Ordering::Relaxed);
    }
}
