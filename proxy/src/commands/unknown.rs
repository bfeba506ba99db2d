//! Commands that are not in our table, such as modules' and newer versions'. The servers are asked what they are.

use slotway_coordination::proxy::Routes;
use slotway_protocol::command::{Command, Rejection, arity_accepts};
use slotway_protocol::{Request, encode, reply};

use super::blocked::{Blocked, interrupted_reply};
use crate::acl;
use crate::backend::Purpose;
use crate::base::fault::{self, Fault, Outcome, build, request};
use crate::routing::{Catalog, Description, UnknownCall};
use crate::session::Session;

/// How the servers describe the command of this name, if they have one.
pub(super) async fn find(session: &Session, name: &[u8]) -> Result<Option<Description>, Fault> {
    let catalog = &session.caches.catalog;
    // A server would take `a|b` for a subcommand.
    if catalog.get(name).is_some() || name.len() > Catalog::MAX_NAME_BYTES || name.contains(&b'|') {
        return Ok(catalog.get(name));
    }
    Ok(catalog
        .learn(name, &fault::decode(&session.groups.ask_any(&request!("COMMAND", "INFO", name)).await?)?))
}

async fn find_or_refuse(session: &Session, name: &[u8], request: Request<'_>) -> Result<Description, Fault> {
    find(session, name).await?.ok_or_else(|| Fault::new(Rejection::UnknownCommand.message(&request)))
}

/// Refuses a command of our table that the servers are too old for.
pub async fn require(session: &Session, command: &Command, request: Request<'_>) -> Result<(), Fault> {
    // A server that runs a script answers nothing else, so these cannot wait for COMMAND.
    let while_busy = matches!(command.name, "function|kill" | "function|stats");
    match session.caches.catalog.name_in_doubt(command).filter(|_| !while_busy) {
        Some(name) => find_or_refuse(session, name, request).await.map(drop),
        None => Ok(()),
    }
}

/// Finds the keys of a request whose command is not in our table.
pub async fn describe(session: &Session, request: Request<'_>) -> Result<UnknownCall, Fault> {
    let description = find_or_refuse(session, request.arg(0), request).await?;
    // Modules often declare no arity, but one that has a key needs at least that.
    let lacks_key = description.keys.is_some_and(|(first, _, _)| first >= request.len());
    if lacks_key || !arity_accepts(description.arity, request.len()) {
        return Err(Fault::quoting("ERR wrong number of arguments for '", request.arg(0), "' command"));
    }
    if description.admin {
        return Err(Fault::not_available(
            request.arg(0),
            "it administers one server; connect to that server itself",
        ));
    }
    let keys = match description.fixed_keys(&request) {
        Some(keys) => keys.map(Vec::from).collect(),
        None => {
            let args: Vec<&[u8]> = [&b"COMMAND"[..], b"GETKEYS"].into_iter().chain(request.args()).collect();
            let answer = session.groups.ask_any(&build(|out| encode::command(out, &args))).await?;
            let has_none = answer.starts_with(b"-ERR The command has no key arguments");
            let keys = if has_none { Vec::new() } else { fault::elements(&answer)? };
            keys.into_iter().filter_map(reply::string).map(Vec::from).collect()
        }
    };
    Ok(UnknownCall { description, keys })
}

pub async fn execute(session: &Session, request: Request<'_>) -> Outcome {
    let call = describe(session, request).await?;
    acl::authorize_unknown(session, &call, &request)?;
    let (client, effect) = (&session.client, call.description.effect);
    let slot = |routes: &Routes| call.locate(routes, session.database(), &request).map(|key| key.slot);
    if !call.description.blocking {
        let pass = session.groups.enter(effect, |routes| slot(routes).into_iter().collect()).await?;
        let group = pass.routes.owner(slot(&pass.routes)?)?;
        return pass.in_one_step().call(group, request.bytes(), effect).await;
    }
    let (pass, connection) =
        session.groups.enter_with_connection(effect, Purpose::BlockingModule, slot).await?;
    // Only the server understands its timeout, so when its slot is frozen it ends as if that had passed.
    let stop = async {
        tokio::select! {
            how = client.interrupted() => Some(how),
            () = pass.in_flight.withdrawn() => None,
        }
    };
    pass.in_flight.block();
    let blocked = Blocked::start(&session.groups, connection, &[request.bytes()], effect);
    match client.while_blocked(blocked.finish(&session.groups, None, stop)).await {
        (Ok(reply), Some(Some(how))) if reply::is_null(&reply) => interrupted_reply(how, Ok(reply)),
        (outcome, _) => outcome,
    }
}
