//! CLIENT, apart from tracking.

use std::rc::Rc;

use super::prelude::*;
use super::{infallible, ok};
use crate::acl::SharedUser;
use crate::blocking::Reason;
use crate::client::{Class, Client, ClientKey, ReplyMode};

const HELP: &str = "\
ID | INFO | GETNAME | SETNAME <name> | SETINFO LIB-NAME|LIB-VER <value>
    Reads or labels this connection.
LIST [TYPE normal|master|replica|pubsub] [ID <id> ...]
    Describes connections, one on each line.
KILL <host:port> | KILL [ID <id>] [TYPE <type>] [USER <name>] [ADDR <host:port>] [LADDR <host:port>] [SKIPME yes|no]
    Closes the connections that fit every filter.
UNBLOCK <id> [TIMEOUT|ERROR]
    Ends another connection's blocking command.
PAUSE <milliseconds> [WRITE|ALL] | UNPAUSE
    Holds commands back for a while.
REPLY ON|OFF|SKIP
    Turns replies off, for good or for the next command.
NO-EVICT ON|OFF | NO-TOUCH ON|OFF
    Exempts this connection from maxmemory-clients, or its reads from counting as use of a key.
TRACKING ON|OFF [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN] [OPTOUT] [NOLOOP]
    Asks to be told when keys change.
CACHING YES|NO | GETREDIR | TRACKINGINFO
    Steers or shows tracking.";

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::ClientHelp => infallible!(|_, _, reply| reply.help("CLIENT", HELP)),
        CommandId::ClientId => infallible!(|context, _, reply| reply.integer(context.client().id)),
        CommandId::ClientGetname => {
            infallible!(|context, _, reply| reply
                .bulk_or_null(Some(&context.client().name).filter(|name| !name.is_empty())))
        }
        CommandId::ClientSetname => |context, request, reply| {
            context.client().name = printable_name(request.arg(2), "Client names")?;
            ok(reply)
        },
        CommandId::ClientSetinfo => set_info,
        CommandId::ClientInfo => {
            infallible!(|context, _, reply| describe(context, [context.client_key], reply))
        }
        CommandId::ClientList => list,
        CommandId::ClientKill => kill,
        CommandId::ClientUnblock => unblock,
        CommandId::ClientPause => pause,
        CommandId::ClientUnpause => |context, _, reply| {
            context.server.end_requested_pause();
            ok(reply)
        },
        CommandId::ClientReply => set_reply_mode,
        CommandId::ClientNoEvict => |context, request, reply| {
            context.client().no_evict = on_or_off(request.arg(2))?;
            ok(reply)
        },
        CommandId::ClientNoTouch => |context, request, reply| {
            context.client().no_touch = on_or_off(request.arg(2))?;
            ok(reply)
        },
        _ => return None,
    })
}

pub(super) fn on_or_off(arg: &[u8]) -> Outcome<bool> {
    parse::choice(arg, &[("on", true), ("off", false)]).ok_or(Error::SYNTAX)
}

/// A name that cannot break a line of CLIENT LIST.
pub(super) fn printable_name(arg: &[u8], subject: &str) -> Outcome<String> {
    if arg.iter().all(u8::is_ascii_graphic) {
        return Ok(String::from_utf8_lossy(arg).into_owned());
    }
    Err(Error::new(format!("ERR {subject} cannot contain spaces, newlines or special characters.")))
}

fn set_info(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (client, attribute) = (context.client(), request.arg(2));
    let field = match &*attribute.to_ascii_lowercase() {
        b"lib-name" => &mut client.library_name,
        b"lib-ver" => &mut client.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", attribute, "'")),
    };
    *field = printable_name(request.arg(3), &String::from_utf8_lossy(attribute))?;
    ok(reply)
}

fn describe(context: &Context, keys: impl IntoIterator<Item = ClientKey>, reply: &mut Reply) {
    let server = &*context.server;
    reply.verbatim(String::from_iter(
        keys.into_iter().map(|key| server.clients[key].describe(&server.clock) + "\n"),
    ));
}

fn class_named(name: &[u8]) -> Outcome<Class> {
    parse::choice(name, Class::NAMES).ok_or_else(|| Error::quoting("ERR Unknown client type '", name, "'"))
}

fn list(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let clients = &context.server.clients;
    let keys = match request.len() {
        2 => clients.select(|_| true),
        4 if request.arg_is(2, "type") => {
            let class = class_named(request.arg(3))?;
            clients.select(|client| client.class() == class)
        }
        4.. if request.arg_is(2, "id") => {
            let ids = request
                .args()
                .skip(3)
                .map(|id| parse::ranged_or(id, i64::MIN..=i64::MAX, "ERR Invalid client ID"));
            ids.collect::<Outcome<Vec<_>>>()?.into_iter().filter_map(|id| clients.find(id as u64)).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    describe(context, keys, reply);
    Ok(())
}

#[derive(Default)]
struct KillFilter<'a> {
    id: Option<u64>,
    class: Option<Class>,
    user: Option<SharedUser>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    includes_caller: bool,
}

impl<'a> KillFilter<'a> {
    fn parse(context: &Context, request: Request<'a>) -> Outcome<Self> {
        let (mut filter, mut options) = (Self::default(), Options::new(request, 2));
        while let Some(option) = options.next() {
            let value = options.value()?;
            match &*option.to_ascii_lowercase() {
                b"id" => {
                    filter.id =
                        Some(parse::ranged_or(value, 1..=i64::MAX, "ERR client-id should be greater than 0")?
                            as u64)
                }
                b"type" => filter.class = Some(class_named(value)?),
                b"addr" => filter.peer = Some(value),
                b"laddr" => filter.local = Some(value),
                b"user" => {
                    let user = context.server.acl.users.get(value).cloned();
                    filter.user = Some(user.ok_or_else(|| Error::quoting("ERR No such user '", value, "'"))?);
                }
                b"skipme" => {
                    filter.includes_caller =
                        parse::choice(value, &[("no", true), ("yes", false)]).ok_or(Error::SYNTAX)?
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, client: &Client) -> bool {
        self.id.is_none_or(|id| client.id == id)
            && self.class.is_none_or(|class| client.class() == class)
            && self.peer.is_none_or(|peer| client.addresses.peer.as_bytes() == peer)
            && self.local.is_none_or(|local| client.addresses.local.as_bytes() == local)
            && self
                .user
                .as_ref()
                .is_none_or(|user| client.user.as_ref().is_some_and(|theirs| Rc::ptr_eq(theirs, user)))
    }
}

fn kill(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let by_address_only = request.len() == 3;
    let filter = match by_address_only {
        true => KillFilter { peer: Some(request.arg(2)), includes_caller: true, ..KillFilter::default() },
        false => KillFilter::parse(context, request)?,
    };
    let mut keys = context.server.clients.select(|client| filter.matches(client));
    keys.retain(|&key| filter.includes_caller || key != context.client_key);
    keys.iter().for_each(|&key| context.server.disconnect(key));
    match (by_address_only, keys.len()) {
        (true, 0) => return Err(Error::fixed("ERR No such client")),
        (true, _) => reply.ok(),
        (false, count) => reply.integer(count),
    }
    Ok(())
}

fn unblock(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 4 {
        return Err(Error::subcommand_syntax("CLIENT", request.arg(1)));
    }
    let fails = request
        .get(3)
        .map_or(Some(false), |reason| parse::choice(reason, &[("timeout", false), ("error", true)]));
    let fails = fails.ok_or(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?;
    let server = &mut *context.server;
    let is_waiting = |key: &ClientKey| {
        server.clients[*key].blocked.as_ref().is_some_and(|it| !matches!(it.reason, Reason::Shutdown))
    };
    let target = server.clients.find(parse::integer(request.arg(2))? as u64).filter(is_waiting);
    match target {
        Some(key) if fails => {
            server.fail_wait(key, &Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        Some(key) => server.conclude_wait(key),
        None => {}
    }
    reply.flag(target.is_some());
    Ok(())
}

fn pause(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 4 {
        return Err(Error::subcommand_syntax("CLIENT", request.arg(1)));
    }
    let holds_reads =
        request.get(3).map_or(Some(true), |mode| parse::choice(mode, &[("all", true), ("write", false)]));
    let holds_reads = holds_reads.ok_or(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL"))?;
    if let Some(until_ms) = parse::timeout_ms(request.arg(2), context.now_ms())? {
        context.server.pause.extend(until_ms, holds_reads);
    }
    ok(reply)
}

fn set_reply_mode(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let modes = [("on", ReplyMode::On), ("off", ReplyMode::Off), ("skip", ReplyMode::SkipNext)];
    let (mode, client) = (parse::choice(request.arg(2), &modes).ok_or(Error::SYNTAX)?, context.client());
    if mode != ReplyMode::SkipNext || client.reply_mode != ReplyMode::Off {
        client.reply_mode = mode;
    }
    // Dropped again unless replies are now on.
    ok(reply)
}
