//! Comparing an import's two sides.
//!
//! Equal payloads mean equal keys. Unequal ones may still be the same value in another encoding or order, so
//! those keys, and large ones, are read a piece at a time and digested.

use slotway_protocol::reply;
use slotway_topology::{Blob, DATABASE_COUNT, SlotSet};

use super::FOLLOWING;
use crate::drivers::jobs::copy::{KeyReader, LARGE_KEY_BYTES, Mirror, STEP_BYTES, by_size};
use crate::drivers::jobs::digest::{OwnerReaders, digest, hash};
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::examples::Examples;
use crate::drivers::jobs::feed::{Change, Key};
use crate::drivers::jobs::part::Attempt;
use crate::drivers::jobs::selection::{Databases, Selection};
use crate::drivers::jobs::source::{Place, Source};
use crate::drivers::jobs::wire::{Scan, Wire};

/// The comparison ends at this many differences.
const MAX_SUSPECTS: usize = 10_000;
/// Redis 6.2 tells a deadline only roughly.
const DEADLINE_TOLERANCE_MS: u64 = 1000;
/// A payload ends in its format's version and a checksum.
const PAYLOAD_TRAILER_BYTES: usize = 10;

/// Why the cluster cannot be said to hold what `source` does, if it cannot.
pub(super) async fn objection(
    attempt: &Attempt<'_>,
    source: &Source,
    mirror: &mut Mirror<'_>,
) -> Outcome<Option<String>> {
    if matches!(&source.place, Place::Outside(origin) if origin.database.is_none()) {
        require_known_databases(&mut mirror.source.wire).await?;
    }
    let mut owners = OwnerReaders::new(attempt.part.servers, &attempt.groups);
    let suspects = find_suspects(attempt, mirror, &mut owners).await?;
    // Keys go on expiring after their writers have stopped, so only a key that is still there was written.
    mirror.sync().await?;
    let changed = mirror.backlog.lock().take(&SlotSet::all());
    changed.iter().for_each(|key| mirror.backlog.lock().note(key.database, &key.name, Change::Whole));
    for Key { database, name } in changed {
        mirror.source.wire.select(database).await?;
        if mirror.source.exist(&[&name]).await?[0] {
            return Ok(Some(format!("{} is still being written, for example {}", source.name(), Blob(name))));
        }
    }
    mirror.catch_up(&SlotSet::all(), FOLLOWING).await?;
    let mut different = Examples::default();
    for Key { database, name } in suspects {
        if !differences(&mut mirror.source, &mirror.selection, &mut owners, database, vec![&name])
            .await?
            .is_empty()
        {
            different.add(database, Blob(name));
        }
    }
    Ok(different.describe().map(|keys| format!("the cluster differs from {} in {keys}", source.name())))
}

/// Compares every key of the source, and looks for imported keys that the source does not have.
async fn find_suspects(
    attempt: &Attempt<'_>,
    mirror: &mut Mirror<'_>,
    owners: &mut OwnerReaders<'_>,
) -> Outcome<Vec<Key>> {
    let imported_key = &attempt.writer.names_key;
    let is_hopeless = |suspects: &[Key], mirror: &Mirror<'_>| {
        suspects.len() >= MAX_SUSPECTS || mirror.backlog.lock().is_filling_up()
    };
    let mut suspects = Vec::new();
    for database in mirror.source.wire.databases_in_use().await?.within(mirror.selection.databases()).iter() {
        mirror.source.wire.select(database).await?;
        let mut scan = Scan::of_keys(None);
        while !is_hopeless(&suspects, mirror)
            && let Some(page) = scan.next(&mut mirror.source.wire).await?
        {
            suspects.extend(
                differences(
                    &mut mirror.source,
                    &mirror.selection,
                    owners,
                    database,
                    page.strings().collect(),
                )
                .await?,
            );
        }
    }
    for (group, database) in
        attempt.groups.iter().flat_map(|group| Databases::ALL.iter().map(|at| (group.id, at)))
    {
        let mut scan = Scan::of_set(imported_key);
        while !is_hopeless(&suspects, mirror)
            && let Some(page) = scan.next(&mut owners.reader(group, database).await?.wire).await?
        {
            for names in mirror.selection.by_group(database, page.strings()).into_values() {
                mirror.source.wire.select(database).await?;
                let gone = names.iter().zip(mirror.source.exist(&names).await?).filter(|(_, exists)| !exists);
                suspects.extend(gone.map(|(name, _)| Key::new(database, name)));
            }
        }
    }
    Ok(suspects)
}

/// Those of `names` that are not the same on both sides.
pub(super) async fn differences(
    theirs: &mut KeyReader,
    selection: &Selection,
    owners: &mut OwnerReaders<'_>,
    database: u8,
    names: Vec<&[u8]>,
) -> Outcome<Vec<Key>> {
    let mut different = Vec::new();
    theirs.wire.select(database).await?;
    for (group, names) in selection.by_group(database, names.into_iter()) {
        let ours = owners.reader(group, database).await?;
        let sizes = theirs.sizes(&names).await?.into_iter().zip(ours.sizes(&names).await?);
        let sized = names.into_iter().zip(sizes.map(|(theirs, ours)| theirs.max(ours).unwrap_or(0)));
        let (large, small): (Vec<_>, Vec<_>) = sized.partition(|(_, bytes)| *bytes > LARGE_KEY_BYTES);
        let mut unsure: Vec<_> = large.into_iter().map(|(name, _)| name).collect();
        for step in by_size(&small, STEP_BYTES, |(_, bytes)| *bytes) {
            let names: Vec<_> = step.iter().map(|(name, _)| *name).collect();
            let pairs =
                fingerprints(theirs, &names).await?.into_iter().zip(fingerprints(ours, &names).await?);
            unsure.extend(
                names.iter().zip(pairs).filter(|(_, (theirs, ours))| theirs != ours).map(|(name, _)| *name),
            );
        }
        for name in unsure {
            let is_timely = match (theirs.deadline(name).await?, ours.deadline(name).await?) {
                (Some(theirs), Some(ours)) => theirs.abs_diff(ours) <= DEADLINE_TOLERANCE_MS,
                (theirs, ours) => theirs == ours,
            };
            if !is_timely || digest(theirs, name).await? != digest(ours, name).await? {
                different.push(Key::new(database, name));
            }
        }
    }
    Ok(different)
}

async fn fingerprints(reader: &mut KeyReader, names: &[&[u8]]) -> Outcome<Vec<Option<(u64, u64)>>> {
    let dumps = reader.dump(names).await?.into_iter().map(|dumped| {
        let (payload, deadline_unix_ms) =
            dumped.as_ref().map(|it| (reply::string(&it.payload), it.deadline_unix_ms))?;
        Some((hash(payload?.split_last_chunk::<PAYLOAD_TRAILER_BYTES>()?.0), deadline_unix_ms))
    });
    Ok(dumps.collect())
}

/// Fails if keys would be left behind without the operator having chosen so.
pub(super) async fn require_known_databases(wire: &mut Wire) -> Outcome<()> {
    match wire.info("keyspace").await?.databases().find(|(number, _)| *number as usize >= DATABASE_COUNT) {
        Some((number, _)) => Err(JobError::Stop(format!(
            "{} has keys in database {number}, and the cluster has only {DATABASE_COUNT}: move those keys, or \
             end the URL in one database",
            wire.name
        ))),
        None => Ok(()),
    }
}
