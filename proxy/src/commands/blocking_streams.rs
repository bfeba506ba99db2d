//! What XREAD and XREADGROUP need before they wait.

use futures_util::future::try_join_all;
use slotway_protocol::command::Command;
use slotway_protocol::{OwnedRequest, Request, encode, reply};

use super::keyed;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Reply, build, checked, request};
use crate::listeners::key_waits::Outlook;
use crate::session::Session;

/// Asks for a consumer's pending entries after the last that there can be, and so for none.
const AFTER_ALL_PENDING: &[u8] = b"18446744073709551615-18446744073709551614";

/// Replaces XREAD's `$` with the id it stands for now, so that no entry falls between two tries.
pub(super) async fn pin_ids(
    session: &Session,
    command: &Command,
    request: Request<'_>,
) -> Result<Option<OwnedRequest>, Fault> {
    let positions: Vec<usize> = command.keys(&request).collect();
    let streams = positions.iter().map(|&at| (request.arg(at), at + positions.len()));
    let unpinned: Vec<_> = streams.filter(|&(_, id)| request.arg(id) == b"$").collect();
    let last_entries = session.groups.run_on_keys(command, request, async |pass| {
        let read = async |(key, _): &(&[u8], usize)| {
            pass.call(pass.owner_of(key)?, &request!("XREVRANGE", key, "+", "-", "COUNT", "1"), Effect::Read)
                .await
        };
        try_join_all(unpinned.iter().map(read)).await
    });
    let mut args: Vec<Vec<u8>> = request.args().map(Vec::from).collect();
    for (entries, &(_, position)) in last_entries.await?.iter().zip(&unpinned) {
        // After an error `$` stays, and XREAD reports the error in its own turn.
        if let Some(mut entries) = reply::elements(entries) {
            let last = entries.next().and_then(|entry| reply::string(reply::elements(entry)?.next()?));
            args[position] = last.unwrap_or(b"0-0").to_vec();
        }
    }
    Ok(Some(OwnedRequest::from_args(&args)))
}

/// Tries an XREADGROUP without taking from the streams that others wait for. The servers still check the request, and
/// see its consumer. Gives its reply, unless it has to wait.
pub(super) async fn read_behind(
    session: &Session,
    command: &Command,
    request: Request<'_>,
    outlooks: &[Outlook],
) -> Result<Option<Reply>, Fault> {
    let mut args: Vec<&[u8]> = request.args().collect();
    let ids = &mut args[request.len() - outlooks.len()..];
    if ids.iter().any(|id| *id != b">") {
        return keyed::run(session, command, request).await.map(Some);
    }
    let awaited = ids.iter_mut().zip(outlooks).filter(|(_, outlook)| **outlook == Outlook::Awaited);
    awaited.for_each(|(id, _)| *id = AFTER_ALL_PENDING);
    let reply = checked(keyed::run(session, command, OwnedRequest::from_args(&args).view()).await?)?;
    let elements: Vec<_> = reply::elements(&reply).unwrap_or_default().collect();
    // Each stream is a pair of its key and its entries: two elements of a map, or one of an array.
    let has_entries = |stream: &&[&[u8]]| match stream {
        [_, entries] => *entries != b"*0\r\n",
        _ => reply::elements(stream[0]).and_then(Iterator::last) != Some(b"*0\r\n"),
    };
    let found: Vec<_> = elements.chunks(if reply[0] == b'%' { 2 } else { 1 }).filter(has_entries).collect();
    Ok((!found.is_empty()).then(|| {
        build(|out| {
            encode::header(out, reply[0], found.len());
            found.iter().copied().flatten().for_each(|element| out.extend_from_slice(element));
        })
    }))
}
