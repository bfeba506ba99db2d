//! Deleting spare copies: the source's after a cut-over, the target's without one.

use futures_util::future::try_join_all;
use slotway_coordination::job::Work;
use slotway_topology::{Group, SlotSet};

use super::copy::Mirror;
use super::error::{JobError, Outcome};
use super::part::Attempt;
use super::selection::{Databases, Selection};
use super::target::{Batch, Target};
use super::walk::Walk;
use super::wire::{Endpoint, Scan};
use super::writer::{Policy, untagged};

const NAMES_PER_BATCH: usize = 1000;

/// What a cut-over has left on `source` is spare only while the new owners have it.
pub(super) async fn require_new_owners_intact(attempt: &Attempt<'_>, source: &Group) -> Outcome<()> {
    let (part, record) = (attempt.part, attempt.part.stored().1);
    if record.moved.is_empty() || (matches!(part.work, Work::Slots(_)) && source.name != part.source) {
        return Ok(());
    }
    // One that has restarted cannot be connected to until its data has been judged.
    for owner in
        attempt.groups.iter().filter(|it| it.id != source.id && part.work.has_handed(&record, &it.name))
    {
        Endpoint::Primary(part.servers, owner).connect().await?;
    }
    match part.stored().1.lost_by {
        Some(owner) => Err(JobError::Stop(format!(
            "{owner} has lost data since the cut-over, so {} may have the last copy of the keys that moved. Cancel \
             the job with --force to keep them, and `slotway fix` carries them over again",
            source.name
        ))),
        None => Ok(()),
    }
}

/// Deletes the part's record of names on every group, if it keeps one.
pub(super) async fn forget_names(attempt: &Attempt<'_>) -> Outcome<()> {
    let groups = attempt.groups.iter().filter(|_| attempt.writer.policy != Policy::Overwrite);
    let forgettings = groups.map(async |group| attempt.target(group.id).await?.forget_names().await);
    try_join_all(forgettings.collect::<Vec<_>>()).await.map(drop)
}

/// Claims `databases` on a group, and deletes the spare copies that it has of the part's keys.
pub(super) async fn purge(
    attempt: &Attempt<'_>,
    group: &Group,
    target: &mut Target<'_>,
    databases: Databases,
) -> Outcome<()> {
    let (part, writer, selection) = (attempt.part, &attempt.writer, misplaced(attempt, group));
    // Whatever a source had has been copied by the time that it stops owning it.
    let has_been_copied = match part.work {
        Work::Rules { .. } => part.stored().1.remaining().is_empty(),
        _ => group.name == part.source,
    };
    let by_record = writer.policy == Policy::Track && !has_been_copied;
    let scan = if by_record { Scan::of_set(&writer.names_key) } else { Scan::of_keys(selection.pattern()) };
    let mut walk = Walk::new(databases.within(selection.databases()), scan);
    while let Some((database, page)) = walk.next(target).await? {
        let named = page.strings().map(|entry| (entry, if by_record { untagged(entry) } else { entry }));
        let (entries, names): (Vec<_>, Vec<_>) =
            named.filter(|(_, name)| selection.place(database, name).is_some()).unzip();
        let mut batch = Batch::default();
        batch.commands(&[b"UNLINK"], &names);
        if by_record {
            batch.commands(&[b"SREM", &writer.names_key], &entries);
        }
        target.send(database, batch).await?;
        part.throttle.proceed().await;
    }
    Ok(())
}

/// Deletes a mirror's keys from its source after the last cut-over, and returns whether that has left it clean.
pub(super) async fn by_name(attempt: &Attempt<'_>, group: &Group, mirror: &mut Mirror<'_>) -> Outcome<bool> {
    if !mirror.copied.is_complete() {
        return Ok(false);
    }
    require_new_owners_intact(attempt, group).await?;
    let selection = misplaced(attempt, group);
    let mut target = attempt.target(group.id).await?;
    // The feed tells of a swap before this, and the token of one after it.
    target.claim(selection.databases()).await?;
    if !mirror.close().await? {
        return Ok(false);
    }
    for database in selection.databases().iter() {
        let mut names =
            mirror.copied.names(database).filter(|name| selection.place(database, name).is_some());
        while let chunk = names.by_ref().take(NAMES_PER_BATCH).collect::<Vec<_>>()
            && !chunk.is_empty()
        {
            attempt.part.throttle.proceed().await;
            let mut batch = Batch::default();
            batch.commands(&[b"UNLINK"], &chunk);
            target.send(database, batch).await?;
        }
    }
    target.secure(selection.databases()).await?;
    Ok(target.lost.is_empty())
}

/// The part's keys that `group` does not own now. Only the part itself changes that, and not meanwhile.
pub(super) fn misplaced(attempt: &Attempt<'_>, group: &Group) -> Selection {
    let part = attempt.part;
    let topology = &part.jobs.cluster.state().topology;
    let mut selection = Selection::to_owners(topology, &topology.colocation, Some(group.id));
    match part.work {
        Work::Slots(moves) => {
            let ours = moves.iter().filter(|one| one.from == part.source);
            let here = ours.filter(|one| one.from == group.name || one.to == group.name);
            selection.exclude(&here.fold(SlotSet::all(), |others, one| others.without(&one.slots)));
            selection
        }
        Work::Rules { scope, .. } => selection.in_scope(Some(scope)),
        Work::Import(_) | Work::Strays { .. } | Work::Export(_) => selection,
    }
}
