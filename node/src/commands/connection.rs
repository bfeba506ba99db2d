//! Commands that open, test and reset a connection.

use slotway_protocol::Protocol;

use super::client::printable_name;
use super::prelude::*;
use super::{infallible, ok};
use crate::acl::DEFAULT_USER;
use crate::client::{ReplyMode, Role};

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Ping => ping,
        CommandId::Echo => infallible!(|_, request, reply| reply.bulk(request.arg(1))),
        CommandId::Auth => auth,
        CommandId::Hello => hello,
        CommandId::Reset => reset,
        CommandId::Quit => |context, _, reply| {
            context.server.close_after_reply(context.client_key);
            ok(reply)
        },
        _ => return None,
    })
}

fn ping(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    match request.get(1) {
        _ if request.len() > 2 => return Err(Error::arity("ping")),
        message if context.client().is_subscribed() && !reply.is_resp3() && !context.is_script() => {
            reply.bulks([b"pong", message.unwrap_or_default()]);
        }
        Some(message) => reply.bulk(message),
        None => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn auth(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (user, password) = match request.len() {
        2 if context.server.acl.default_user.borrow().needs_no_password => {
            return Err(Error::fixed(
                "ERR AUTH <password> called without any password configured for the default user. Are you sure your \
                 configuration is correct?",
            ));
        }
        2 => (DEFAULT_USER, request.arg(1)),
        3 => (request.arg(1), request.arg(2)),
        _ => return Err(Error::SYNTAX),
    };
    context.server.log_in(context.client_key, user, password, context.origin)?;
    ok(reply)
}

fn hello(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let protocol = match request.get(1).map(parse::integer) {
        None => reply.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(Err(_)) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut options, mut credentials, mut name) = (Options::new(request, 2), None, None);
    while let Some(option) = options.next() {
        if parse::is(option, "auth") && options.remaining() >= 2 {
            credentials = Some((options.value()?, options.value()?));
        } else if parse::is(option, "setname") && options.remaining() >= 1 {
            name = Some(printable_name(options.value()?, "Client names")?);
        } else {
            return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'"));
        }
    }
    if let Some((user, password)) = credentials {
        context.server.log_in(context.client_key, user, password, context.origin)?;
    }
    if context.server.needs_authentication(context.client_key) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    let client = context.client();
    client.name = name.unwrap_or_else(|| std::mem::take(&mut client.name));
    (client.reply.protocol, reply.protocol) = (protocol, protocol);
    reply.map(7);
    reply.named("server").bulk("redis");
    reply.named("version").bulk(crate::REDIS_VERSION);
    reply.named("proto").integer(protocol.number());
    reply.named("id").integer(client.id);
    reply.named("mode").bulk("standalone");
    reply.named("role").bulk(if context.server.is_replica() { "replica" } else { "master" });
    reply.named("modules").array(0);
    Ok(())
}

fn reset(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    if context.client().role != Role::Normal {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    context.server.clear_session(context.client_key);
    let user = context.server.acl.default_user.clone();
    let client = context.client();
    client.authenticated = user.borrow().admits_anyone();
    (client.user, client.db, client.name) = (Some(user), 0, String::new());
    (client.reply_mode, client.no_evict, client.no_touch) = (ReplyMode::On, false, false);
    (client.reply.protocol, reply.protocol) = (Protocol::Resp2, Protocol::Resp2);
    reply.simple("RESET");
    Ok(())
}
