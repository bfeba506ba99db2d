//! Runs a command with keys once, without blocking.

use slotway_coordination::proxy::Routes;
use slotway_protocol::Request;
use slotway_protocol::command::{Command, Flags};

use super::collection_scan::{self, is_collection_scan};
use crate::acl;
use crate::base::buffer::LARGE_BYTES;
use crate::base::effect::Effect;
use crate::base::fault::Outcome;
use crate::cross_group;
use crate::routing::placement::{self, Placement, may_block};
use crate::session::{Needs, Pass, Session};

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    acl::check_sort(session, command, &request)?;
    let groups = &session.groups;
    let needs_lock =
        |routes: &Routes| groups.work.is_none() && cross_group::needs_lock(groups, routes, command, request);
    if !needs_lock(&session.routes()) {
        // Its keys may come to lie on several groups while it waits at the gate.
        let run = async |pass: &Pass<'_>| match needs_lock(&pass.routes) {
            true => Ok(None),
            false => send(pass, command, request).await.map(Some),
        };
        if let Some(reply) = groups.run_on_keys(command, request, run).await? {
            return Ok(reply);
        }
    }
    let slots = |routes: &Routes| placement::slots(routes, session.database(), command, &request).collect();
    let growth = placement::sorts_by_any_keys(&session.routes(), session.database(), command, &request);
    let needs = Needs { effect: Effect::of(command), memory: command.flags.contains(Flags::DENYOOM), growth };
    Box::pin(groups.run_locked(needs, slots, async |pass| send(pass, command, request).await)).await
}

async fn send(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let (effect, bytes) = (Effect::of(command), request.bytes());
    match pass.groups.place(&pass.routes, command, &request)? {
        Placement::Group(group) if may_block(command, &request) => {
            pass.call_unblocked(group, command, request).await
        }
        Placement::Group(group) if is_collection_scan(command) => {
            collection_scan::run(pass, group, request).await
        }
        Placement::Group(group) if effect == Effect::Write && bytes.len() >= LARGE_BYTES => {
            pass.call_large(group, bytes).await
        }
        Placement::Group(group) => pass.in_one_step().call(group, bytes, effect).await,
        Placement::CrossGroup => cross_group::run(pass, command, request).await,
        Placement::Keyless => unreachable!("a script is run by `execute::script`"),
    }
}
