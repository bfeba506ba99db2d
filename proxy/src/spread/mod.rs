//! Commands whose keys are in several groups. They give one Redis's reply and leave its data, and are
//! atomic within each group but not across groups.

mod combine;
mod key_waits;
mod payload;
mod pop;
mod split;
mod streams;
mod transfer;

use slotway_protocol::command::{Command, Route};
use slotway_protocol::{Request, encode};
use slotway_topology::INTERNAL_PREFIX;

pub use self::key_waits::{KeyWaiter, KeyWaits};
pub use self::split::{Merge, Splitter};
use crate::backend::Effect;
use crate::client::Session;
use crate::fault::{Fault, Outcome, build, checked};
use crate::routes::Routes;

/// Which try of a blocking command this is. Any other command has only the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    First,
    /// The command is known to be well-formed, and has found nothing before.
    Later,
}

/// Runs a command once, without blocking.
pub async fn run(
    session: &Session,
    routes: &Routes,
    command: &Command,
    request: Request<'_>,
    attempt: Attempt,
) -> Outcome {
    if attempt == Attempt::First && command.route != Route::Split {
        session.worker.shared.metrics.spread_commands.with_label_values(&[command.name]).inc();
    }
    match command.route {
        Route::Split => split::run(session, routes, command, request).await,
        Route::Combine => combine::run(session, routes, command, request).await,
        Route::Transfer | Route::Key => transfer::run(session, routes, command, request).await,
        Route::Pop => pop::run(session, routes, command, request, attempt).await,
        Route::Streams => streams::run(session, routes, command, request, attempt).await,
        route => unreachable!("a {route:?} command is never spread"),
    }
}

/// The error that Redis gives for a request that the proxy could not make sense of. It is run on a key
/// that does not exist, so the wording and the order of the checks are the server's own.
pub async fn explain_malformed(
    session: &Session,
    routes: &Routes,
    command: &Command,
    request: Request<'_>,
) -> Fault {
    let absent = scratch_key(0);
    let harmless = rewrite(request, command.keys(&request).map(|position| (position, absent.as_slice())));
    let run = async { checked(session.call_unblocked(routes.owner(0)?, &harmless, Effect::Read).await?) };
    run.await.err().unwrap_or_else(Fault::syntax)
}

/// A name for a key that exists only inside one transaction, so that no two uses can meet.
fn scratch_key(number: usize) -> Vec<u8> {
    [INTERNAL_PREFIX, format!("scratch:{number}").as_bytes()].concat()
}

/// `request` with other arguments at some positions.
pub fn rewrite<'a>(
    request: Request<'a>,
    replacements: impl IntoIterator<Item = (usize, &'a [u8])>,
) -> Vec<u8> {
    let mut args: Vec<&[u8]> = request.args().collect();
    for (position, replacement) in replacements {
        args[position] = replacement;
    }
    build(|out| encode::command(out, &args))
}

/// Sends each group its share of `requests` as one transaction, and gives the replies in their order.
async fn call_by_group(session: &Session, requests: &[(u16, Vec<u8>)], effect: Effect) -> Vec<Outcome> {
    let mut order: Vec<usize> = (0..requests.len()).collect();
    order.sort_by_key(|&index| requests[index].0);
    let calls: Vec<_> = order
        .chunk_by(|&one, &other| requests[one].0 == requests[other].0)
        .map(|share| {
            let bytes: Vec<_> = share.iter().map(|&index| &requests[index].1).collect();
            (share, session.call_atomically(&session.lanes.lane(requests[share[0]].0), &bytes, effect))
        })
        .collect();
    let mut outcomes = vec![Ok(Vec::new()); requests.len()];
    for (share, call) in calls {
        match call.await {
            Ok(replies) => share.iter().zip(replies).for_each(|(&index, reply)| outcomes[index] = Ok(reply)),
            Err(fault) => share.iter().for_each(|&index| outcomes[index] = Err(fault.clone())),
        }
    }
    outcomes
}
