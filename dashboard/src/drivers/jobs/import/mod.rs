//! Copying a Redis that is not part of the cluster, and following it until told to finish.
//!
//! The copies go straight to their owners, among the users' keys. Each database of each owner keeps the set of
//! names that the import has written, which tells a copy from a conflict and says what a cancel may remove.

mod compare;
mod examine;
mod functions;
mod identity;

use std::collections::HashSet;

use slotway_coordination::job::{Import, Origin, Step, Work};
use slotway_protocol::Value;
use slotway_topology::api::JobState;
use slotway_topology::{Blob, SlotSet};
use tokio::time::sleep;

pub(crate) use examine::{examine, require_rights};

use super::compare::differences;
use super::copy::{FOLLOW_INTERVAL, FOLLOWING, KeyReader, Mode};
use super::digest::OwnerReaders;
use super::error::Outcome;
use super::examples::Examples;
use super::part::Attempt;
use super::pass::{self, Pass};
use super::selection::{Databases, Selection};
use super::source;
use super::target::{Batch, Target};
use super::walk::Walk;
use super::wire::Scan;

pub(super) async fn follow(pass: &mut Pass<'_>, import: &Import) -> Outcome<()> {
    let part = pass.attempt.part;
    identity::require_known_sources(pass).await?;
    functions::copy(pass.attempt, import).await?;
    loop {
        pass.fill(Step::Follow).await?;
        part.throttle.proceed().await;
        // Read before the round, so that the round has every write from before the order to finish.
        let job = part.jobs.cluster.state().job(part.job)?.clone();
        pass.sync().await?;
        pass.catch_up(&SlotSet::all(), FOLLOWING).await?;
        if !pass.invalid().is_empty() || !(import.once || job.state == JobState::Finishing) {
            sleep(FOLLOW_INTERVAL).await;
            continue;
        }
        part.enter(Step::Compare).await?;
        let objection = finish_copy(pass, !job.is_forced).await?;
        if !pass.invalid().is_empty() {
            continue;
        }
        match objection {
            Some(objection) if !import.once => pass::keep_following(pass.attempt, objection).await?,
            note => {
                functions::copy(pass.attempt, import).await?;
                return pass::deliver(pass.attempt, note).await;
            }
        }
    }
}

/// Completes the copy, and returns any reason to think that it is not what the source holds.
async fn finish_copy(pass: &mut Pass<'_>, compares: bool) -> Outcome<Option<String>> {
    let diverging = pass.catch_up(&SlotSet::all(), Mode::Frozen { is_narrowest: true }).await?.diverging;
    let mut objection = (!diverging.is_empty()).then(|| "a large key is still being written".to_owned());
    for (source, mirror) in pass.sources.iter().zip(&mut pass.mirrors) {
        if compares && objection.is_none() {
            objection = compare::objection(pass.attempt, source, mirror).await?;
        }
    }
    pass.secure().await?;
    Ok(objection)
}

/// Makes the imported keys the users' own if the import has finished. If it is cancelled, deletes those that are
/// spare copies and returns the others. The keys of one that has only stopped stay as they are, since applications
/// may be reading them.
pub(super) async fn clean(attempt: &Attempt<'_>, target: &mut Target<'_>) -> Outcome<Examples> {
    let (state, record) = attempt.part.stored();
    let kept = match state {
        _ if record.remaining().is_empty() => Examples::default(),
        JobState::Cancelling => take_back(attempt, target).await?,
        _ => return target.claim(Databases::ALL).await.map(|()| Examples::default()),
    };
    target.forget_names().await?;
    Ok(kept)
}

/// Deletes the imported keys that are the same on the source, and returns the others. The source may have lost
/// those, or a client may have written to them here.
async fn take_back(attempt: &Attempt<'_>, target: &mut Target<'_>) -> Outcome<Examples> {
    // A source that is gone proves nothing to be spare, and must not keep the job from ending.
    let mut sources = connect_sources(attempt).await.unwrap_or_default();
    let (mut owners, mut kept) =
        (OwnerReaders::new(attempt.part.servers, &attempt.groups), Examples::default());
    let mut walk = Walk::new(Databases::ALL, Scan::of_set(&attempt.writer.names_key));
    while let Some((database, page)) = walk.next(target).await? {
        let mut spare = HashSet::new();
        for (reader, selection) in &mut sources {
            let names: Vec<_> =
                page.strings().filter(|name| selection.place(database, name).is_some()).collect();
            if names.is_empty() {
                continue;
            }
            spare.extend(names.iter().copied());
            for key in differences(reader, selection, &mut owners, database, names).await? {
                spare.remove(key.name.as_slice());
            }
        }
        let (mut batch, mut others) = (Batch::default(), Vec::new());
        page.strings()
            .for_each(|name| if spare.contains(name) { batch.delete(name) } else { others.push(name) });
        target.send(database, batch).await?;
        for name in others {
            if target.reader(database).await?.call(&[b"EXISTS", name]).await? == Value::Integer(1) {
                kept.add(database, Blob::from(name));
            }
        }
    }
    Ok(kept)
}

async fn connect_sources(attempt: &Attempt<'_>) -> Outcome<Vec<(KeyReader, Selection)>> {
    let (servers, mut readers) = (attempt.part.servers, Vec::new());
    let Work::Import(import) = attempt.part.work else { unreachable!("only an import has an origin") };
    for source in source::of_import(servers, &import.origin, &attempt.state.topology).await? {
        readers.push((KeyReader::connect(source.endpoint(servers)).await?, source.selection));
    }
    Ok(readers)
}
