//! Pops from the first of several keys that has something.

use slotway_protocol::command::{Command, Find, Group};
use slotway_protocol::{Request, encode, reply};

use super::Attempt;
use crate::backend::Effect;
use crate::client::Session;
use crate::fault::{Fault, Outcome, build, checked, request};
use crate::routes::Routes;

/// Looks at all the keys at once, then pops from one key at a time, so nothing is taken that is not returned.
pub(super) async fn run(
    session: &Session,
    routes: &Routes,
    command: &Command,
    request: Request<'_>,
    attempt: Attempt,
) -> Outcome {
    let positions: Vec<usize> = command.keys(&request).collect();
    let look = |&position: &usize| {
        let key = request.arg(position);
        let group = routes.owner_of_key(session.spec.database, key)?;
        Ok((key, group, session.call(group, &request!("TYPE", key), Effect::Read)))
    };
    let looks = positions.iter().map(look).collect::<Result<Vec<_>, Fault>>()?;
    let (first_key, first_group, _) = looks[0];
    let pop = |key, group| {
        session.call_unblocked(group, &for_one_key(command, request, &positions, key), Effect::Write)
    };

    let wanted: &[u8] = if command.group == Group::List { b"list" } else { b"zset" };
    for (key, group, found) in looks {
        let found = checked(found.await?)?;
        // A client that is already waiting passes over a key of another type; a new one is told.
        if reply::string(&found)
            .is_some_and(|found| found == wanted || (found != b"none" && attempt == Attempt::First))
        {
            let popped = pop(key, group).await?;
            if !reply::is_null(&popped) {
                return Ok(popped);
            }
        }
    }
    // Even with nothing to pop, a server has to see the other arguments in order to refuse bad ones.
    if attempt == Attempt::First { pop(first_key, first_group).await } else { Ok(session.null_array()) }
}

/// `request` with `key` in place of all its keys.
fn for_one_key(command: &Command, request: Request<'_>, positions: &[usize], key: &[u8]) -> Vec<u8> {
    let mut args: Vec<&[u8]> = request.args().take(positions[0]).collect();
    if matches!(command.key_specs[0].find, Find::Counted { .. }) {
        args[positions[0] - 1] = b"1";
    }
    args.push(key);
    args.extend(request.args().skip(positions[0] + positions.len()));
    build(|out| encode::command(out, &args))
}
