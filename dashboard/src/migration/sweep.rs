//! Deleting keys from a group that does not own them: the source's after a cut-over, the target's without one.

use futures_util::future::join_all;
use slotway_protocol::Value;
use slotway_topology::ledger::{self, LEDGER_KEY};
use slotway_topology::{Group, SlotSet};

use super::copy::Mirror;
use super::import;
use super::job::Work;
use super::part::{Attempt, unless_primaries_change};
use super::selection::{Databases, Selection};
use super::setback::Outcome;
use super::target::{Batch, Target};
use super::wire::{Endpoint, Scan};
use crate::Dashboard;

const NAMES_PER_BATCH: usize = 1000;

/// Cleans every group that takes part. One that fails does not keep the others from being cleaned.
pub(super) async fn clean(attempt: &Attempt<'_>) -> Outcome<()> {
    let part = attempt.part;
    let cleanings = attempt.groups.iter().map(|group| {
        unless_primaries_change(part.dashboard, std::slice::from_ref(group), clean_group(attempt, group))
    });
    let Some(setback) = join_all(cleanings).await.into_iter().find_map(Result::err) else { return Ok(()) };
    if !part.dashboard.cluster.state().job(part.job)?.is_forced_to_cancel() {
        return Err(setback);
    }
    let noted = part.dashboard.cluster.commit(|state| {
        state.job_mut(part.job)?.note =
            Some(format!("keys may be left for `slotway fix --discard`: {setback}"));
        Ok(())
    });
    Ok(noted.await.map(drop)?)
}

async fn clean_group(attempt: &Attempt<'_>, group: &Group) -> Outcome<()> {
    let part = attempt.part;
    if matches!(part.work, Work::Slots(_)) && misplaced(attempt, group).is_empty() {
        return Ok(());
    }
    let mut target = attempt.target(group.id).await?;
    match part.work {
        Work::Import(_) => import::clean(attempt, &mut target).await,
        Work::Strays { .. } if !part.stored().1.remaining().is_empty() => target.claim(Databases::ALL).await,
        _ => purge(attempt, group, &mut target, Databases::ALL).await,
    }
}

/// Claims `databases` on a group, and deletes those of the part's keys that it does not own.
pub(super) async fn purge(
    attempt: &Attempt<'_>,
    group: &Group,
    target: &mut Target<'_>,
    databases: Databases,
) -> Outcome<()> {
    let selection = misplaced(attempt, group);
    target.lost = databases.within(selection.databases());
    // A database that is swapped in half way has not been swept.
    while !target.lost.is_empty() {
        let databases = std::mem::take(&mut target.lost);
        target.claim(databases).await?;
        for database in databases.iter() {
            let mut scan = Scan::of_keys(selection.pattern());
            while let Some(page) = scan.next(target.reader(database).await?).await? {
                let names: Vec<_> =
                    page.strings().filter(|name| selection.place(database, name).is_some()).collect();
                let mut batch = Batch::default();
                batch.commands(&[b"UNLINK"], &names);
                target.send(database, batch).await?;
                attempt.part.throttle.proceed().await;
            }
        }
        target.secure(databases).await?;
    }
    Ok(())
}

/// Deletes a mirror's keys from its source after the last cut-over, and returns whether that has left it clean.
pub(super) async fn by_name(attempt: &Attempt<'_>, group: &Group, mirror: &mut Mirror<'_>) -> Outcome<bool> {
    if !mirror.roster.is_complete() {
        return Ok(false);
    }
    let selection = misplaced(attempt, group);
    let mut target = attempt.target(group.id).await?;
    // The feed tells of a swap before this, and the token of one after it.
    target.claim(selection.databases()).await?;
    if !mirror.close().await? {
        return Ok(false);
    }
    for database in selection.databases().iter() {
        let mut names =
            mirror.roster.names(database).filter(|name| selection.place(database, name).is_some());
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
fn misplaced(attempt: &Attempt<'_>, group: &Group) -> Selection {
    let part = attempt.part;
    let topology = &part.dashboard.cluster.state().topology;
    let mut selection = Selection::to_owners(topology, &topology.colocation, Some(group.id));
    match part.work {
        Work::Slots(moves) => {
            let ours = moves.iter().filter(|one| one.from == part.source);
            let here = ours.filter(|one| one.from == group.name || one.to == group.name);
            selection.exclude(&here.fold(SlotSet::all(), |others, one| others.without(&one.slots)));
            selection
        }
        Work::Rules { scope, .. } => selection.in_scope(Some(scope)),
        Work::Import(_) | Work::Strays { .. } => selection,
    }
}

/// Removes a job's fields from a group's ledgers, and those that any past job had to leave behind.
pub(super) async fn erase_from_ledgers(dashboard: &Dashboard, group: &Group, job: u64) -> Outcome<()> {
    let erase = async {
        let mut wire = Endpoint::Primary(dashboard, group).connect().await?;
        for database in wire.databases_in_use().await?.iter() {
            wire.select(database).await?;
            let fields = wire.call(&[b"HKEYS", LEDGER_KEY]).await?;
            // Read after the fields, so that it has every job that wrote one.
            dashboard.term.confirm().await;
            let state = dashboard.cluster.state();
            let others = state.unfinished_jobs().filter(|other| other.id != job);
            let in_use: Vec<_> = others.map(|other| ledger::field_prefix(other.id)).collect();
            let mut command = vec![&b"HDEL"[..], LEDGER_KEY];
            let fields = fields.as_array().unwrap_or_default().iter().filter_map(Value::as_bytes);
            command.extend(
                fields.filter(|field| !in_use.iter().any(|prefix| field.starts_with(prefix.as_bytes()))),
            );
            if command.len() > 2 {
                wire.call(&command).await?;
            }
        }
        Ok(())
    };
    unless_primaries_change(dashboard, std::slice::from_ref(group), erase).await
}
