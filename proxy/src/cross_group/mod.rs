//! Commands whose keys are in several groups. They give one Redis's reply and leave its data, and are
//! atomic within each group but not across groups.

mod combine;
mod payload;
mod pop;
mod streams;
mod transfer;

use futures_util::future::join_all;
use slotway_protocol::Request;
use slotway_protocol::command::{Command, Route};
use slotway_topology::INTERNAL_PREFIX;

use crate::base::arguments::rewrite;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, build, checked, flatten};
use crate::routing::Splitter;
use crate::session::{Groups, Pass};

/// Which try of a blocking command this is. Any other command has only the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    First,
    /// The command is known to be well-formed, and has found nothing before.
    Later,
}

/// Runs a command once, without blocking.
pub async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>, attempt: Attempt) -> Outcome {
    if attempt == Attempt::First && command.route != Route::Split {
        pass.groups
            .client
            .thread
            .process
            .metrics
            .cross_group_commands
            .with_label_values(&[command.name])
            .inc();
    }
    match command.route {
        Route::Split => split(pass, command, request).await,
        Route::Combine => combine::run(pass, command, request).await,
        Route::Transfer | Route::Key => transfer::run(pass, command, request).await,
        Route::Pop => pop::run(pass, command, request, attempt).await,
        Route::Streams => streams::run(pass, command, request, attempt).await,
        route => unreachable!("a {route:?} command never crosses groups"),
    }
}

/// MGET, MSET, DEL and their kin, when they cannot take the fast path.
async fn split(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let (groups, mut splitter) = (pass.in_one_step(), Splitter::default());
    let merge = splitter.split(&pass.routes, groups.spec.database, command, &request)?;
    let calls =
        join_all(splitter.parts().map(|(group, bytes)| groups.call(group, bytes, Effect::of(command))));
    drop(splitter);
    let replies: Vec<_> = calls.await.into_iter().map(flatten).collect();
    Ok(build(|out| merge.apply(replies.iter().map(Vec::as_slice), out)))
}

/// The error that Redis gives for a request that the proxy could not make sense of. It is run on a key
/// that does not exist, so the wording and the order of the checks are the server's own.
pub async fn explain_malformed(groups: &Groups, command: &Command, request: Request<'_>) -> Fault {
    let absent = scratch_key(0);
    let harmless = rewrite(request, command.keys(&request).map(|position| (position, absent.as_slice())));
    let group = groups.gate.routes().owner(0);
    let run = async { checked(groups.call_unblocked(group?, &harmless, Effect::Read).await?) };
    run.await.err().unwrap_or_else(Fault::syntax)
}

/// A name for a key that exists only inside one transaction, so that no two uses can meet.
fn scratch_key(number: usize) -> Vec<u8> {
    [INTERNAL_PREFIX, format!("scratch:{number}").as_bytes()].concat()
}

/// Sends each group its share of `requests` as one transaction, and gives the replies in their order.
async fn call_by_group(pass: &Pass<'_>, requests: &[(u16, Vec<u8>)], effect: Effect) -> Vec<Outcome> {
    let mut order: Vec<usize> = (0..requests.len()).collect();
    order.sort_by_key(|&index| requests[index].0);
    let calls = order.chunk_by(|&one, &other| requests[one].0 == requests[other].0).map(async |share| {
        let bytes: Vec<_> = share.iter().map(|&index| &requests[index].1).collect();
        (share, pass.call_atomically(&pass.groups.connections.to(requests[share[0]].0), &bytes, effect).await)
    });
    let mut outcomes = vec![Ok(Vec::new()); requests.len()];
    for (share, outcome) in join_all(calls).await {
        match outcome {
            Ok(replies) => share.iter().zip(replies).for_each(|(&index, reply)| outcomes[index] = Ok(reply)),
            Err(fault) => share.iter().for_each(|&index| outcomes[index] = Err(fault.clone())),
        }
    }
    outcomes
}
