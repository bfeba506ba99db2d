//! Pops from the first of several keys that has something.

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use slotway_protocol::command::{Command, Find};
use slotway_protocol::{OwnedRequest, Request, reply};

use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, checked, request};
use crate::session::Pass;

/// Looks at all the keys at once, then pops from one key at a time, so nothing is taken that is not returned.
pub(super) async fn run<'a>(pass: &Pass<'_>, command: &Command, request: Request<'a>) -> Outcome {
    let positions: Vec<usize> = command.keys(&request).collect();
    let keys = positions.iter().map(|&at| Ok((request.arg(at), pass.owner_of(request.arg(at))?)));
    let keys = keys.collect::<Result<Vec<_>, Fault>>()?;
    let look = async |&(key, group): &(&'a [u8], u16)| {
        (key, group, pass.call(group, &request!("TYPE", key), Effect::Read).await)
    };
    // In order, so that a key which has something is popped without waiting for the groups of later ones.
    let mut looks: FuturesOrdered<_> = keys.iter().map(look).collect();
    let pop = async |key, group| {
        pass.call_unblocked(group, command, for_one_key(command, request, &positions, key).view()).await
    };

    while let Some((key, group, found)) = looks.next().await {
        let found = checked(found?)?;
        // For a key of another type, the pop gives the error.
        if reply::string(&found) != Some(b"none") {
            let popped = pop(key, group).await?;
            if !reply::is_null(&popped) {
                return Ok(popped);
            }
        }
    }
    // Even with nothing to pop, a server has to see the other arguments in order to refuse bad ones.
    pop(keys[0].0, keys[0].1).await
}

/// `request` with `key` in place of all its keys.
fn for_one_key(command: &Command, request: Request<'_>, positions: &[usize], key: &[u8]) -> OwnedRequest {
    let mut args: Vec<&[u8]> = request.args().take(positions[0]).collect();
    if matches!(command.key_specs[0].find, Find::Counted { .. }) {
        args[positions[0] - 1] = b"1";
    }
    args.push(key);
    args.extend(request.args().skip(positions[0] + positions.len()));
    OwnedRequest::from_args(&args)
}
