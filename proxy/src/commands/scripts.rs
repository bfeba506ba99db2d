//! Keeps every group's scripts the same, and runs the scripts that name no key.

use std::pin::pin;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use memchr::memmem;
use slotway_protocol::{Request, reply};
use slotway_topology::access::Role;
use slotway_topology::api::SCRIPTS_ROUTE;

use super::script_texts::{find_by_digest, learn};
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, Reply, checked, flatten, integer, ok, request};
use crate::peers::Question;
use crate::session::{Groups, Session};

const UNKILLABLE: &str = "UNKILLABLE Sorry the script already executed write commands against the dataset. It ends at the \
                          latest after script_timeout";

/// Loads a script that came with EVAL on every group. The dashboard gives it to any that cannot be reached.
/// Returns whether any has taken it.
pub async fn share(session: &Session, body: &[u8]) -> bool {
    let routes = session.snapshot();
    let all = routes.all_groups().unwrap_or_default();
    let compiled = session
        .groups
        .ask_responsive(&all, &request!("SCRIPT", "LOAD", body))
        .await
        .iter()
        .any(Option::is_some);
    if compiled && !session.routes().forgets_scripts(&routes) {
        session.caches.scripts.insert(body);
        session.dashboard.remember_script(routes.topology.script_generation, body, false);
    }
    compiled
}

/// The replies of the groups that answer soon, of which there is at least one.
async fn ask_enough(session: &Session, request: Request<'_>) -> Result<Vec<Reply>, Fault> {
    let all = session.routes().all_groups()?;
    let mut replies: Vec<_> =
        session.groups.ask_responsive(&all, request.bytes()).await.into_iter().flatten().collect();
    if replies.is_empty() {
        replies.push(checked(session.groups.ask_any(request.bytes()).await?)?);
    }
    Ok(replies)
}

pub(super) async fn load(session: &Session, request: Request<'_>) -> Outcome {
    let generation = session.routes().topology.script_generation;
    let digest = ask_enough(session, request).await?.remove(0);
    session.dashboard.remember_script(generation, request.arg(2), true);
    learn(session, request.arg(2)).await;
    Ok(digest)
}

/// A script exists if it does on every group that answers, so that a client loads it again otherwise.
pub(super) async fn exists(session: &Session, request: Request<'_>) -> Outcome {
    let mut everywhere = vec![true; request.len() - 2];
    for reply in ask_enough(session, request).await? {
        for (everywhere, here) in everywhere.iter_mut().zip(fault::elements(&reply)?) {
            *everywhere &= reply::integer(here) == Some(1);
        }
    }
    // A server cannot give a script's text, without which the proxy cannot tell where to run it.
    for (exists, name) in everywhere.iter_mut().zip(request.args().skip(2)) {
        *exists =
            *exists && (!session.snapshot().is_atomic() || find_by_digest(session, name).await.is_some());
    }
    fault::array(&everywhere.into_iter().map(|exists| flatten(integer(u8::from(exists)))).collect::<Vec<_>>())
}

/// The dashboard flushes, since it would otherwise load the scripts again.
pub(super) async fn flush(session: &Session, request: Request<'_>) -> Outcome {
    if request.len() > 3 || (request.len() == 3 && !request.arg_is(2, "sync") && !request.arg_is(2, "async"))
    {
        return Err(Fault::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    session.dashboard.delete(SCRIPTS_ROUTE).await
}

/// Answers for the group that had something to kill, without waiting for the others.
pub(super) async fn kill(session: &Session, request: Request<'_>) -> Outcome {
    let is_function = request.arg_is(0, "function");
    let own = session.process().script_runners.kill(is_function);
    if own == Some(true) {
        return ok();
    }
    let in_a_proxy = async {
        let other = session.listeners.peers.find::<bool>(Question::KillScript { is_function }).await;
        other
            .ok()
            .flatten()
            .or(own)
            .map(|is_killed| if is_killed { ok() } else { Err(Fault::new(UNKILLABLE)) })
    };
    let (mut on_a_server, mut in_a_proxy) = (pin!(kill_on_servers(session, request)), pin!(in_a_proxy));
    tokio::select! {
        outcome = &mut on_a_server => match outcome {
            Ok(refusal) if refusal.starts_with(b"-NOTBUSY") => in_a_proxy.await.unwrap_or(Ok(refusal)),
            outcome => outcome,
        },
        outcome = &mut in_a_proxy => match outcome {
            Some(outcome) => outcome,
            None => on_a_server.await,
        },
    }
}

async fn kill_on_servers(session: &Session, request: Request<'_>) -> Outcome {
    let (groups, all) = (session.groups.in_first_database(), session.routes().all_groups()?);
    let mut calls: FuturesUnordered<_> =
        all.iter().map(|&group| groups.send_to(group, request.bytes())).collect();
    let mut refusals = Vec::new();
    while let Some(outcome) = calls.next().await {
        match checked(flatten(outcome)) {
            Ok(killed) => return Ok(killed),
            Err(refusal) => refusals.push(refusal.reply()),
        }
    }
    Ok(refusals.into_iter().min_by_key(|reply| reply.starts_with(b"-NOTBUSY")).expect("there is a group"))
}

/// A script without keys could run on any group, so whatever key it touched would probably be in the wrong
/// one. It runs as a user that may touch none.
pub async fn run_keyless(groups: &Groups, group: u16, request: &[u8], effect: Effect) -> Outcome {
    let reply = groups.call_script(&groups.connections_as(Role::Keyless).to(group), request, effect).await?;
    let denials: [&[u8]; 2] = [b"can't access at least one of the keys", b"o permissions to access"];
    let mentions = |words: &[u8]| memmem::find(&reply, words).is_some();
    let is_about_channel = mentions(b"access a channel") || mentions(b"' channel");
    if reply::is_error(&reply) && denials.into_iter().any(mentions) && !is_about_channel {
        return Err(Fault::new(
            "CROSSSLOT the script used a key but declared none, so it could not be sent to that key's group. Pass its \
             keys in KEYS, or keep the database together with `slotway colocate add --db N`",
        ));
    }
    Ok(reply)
}
