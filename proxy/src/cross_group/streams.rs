//! XREAD and XREADGROUP over streams in several groups.

use memchr::memmem;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{OwnedRequest, Protocol, Request, encode, reply};

use super::calls::call_by_group;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, Outcome, build, checked};
use crate::routing::without_blocking;
use crate::session::{Groups, Pass};

pub(super) async fn run(pass: &Pass<'_>, command: &Command, request: Request<'_>) -> Outcome {
    let positions: Vec<usize> = command.keys(&request).collect();
    let with_streams = |streams: &[&[u8]]| {
        let args: Vec<&[u8]> = request.args().take(positions[0]).chain(streams.iter().copied()).collect();
        OwnedRequest::from_args(&args)
    };
    let mut streams = Vec::new();
    for &position in &positions {
        let (key, id) = (request.arg(position), request.arg(position + positions.len()));
        streams.push((pass.owner_of(key)?, key, id));
    }

    // Redis checks every stream before it delivers from any. Naming a stream a second time with `$`, which
    // XREADGROUP never accepts, makes a server check the first and then stop.
    let consumes = command.id == CommandId::Xreadgroup;
    if consumes {
        let checks: Vec<_> =
            streams.iter().map(|&(group, key, id)| (group, with_streams(&[key, key, id, b"$"]))).collect();
        for (answer, (_, _, id)) in read_by_group(pass, &checks, Effect::Read).await.into_iter().zip(&streams)
        {
            let answer = answer?;
            if *id == b"$" || memmem::find(&answer, b"The $ ID is meaningless").is_none() {
                return Err(checked(answer).err().unwrap_or_else(Fault::unexpected_reply));
            }
        }
    }

    let reads: Vec<_> = streams.iter().map(|&(group, key, id)| (group, with_streams(&[key, id]))).collect();
    merge(pass.groups, read_by_group(pass, &reads, Effect::of(command)).await, consumes)
}

/// One reply of the `outcomes` of reading each stream. `consumes` is set for XREADGROUP.
pub fn merge(groups: &Groups, outcomes: Vec<Outcome>, consumes: bool) -> Outcome {
    let (mut found, mut count, mut failure) = (Vec::new(), 0, None);
    for outcome in outcomes {
        match outcome.and_then(checked) {
            Ok(reply) => {
                if let Some(stream) = reply::elements(&reply) {
                    found.extend_from_slice(stream.bytes());
                    count += 1;
                }
            }
            Err(fault) => failure = failure.or(Some(fault)),
        }
    }
    match failure {
        // Entries that were delivered must reach the consumer. The next call meets the failure again.
        Some(fault) if count == 0 || !consumes => Err(fault),
        _ if count == 0 => Ok(groups.null_array()),
        _ => Ok(build(|out| {
            encode::header(out, if groups.spec.protocol == Protocol::Resp3 { b'%' } else { b'*' }, count);
            out.extend(found);
        })),
    }
}

/// [`call_by_group`], except that a full server, which refuses every transaction, is sent its reads one by one.
async fn read_by_group(pass: &Pass<'_>, reads: &[(u16, OwnedRequest)], effect: Effect) -> Vec<Outcome> {
    let requests: Vec<_> = reads.iter().map(|(group, read)| (*group, read.view().bytes().to_vec())).collect();
    let mut outcomes = call_by_group(pass, &requests, effect).await;
    for (outcome, (group, read)) in outcomes.iter_mut().zip(reads) {
        let is_step = pass.work.is_some() && effect.writes();
        if !is_step && outcome.as_ref().is_err_and(Fault::is_out_of_memory) {
            *outcome = pass.call(*group, &without_blocking::read_streams(read.view()), effect).await;
        }
    }
    outcomes
}
