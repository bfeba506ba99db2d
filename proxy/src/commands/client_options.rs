//! The CLIENT subcommands that read or set one connection's options, and CLIENT PAUSE.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId};
use slotway_topology::api::{PAUSE_ROUTE, PauseRequest};

use crate::backend::Spec;
use crate::base::arguments::{self, label};
use crate::base::fault::{Fault, Outcome, bulk, integer, ok};
use crate::base::version::Version;
use crate::session::Session;

/// Whether a request is CLIENT REPLY ON.
pub fn is_reply_on(request: &Request<'_>) -> bool {
    request.len() == 3
        && ["client", "reply", "on"].iter().enumerate().all(|(at, word)| request.arg_is(at, word))
}

pub(super) async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    let profile = &session.client.profile;
    match command.id {
        CommandId::ClientId => return integer(session.client.id),
        CommandId::ClientGetname if profile.borrow().name.is_empty() => return Ok(session.groups.null()),
        CommandId::ClientGetname => return bulk(&profile.borrow().name),
        CommandId::ClientSetname => profile.borrow_mut().name = label(request.arg(2), "Client names")?,
        CommandId::ClientSetinfo => {
            let attribute = String::from_utf8_lossy(request.arg(2));
            match arguments::choice(request, 2, &[("lib-name", true), ("lib-ver", false)]) {
                Some(true) => profile.borrow_mut().library_name = label(request.arg(3), &attribute)?,
                Some(false) => profile.borrow_mut().library_version = label(request.arg(3), &attribute)?,
                None => return Err(Fault::quoting("ERR Unrecognized option '", request.arg(2), "'")),
            }
        }
        CommandId::ClientNoEvict => profile.borrow_mut().no_evict = arguments::switch(request, 2)?,
        CommandId::ClientNoTouch => {
            if session.groups.lowest_version().await < Version(7, 2, 0) {
                return Err(Fault::quoting(
                    "ERR unknown subcommand '",
                    request.arg(1),
                    "'. Try CLIENT HELP.",
                ));
            }
            session.set_spec(Spec { no_touch: arguments::switch(request, 2)?, ..session.groups.spec });
        }
        CommandId::ClientReply if request.arg_is(2, "skip") => {
            session.skip_next_reply = true;
            return Ok(Vec::new());
        }
        CommandId::ClientReply => session.client.set_muted(!arguments::switch(request, 2)?),
        CommandId::ClientPause => return pause(session, request).await,
        CommandId::ClientUnpause => return session.dashboard.delete(PAUSE_ROUTE).await,
        id => unreachable!("{id:?} is not a client option"),
    }
    ok()
}

/// A pause has to hold on every proxy, so it travels with the topology.
async fn pause(session: &Session, request: Request<'_>) -> Outcome {
    let writes_only = match request.len() {
        3 => false,
        4 => arguments::choice(request, 3, &[("write", true), ("all", false)])
            .ok_or_else(|| Fault::new("ERR CLIENT PAUSE mode must be WRITE or ALL"))?,
        _ => return Err(arguments::subcommand_syntax(request)),
    };
    let duration_ms = arguments::milliseconds(request.arg(2))?.as_millis() as u64;
    session.dashboard.put(PAUSE_ROUTE, &PauseRequest { duration_ms, writes_only }).await
}
