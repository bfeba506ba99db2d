//! Keeps every group's scripts the same, and runs the scripts that name no key.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use hashbrown::HashSet;
use memchr::memmem;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, reply};
use slotway_topology::access::Role;
use slotway_topology::api::{MAX_SCRIPT_BYTES, SCRIPTS_ROUTE};

use super::groups;
use crate::backend::Effect;
use crate::client::Session;
use crate::fault::{self, Fault, Outcome, Reply, checked, flatten, integer, request};
use crate::routes::Routes;

/// An application that builds a new script for each call would fill every server. Past these limits a
/// script stays where it ran, and EVALSHA elsewhere gets NOSCRIPT as it would after Redis evicted it.
const MAX_SHARED_SCRIPTS: usize = 4096;
const MAX_SHARED_BYTES: usize = 16 << 20;

/// The scripts that this worker has seen in EVAL and has loaded on every group.
#[derive(Default)]
pub struct SeenScripts {
    bodies: RefCell<HashSet<Box<[u8]>>>,
    bytes: Cell<usize>,
}

impl SeenScripts {
    /// Whether `request` brings a script that other groups may lack. In Redis, EVAL makes a script known to
    /// EVALSHA with any keys, and clients rely on that.
    #[inline]
    pub fn is_new(&self, command: &Command, request: &Request<'_>) -> bool {
        if !matches!(command.id, CommandId::Eval | CommandId::EvalRo) {
            return false;
        }
        let (bodies, body) = (self.bodies.borrow(), request.arg(1));
        let has_room = bodies.len() < MAX_SHARED_SCRIPTS
            && self.bytes.get() < MAX_SHARED_BYTES
            && body.len() <= MAX_SCRIPT_BYTES;
        has_room
            && !bodies.contains(body)
            && (request.arg(2) == b"0" || command.keys(request).next().is_some())
    }

    pub fn clear(&self) {
        self.bodies.take();
        self.bytes.set(0);
    }

    fn insert(&self, body: &[u8]) {
        if self.bodies.borrow_mut().insert(body.into()) {
            self.bytes.update(|bytes| bytes + body.len());
        }
    }
}

/// Loads a script that came with EVAL on every group. The dashboard gives it to any that cannot be reached.
pub async fn share_script(session: &Session, body: &[u8]) {
    let routes = session.worker.snapshot();
    let all = routes.all_groups().unwrap_or_default();
    let compiled = groups::ask_responsive(session, &all, &request!("SCRIPT", "LOAD", body))
        .await
        .iter()
        .any(Option::is_some);
    if compiled && !session.worker.routes().forgets_scripts(&routes) {
        session.worker.scripts.insert(body);
        session.worker.shared.dashboard.remember_script(routes.topology.script_generation, body, false);
    }
}

/// The replies of the groups that answer soon, of which there is at least one.
async fn ask_enough(session: &Session, request: Request<'_>) -> Result<Vec<Reply>, Fault> {
    let all = session.worker.routes().all_groups()?;
    let mut replies: Vec<_> =
        groups::ask_responsive(session, &all, request.bytes()).await.into_iter().flatten().collect();
    if replies.is_empty() {
        replies.push(checked(groups::ask_any(session, request.bytes()).await?)?);
    }
    Ok(replies)
}

pub(super) async fn load(session: &Session, request: Request<'_>) -> Outcome {
    let generation = session.worker.routes().topology.script_generation;
    let digest = ask_enough(session, request).await?.remove(0);
    session.worker.shared.dashboard.remember_script(generation, request.arg(2), true);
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
    fault::array(&everywhere.into_iter().map(|exists| flatten(integer(u8::from(exists)))).collect::<Vec<_>>())
}

/// The dashboard flushes, since it would otherwise load the scripts again.
pub(super) async fn flush(session: &Session, request: Request<'_>) -> Outcome {
    if request.len() > 3 || (request.len() == 3 && !request.arg_is(2, "sync") && !request.arg_is(2, "async"))
    {
        return Err(Fault::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    session.worker.shared.dashboard.delete(SCRIPTS_ROUTE).await
}

/// Answers for the group that had something to kill.
pub(super) async fn kill(session: &Session, request: Request<'_>) -> Outcome {
    let all = session.worker.routes().all_groups()?;
    let replies =
        join_all(groups::send(session, &all, request.bytes(), Effect::Read)).await.into_iter().map(flatten);
    Ok(replies
        .min_by_key(|reply| (reply::is_error(reply), reply.starts_with(b"-NOTBUSY")))
        .expect("there is a group"))
}

/// A script without keys could run on any group, so whatever key it touched would probably be in the wrong
/// one. It runs as a user that may touch none.
pub(super) async fn run_keyless(
    session: &Session,
    routes: &Routes,
    request: Request<'_>,
    effect: Effect,
) -> Outcome {
    let lane = session.lanes_as(Role::Keyless).lane(routes.owner(0)?);
    let reply = session.call_script(&lane, request.bytes(), effect).await?;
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
