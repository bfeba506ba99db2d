//! Commands that compute from several keys, and store the result, such as SUNIONSTORE and COPY.
//!
//! The proxy computes nothing. One group is given copies of the keys it lacks and runs the real command, in
//! a transaction that also deletes the copies, so options, errors and reply types are Redis's own.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, KeyFlags};

use super::calls::{call_by_group, scratch_key};
use super::payload::{Payload, Reading, check_restored, check_sizes};
use crate::base::arguments::rewrite;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, checked, request};
use crate::routing::placement::locate;
use crate::session::Pass;

#[derive(Clone, Copy)]
struct Key<'a> {
    position: usize,
    name: &'a [u8],
    group: u16,
}

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    use CommandId::{Georadius, Georadiusbymember, Geosearchstore, Sort, Zrangestore};
    let (mut sources, mut destination) = (Vec::new(), None);
    let located = locate(&pass.routes, pass.groups.spec.database, command, &request);
    for ((position, flags), located) in command.keys(&request).with_flags().zip(located) {
        let key = Key { position, name: located.key, group: pass.routes.owner(located.slot)? };
        if !flags.contains(KeyFlags::RO) {
            destination = Some(key);
        } else {
            sources.push(key);
        }
    }
    let destination = destination.expect("it has keys on several groups, so one of them is written");
    // These pick from one key, which may be far larger than what they pick.
    if matches!(command.id, Sort | Zrangestore | Geosearchstore | Georadius | Georadiusbymember) {
        return ship_result(pass, request, sources[0], destination).await;
    }
    gather_sources(pass, command, request, &sources, destination.group).await
}

/// Runs the command where its source is, and carries the result to the destination.
async fn ship_result(
    pass: &Pass<'_>,
    request: Request<'_>,
    source: Key<'_>,
    destination: Key<'_>,
) -> Outcome {
    let scratch = scratch_key(0);
    let steps = [
        rewrite(request, [(destination.position, scratch.as_slice())]),
        request!("DUMP", scratch),
        request!("UNLINK", scratch),
    ];
    let mut replies =
        pass.call_atomically(&pass.groups.connections.to(source.group), &steps, Effect::SlowRead).await?;
    let reply = checked(std::mem::take(&mut replies[0]))?;
    let store = match Payload::lasting(&replies[1])? {
        Some(mut result) => {
            result.make_readable(pass, destination.group).await?;
            result.restore(destination.name)
        }
        None => request!("DEL", destination.name),
    };
    check_restored(&pass.finish_on(destination.group, vec![store], Effect::Write).await?[0])?;
    Ok(reply)
}

/// Runs the command where its destination is.
async fn gather_sources(
    pass: &Pass<'_>,
    command: &Command,
    request: Request<'_>,
    sources: &[Key<'_>],
    home: u16,
) -> Outcome {
    let elsewhere = sources.iter().filter(|key| key.group != home);
    let remote: Vec<_> = elsewhere.enumerate().map(|(number, key)| (*key, scratch_key(number))).collect();
    check_sizes(pass, &Vec::from_iter(remote.iter().map(|(key, _)| (key.group, key.name)))).await?;

    let mut payloads = fetch(pass, command, &remote).await?;
    for payload in payloads.iter_mut().flatten() {
        payload.make_readable(pass, home).await?;
    }
    let copies = || {
        remote.iter().zip(&payloads).filter_map(|((_, scratch), payload)| Some((scratch, payload.as_ref()?)))
    };
    let mut steps: Vec<_> = copies().map(|(scratch, payload)| payload.restore(scratch)).collect();
    let restores = steps.len();
    steps.push(rewrite(request, remote.iter().map(|(key, scratch)| (key.position, scratch.as_slice()))));
    steps.extend(copies().map(|(scratch, _)| request!("UNLINK", scratch)));

    let mut replies = pass.finish_on(home, steps, Effect::of(command)).await?;
    replies[..restores].iter().try_for_each(|reply| check_restored(reply))?;
    Ok(replies.swap_remove(restores))
}

/// Only COPY passes a TTL on. For the others, a copy that expired on the way would change the result.
async fn fetch(
    pass: &Pass<'_>,
    command: &Command,
    keys: &[(Key<'_>, Vec<u8>)],
) -> Result<Vec<Option<Payload>>, Fault> {
    if let (CommandId::Copy, [(key, _)]) = (command.id, keys) {
        let reading = Reading::new(pass, key.group, key.name);
        let replies = pass
            .call_atomically(&pass.groups.connections.to(key.group), &reading.requests, Effect::SlowRead)
            .await?;
        return Ok(vec![reading.payload(&replies)?]);
    }
    let dumps: Vec<_> = keys.iter().map(|(key, _)| (key.group, request!("DUMP", key.name))).collect();
    call_by_group(pass, &dumps, Effect::SlowRead)
        .await
        .into_iter()
        .map(|dump| Payload::lasting(&dump?))
        .collect()
}
