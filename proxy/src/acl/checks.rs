//! Checks requests against their client's user.

use slotway_protocol::Request;
use slotway_protocol::acl::{Denial, LogSubject, Refused, User};
use slotway_protocol::command::{Command, CommandId, Route, sort_options};

use super::scripts::can_confine;
use crate::base::fault::Fault;
use crate::client;
use crate::routing::UnknownCall;
use crate::session::Session;

/// The fast path's check. A request that fails it takes the slow path, where the refusal is explained and logged.
#[inline]
pub fn passes(session: &Session, command: &Command, request: &Request<'_>) -> bool {
    let account = session.client.login.account();
    account.user.check(command, request).is_ok()
        && forbidden_sort_option(&account.user, command, request).is_none()
        && (command.route != Route::Script || can_confine(&session.groups, &account))
}

/// Refuses, and logs, a request that the client's user may not send.
pub fn authorize(session: &Session, command: &Command, request: &Request<'_>) -> Result<(), Fault> {
    let account = session.client.login.account();
    let checked = account.user.check(command, request);
    checked.map_err(|denial| refuse(session, denial, denial.object(command.name.as_bytes(), request)))
}

/// [`authorize`] for a command that is not in our table.
pub fn authorize_unknown(session: &Session, call: &UnknownCall, request: &Request<'_>) -> Result<(), Fault> {
    let (name, keys) = (request.arg(0), call.keys.iter().map(Vec::as_slice));
    let checked = session.client.login.account().user.check_foreign(call.description.for_acl(name), keys);
    checked.map_err(|denial| {
        refuse(session, denial, denial.foreign_object(&name.to_ascii_lowercase(), &call.keys))
    })
}

/// Adds a refusal to ACL LOG.
pub(super) fn record(session: &Session, refused: Refused, object: &[u8], user: &[u8]) {
    let context = if session.is_for_script {
        "lua"
    } else if session.in_exec || session.transaction.is_some() {
        "multi"
    } else {
        "toplevel"
    };
    let line = client::describe(&session.client).trim_end().to_owned();
    session.client.clients.refusals.record(LogSubject::new(refused, context, object, user), line);
}

fn refuse(session: &Session, denial: Denial, object: &[u8]) -> Fault {
    let name = &session.client.login.account().user.name;
    record(session, denial.refused, object, name);
    Fault::new([b"NOPERM ", &denial.explain(name, object, false)[..]].concat())
}

/// The error in EXEC's reply for a queued command that [`authorize`] now refuses with `refusal`.
pub fn recheck(refusal: &Fault) -> Fault {
    let reason = match refusal.cause() {
        cause if cause.ends_with(" key") => "no permission to touch the specified keys",
        cause if cause.ends_with(" channel") => {
            "no permission to access one of the channels used as arguments"
        }
        _ => "no permission to execute the command or subcommand",
    };
    Fault::new(format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This \
         command is no longer allowed for the following reason: {reason}"
    ))
}

/// Refuses SORT's patterns to a user who may not read every key, since they reach keys that no rule has seen.
/// Redis does so only when the command runs, so it is not logged and does not abort a transaction.
pub fn check_sort(session: &Session, command: &Command, request: &Request<'_>) -> Result<(), Fault> {
    match forbidden_sort_option(&session.client.login.account().user, command, request) {
        Some(option) => Err(Fault::new(format!(
            "ERR {option} option of SORT denied due to insufficient ACL permissions."
        ))),
        None => Ok(()),
    }
}

#[inline]
fn forbidden_sort_option(user: &User, command: &Command, request: &Request<'_>) -> Option<&'static str> {
    if !matches!(command.id, CommandId::Sort | CommandId::SortRo) || user.reads_all_keys_with(command) {
        return None;
    }
    sort_options(request).find_map(|at| match request.arg(at + 1) {
        pattern if request.arg_is(at, "by") && pattern.contains(&b'*') => Some("BY"),
        _ => request.arg_is(at, "get").then_some("GET"),
    })
}
