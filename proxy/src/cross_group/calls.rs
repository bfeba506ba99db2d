//! Calls that several kinds of command across groups make.

use futures_util::future::join_all;
use slotway_protocol::Request;
use slotway_protocol::command::Command;
use slotway_topology::INTERNAL_PREFIX;

use crate::base::arguments::rewrite;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, checked};
use crate::session::{Groups, Pass};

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
pub(super) fn scratch_key(number: usize) -> Vec<u8> {
    [INTERNAL_PREFIX, format!("scratch:{number}").as_bytes()].concat()
}

/// Sends each group its share of `requests` as one transaction, and gives the replies in their order.
pub(super) async fn call_by_group(
    pass: &Pass<'_>,
    requests: &[(u16, Vec<u8>)],
    effect: Effect,
) -> Vec<Outcome> {
    if pass.work.is_some() && effect.writes() {
        let calls = requests.iter().map(|(group, request)| pass.on(*group, request.clone())).collect();
        return pass.write(calls).await.unwrap_or_else(|fault| vec![Err(fault); requests.len()]);
    }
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
