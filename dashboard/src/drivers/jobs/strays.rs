//! Keys on a group that does not own them. Such a key may be the only copy of its data.
//!
//! A move looks for them before it writes, so that it can tell them from its own copies. `fix` carries them to
//! their owners, or discards as many as the operator has agreed to.

use futures_util::future::try_join_all;
use slotway_coordination::job::{Step, Strays, Work};
use slotway_protocol::reply;
use slotway_topology::{Blob, Group};

use super::copy::{LARGE_KEY_BYTES, STEP_BYTES, by_size};
use super::digest::{OwnerReaders, digest};
use super::error::{JobError, Outcome};
use super::examples::Examples;
use super::part::Attempt;
use super::selection::Databases;
use super::sweep::misplaced;
use super::target::Batch;
use super::walk::Walk;
use super::wire::Scan;
use super::writer::{self, NAME_TAKEN_REMEDY};

/// Stores whether there are strays among the part's keys. Fails if one shares its name with a key on another
/// group, since only one of the two could arrive.
pub(super) async fn look(attempt: &Attempt<'_>) -> Outcome<()> {
    let part = attempt.part;
    let findings = try_join_all(attempt.groups.iter().map(|group| look_on(attempt, group))).await?;
    // The scripts that a new rule is meant for go on making strays until its cut-over.
    let is_possible = matches!(part.work, Work::Rules { .. }) || findings.iter().any(|(has_any, _)| *has_any);
    let doubles = findings.into_iter().map(|(_, doubles)| doubles).fold(Examples::default(), Examples::merge);
    if let Some(keys) = doubles.describe() {
        return Err(JobError::Stop(format!(
            "it found {keys} on two groups, and has changed nothing. Cancel the job, and {NAME_TAKEN_REMEDY}"
        )));
    }
    let looked = part.jobs.cluster.commit(|state| {
        attempt.require_valid(state)?;
        part.record(state, Step::Prepare)?.strays =
            if is_possible { Strays::Possible } else { Strays::Absent };
        Ok(())
    });
    Ok(looked.await.map(drop)?)
}

/// Whether the group has any stray among the part's keys, and those whose names another group has too.
async fn look_on(attempt: &Attempt<'_>, group: &Group) -> Outcome<(bool, Examples)> {
    let (selection, mut has_any, mut doubles) = (misplaced(attempt, group), false, Examples::default());
    if selection.is_empty() {
        return Ok((has_any, doubles));
    }
    let mut target = attempt.target(group.id).await?;
    let mut others = OwnerReaders::new(attempt.part.servers, &attempt.groups);
    let mut walk = Walk::new(selection.databases(), Scan::of_keys(selection.pattern()));
    while let Some((database, page)) = walk.next(&mut target).await? {
        let names: Vec<_> = page.strings().filter(|name| selection.place(database, name).is_some()).collect();
        has_any |= !names.is_empty();
        for other in attempt.groups.iter().filter(|other| !names.is_empty() && other.id != group.id) {
            let found = others.reader(other.id, database).await?.exist(&names).await?;
            let taken = names.iter().zip(found).filter(|(_, exists)| *exists);
            taken.for_each(|(name, _)| doubles.add(database, Blob::from(*name)));
        }
        attempt.part.throttle.proceed().await;
    }
    Ok((has_any, doubles))
}

/// Deletes every stray, and fails at the first that the operator has not agreed to lose.
pub(super) async fn discard(attempt: &Attempt<'_>) -> Outcome<()> {
    let discards = attempt.groups.iter().map(async |group| {
        let (selection, mut target) = (misplaced(attempt, group), attempt.target(group.id).await?);
        let mut walk = Walk::new(Databases::ALL, Scan::of_keys(None));
        while let Some((database, page)) = walk.next(&mut target).await? {
            let mut batch = Batch::default();
            let names = page.strings().filter(|name| selection.place(database, name).is_some());
            names.for_each(|name| batch.lose(name));
            target.send(database, batch).await?;
            attempt.part.throttle.proceed().await;
        }
        Ok(())
    });
    try_join_all(discards.collect::<Vec<_>>()).await.map(drop)
}

/// Deletes the strays that this job has delivered, and returns a note about those that stay.
pub(super) async fn remove_delivered(attempt: &Attempt<'_>) -> Outcome<Option<String>> {
    // A receipt is proof only once it is on the owner's replicas, and no earlier attempt can add one.
    let claims = attempt.groups.iter().map(async |group| {
        let mut target = attempt.target(group.id).await?;
        target.claim(Databases::ALL).await?;
        target.secure(Databases::ALL).await
    });
    try_join_all(claims.collect::<Vec<_>>()).await?;
    let kept = try_join_all(attempt.groups.iter().map(|group| remove_delivered_from(attempt, group))).await?;
    let kept = kept.into_iter().fold(Examples::default(), Examples::merge).describe();
    let has_tried_all = attempt.part.stored().1.remaining().is_empty();
    Ok(kept.filter(|_| has_tried_all).map(|keys| {
        format!(
            "it left {keys} on the wrong group, since the owner has another of that name: {NAME_TAKEN_REMEDY}"
        )
    }))
}

async fn remove_delivered_from(attempt: &Attempt<'_>, group: &Group) -> Outcome<Examples> {
    let (selection, mut target) = (misplaced(attempt, group), attempt.target(group.id).await?);
    let new_readers = || OwnerReaders::new(attempt.part.servers, &attempt.groups);
    let (mut owners, mut holders, mut kept) = (new_readers(), new_readers(), Examples::default());
    let mut walk = Walk::new(Databases::ALL, Scan::of_keys(None));
    while let Some((database, page)) = walk.next(&mut target).await? {
        for (owner, names) in selection.by_group(database, page.strings()) {
            let (owner, holder) =
                (owners.reader(owner, database).await?, holders.reader(group.id, database).await?);
            for name in &names {
                let entry = [writer::tag(group).as_bytes(), name].concat();
                owner.wire.push(&[b"HGET", &attempt.writer.names_key, &entry]);
            }
            let (mut small, mut were_delivered) = (Vec::new(), Vec::new());
            for (name, bytes) in names.iter().zip(holder.sizes(&names).await?) {
                let receipt = reply::string(&owner.wire.reply().await?).map(<[u8]>::to_vec);
                were_delivered.push(receipt.is_some());
                let bytes = bytes.filter(|&bytes| bytes <= LARGE_KEY_BYTES);
                small.extend(receipt.zip(bytes).map(|(receipt, bytes)| (name, receipt, bytes)));
            }
            // One script DUMPs all the keys of a batch.
            for step in by_size(&small, STEP_BYTES, |(_, _, bytes)| *bytes) {
                let mut batch = Batch::default();
                step.iter().for_each(|(name, receipt, _)| batch.delete_if_unchanged(name, receipt));
                target.send(database, batch).await?;
            }
            target.settle().await?;
            // A large key has no payload, and a hash table's can differ while its content does not.
            let left = names.iter().zip(were_delivered).zip(holder.exist(&names).await?);
            for ((name, was_delivered), _) in left.filter(|(_, exists)| *exists) {
                if was_delivered && digest(holder, name).await? == digest(owner, name).await? {
                    let mut batch = Batch::default();
                    batch.command(&[b"UNLINK", name]);
                    target.send(database, batch).await?;
                } else {
                    kept.add(database, Blob::from(*name));
                }
            }
        }
        attempt.part.throttle.proceed().await;
    }
    Ok(kept)
}
