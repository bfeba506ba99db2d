//! Runs a command with keys once, without blocking.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, Route};

use super::collection_scan::{self, is_collection_scan};
use super::scripts;
use crate::acl;
use crate::base::buffer::LARGE_BYTES;
use crate::base::effect::Effect;
use crate::base::fault::Outcome;
use crate::cross_group::{self, Attempt};
use crate::routing::placement::{Placement, may_block};
use crate::session::{Pass, Session};

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    acl::check_sort(session, command, &request)?;
    if session.caches.scripts.is_new(command, &request) {
        session.groups.place(&session.routes(), command, &request)?;
        scripts::share(session, request.arg(1)).await;
    }
    session.groups.run_on_keys(command, request, async |pass| send(pass, command, request).await).await
}

async fn send(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let (effect, bytes) = (Effect::of(command), request.bytes());
    match pass.groups.place(&pass.routes, command, &request)? {
        Placement::Group(group) if may_block(command, &request) => {
            pass.call_unblocked(group, command, request).await
        }
        Placement::Group(group) if command.route == Route::Script => {
            pass.in_one_step().call_script(&pass.groups.connections.to(group), bytes, effect).await
        }
        Placement::Group(group) if is_collection_scan(command) => {
            collection_scan::run(pass, group, request).await
        }
        Placement::Group(group) if effect == Effect::Write && bytes.len() >= LARGE_BYTES => {
            pass.call_large(group, bytes).await
        }
        Placement::Group(group) => pass.in_one_step().call(group, bytes, effect).await,
        Placement::CrossGroup => cross_group::run(pass, command, request, Attempt::First).await,
        Placement::Keyless => {
            scripts::run_keyless(pass.in_one_step(), pass.routes.owner(0)?, bytes, effect).await
        }
    }
}
