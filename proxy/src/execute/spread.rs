//! Runs a transaction without a lock. It is atomic on each group, which is all that `cross_slot = "spread"` promises.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use slotway_coordination::proxy::Routes;

use super::parts::{Segment, crosses_groups};
use super::progress::Progress;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, MULTI, Outcome, Reply, checked, flatten, request};
use crate::session::{Part, Pass, Queued, Session};

/// Gives `None` if nothing has run, because the transaction turns out to need a lock.
pub async fn run(session: &mut Session, queued: &[Queued]) -> Result<Option<Reply>, Fault> {
    let mut progress = Progress::new(queued);
    loop {
        match run_segment(session, &progress).await {
            Ok(Some((segment, outcomes, stopped))) => {
                progress.stopped = stopped;
                progress.collect(session, &segment, outcomes).await;
            }
            Ok(None) => return Ok(None),
            Err(fault) if !progress.has_begun() => return Err(fault),
            Err(fault) => {
                progress.stopped = Some(fault.reply());
                return progress.finish().map(Some);
            }
        }
        if !progress.rest().is_empty() {
            let reply = flatten(progress.run_next(session).await);
            progress.push(reply);
        }
        if progress.rest().is_empty() {
            return progress.finish().map(Some);
        }
    }
}

/// Gives the next segment, its calls' outcomes, and the new [`Progress::stopped`].
async fn run_segment(
    session: &Session,
    progress: &Progress<'_>,
) -> Result<Option<(Segment, Vec<Outcome>, Option<Reply>)>, Fault> {
    let rest = progress.rest();
    let effect = rest.iter().map(Queued::effect).fold(Effect::Read, Effect::and);
    let slots = |routes: &Routes| rest.iter().flat_map(|it| it.slots(routes)).collect();
    let run = async |pass: &Pass<'_>| {
        if !progress.has_begun() && crosses_groups(session, &pass.routes, rest, None)? {
            if session.groups.is_atomic(&pass.routes) {
                return Ok(None);
            }
            check(pass, rest).await.map_err(|fault| fault.aborting_transaction())?;
        }
        let segment = Segment::plan(session, &pass.routes, rest, None)?;
        let (outcomes, stopped) = run_parts(pass, &segment, progress).await?;
        Ok(Some((segment, outcomes, stopped)))
    };
    session.groups.run(effect, slots, run).await
}

/// Runs the parts one after another, by the position of their last command, so that a command which announces the others
/// (a push to a queue, say) takes effect after them.
async fn run_parts(
    pass: &Pass<'_>,
    segment: &Segment,
    progress: &Progress<'_>,
) -> Result<(Vec<Outcome>, Option<Reply>), Fault> {
    let (mut outcomes, mut stopped) = (vec![Ok(Vec::new()); segment.calls.len()], progress.stopped.clone());
    for (turn, group) in segment.groups().into_iter().enumerate() {
        let places = || segment.calls.iter().enumerate().filter(|(_, call)| call.0 == group);
        let replies = match &stopped {
            Some(stopped) => Err(Fault::from_reply(stopped)),
            None => {
                let part = Part::new(
                    &pass.groups.client,
                    pass.groups.spec.database,
                    places().map(|(_, call)| &call.1),
                );
                let connection = pass.groups.connections.to(group);
                let reply = pass.call_on(&connection, &part.bytes, part.skipped, part.effect).await;
                reply.and_then(|reply| part.replies(&reply))
            }
        };
        match replies {
            Ok(replies) => places().zip(replies).for_each(|((place, _), reply)| outcomes[place] = Ok(reply)),
            Err(fault) if !progress.has_begun() && turn == 0 => return Err(fault),
            // Other parts have run, so the client needs to know command by command.
            Err(fault) => {
                let cause = "ERR not run, because another part of the transaction failed";
                stopped.get_or_insert_with(|| Fault::new(format!("{cause}: {}", fault.cause())).reply());
                places().for_each(|(place, _)| outcomes[place] = Err(fault.clone()));
            }
        }
    }
    Ok((outcomes, stopped))
}

/// Has every group queue, and then discard, one of each command that it will get. That finds what would
/// abort a part (a group that is down or out of memory, a command it lacks) before any part has run.
async fn check(pass: &Pass<'_>, queued: &[Queued]) -> Result<(), Fault> {
    let routes = &pass.routes;
    pass.groups.client.thread.process.metrics.cross_group_commands.with_label_values(&["exec"]).inc();
    let mut samples: BTreeMap<u16, BTreeMap<&[u8], &[u8]>> = BTreeMap::new();
    for queued in queued {
        let request = queued.request.view();
        for slot in queued.slots(routes) {
            let sample = samples
                .entry(routes.owner(slot)?)
                .or_default()
                .entry(request.arg(0))
                .or_insert(request.bytes());
            *sample = std::cmp::min_by_key(*sample, request.bytes(), |bytes| bytes.len());
        }
    }
    let discard = request!("DISCARD");
    let send = async |(group, samples): (u16, BTreeMap<&[u8], &[u8]>)| {
        let pieces: Vec<&[u8]> =
            [MULTI].into_iter().chain(samples.into_values()).chain([discard.as_slice()]).collect();
        pass.in_flight.step(group, false).await?;
        let connection = pass.groups.connections.to(group);
        checked(connection.call_several(&pieces, pieces.len() as u32 - 1, Effect::Read).await?)
    };
    try_join_all(samples.into_iter().map(send)).await.map(drop)
}
