//! Commands that compute from several keys, such as SUNIONSTORE, PFCOUNT and COPY.
//!
//! The proxy computes nothing. One group is given copies of the keys it lacks and runs the real command, in
//! a transaction that also deletes the copies, so options, errors and reply types are Redis's own.

use futures_util::future::try_join_all;
use slotway_protocol::command::{Command, CommandId, Flags, KeyFlags};
use slotway_protocol::{Request, reply};

use super::payload::{Payload, Reading, check_restored, check_size, memory_usage};
use super::{call_by_group, rewrite, scratch_key};
use crate::backend::Effect;
use crate::client::Session;
use crate::fault::{Fault, Outcome, checked, request};
use crate::placement::locate;
use crate::routes::Routes;

#[derive(Clone, Copy)]
struct Key<'a> {
    position: usize,
    name: &'a [u8],
    group: u16,
}

pub(super) async fn run(
    session: &Session,
    routes: &Routes,
    command: &Command,
    request: Request<'_>,
) -> Outcome {
    use CommandId::{Georadius, Georadiusbymember, Geosearchstore, Sort, Zrangestore};
    let (mut sources, mut destination) = (Vec::new(), None);
    let located = locate(routes, session.spec.database, command, &request);
    for ((position, flags), located) in command.keys(&request).with_flags().zip(located) {
        let key = Key { position, name: located.key, group: routes.owner(located.slot)? };
        if command.flags.contains(Flags::WRITE) && !flags.contains(KeyFlags::RO) {
            destination = Some(key);
        } else {
            sources.push(key);
        }
    }
    match destination {
        // These pick from one key, which may be far larger than what they pick.
        Some(destination)
            if matches!(command.id, Sort | Zrangestore | Geosearchstore | Georadius | Georadiusbymember) =>
        {
            ship_result(session, request, sources[0], destination).await
        }
        _ => gather_sources(session, command, request, &sources, destination).await,
    }
}

/// Runs the command where its source is, and carries the result to the destination.
async fn ship_result(
    session: &Session,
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
        session.call_atomically(&session.lanes.lane(source.group), &steps, Effect::Read).await?;
    let reply = checked(std::mem::take(&mut replies[0]))?;
    let store = match Payload::lasting(&replies[1])? {
        Some(result) => result.restore(destination.name),
        None => request!("DEL", destination.name),
    };
    check_restored(&session.call(destination.group, &store, Effect::Write).await?)?;
    Ok(reply)
}

/// Runs the command where its destination is or, if it has none, where its largest source is.
async fn gather_sources(
    session: &Session,
    command: &Command,
    request: Request<'_>,
    sources: &[Key<'_>],
    destination: Option<Key<'_>>,
) -> Outcome {
    let sizes = try_join_all(sources.iter().map(|key| memory_usage(session, key.group, key.name))).await?;
    let largest = sources.iter().zip(&sizes).max_by_key(|(_, size)| **size).map(|(key, _)| *key);
    let home = destination.or(largest).expect("a spread command has keys").group;
    let mut foreign = Vec::new();
    for (key, &size) in sources.iter().zip(&sizes).filter(|(key, _)| key.group != home) {
        check_size(key.name, size)?;
        foreign.push((*key, scratch_key(foreign.len())));
    }

    let payloads = fetch(session, command, &foreign).await?;
    let copies = || {
        foreign.iter().zip(&payloads).filter_map(|((_, scratch), payload)| Some((scratch, payload.as_ref()?)))
    };
    if destination.is_some() {
        for (_, payload) in copies() {
            ensure_readable(session, home, payload).await?;
        }
    }
    let mut steps: Vec<_> = copies().map(|(scratch, payload)| payload.restore(scratch)).collect();
    let restores = steps.len();
    steps.push(rewrite(request, foreign.iter().map(|(key, scratch)| (key.position, scratch.as_slice()))));
    steps.extend(copies().map(|(scratch, _)| request!("UNLINK", scratch)));

    let mut replies = session.call_atomically(&session.lanes.lane(home), &steps, Effect::of(command)).await?;
    replies[..restores].iter().try_for_each(|reply| check_restored(reply))?;
    Ok(replies.swap_remove(restores))
}

/// Only COPY passes a deadline on. For the others, a copy that expired on the way would change the result.
async fn fetch(
    session: &Session,
    command: &Command,
    keys: &[(Key<'_>, Vec<u8>)],
) -> Result<Vec<Option<Payload>>, Fault> {
    if let (CommandId::Copy, [(key, _)]) = (command.id, keys) {
        let reading = Reading::new(session, key.group, key.name);
        let replies =
            session.call_atomically(&session.lanes.lane(key.group), &reading.requests, Effect::Read).await?;
        return Ok(vec![reading.payload(&replies)?]);
    }
    let dumps: Vec<_> = keys.iter().map(|(key, _)| (key.group, request!("DUMP", key.name))).collect();
    call_by_group(session, &dumps, Effect::Read)
        .await
        .into_iter()
        .map(|dump| Payload::lasting(&dump?))
        .collect()
}

/// A transaction goes on after a failed RESTORE, and would store a result computed without that key. So
/// each format is first tried by itself, once for each group.
async fn ensure_readable(session: &Session, group: u16, payload: &Payload) -> Result<(), Fault> {
    let catalog = &session.worker.catalog;
    if !catalog.reads_format(group, payload.format()) {
        let scratch = scratch_key(0);
        let trial = [payload.restore(&scratch), request!("UNLINK", scratch)];
        let replies = session.call_atomically(&session.lanes.lane(group), &trial, Effect::Read).await?;
        check_restored(&replies[0])?;
        if reply::integer(&replies[1]) == Some(1) {
            catalog.note_format(group, payload.format());
        }
    }
    Ok(())
}
