//! Comparing keys on a server outside with those in the cluster.
//!
//! Equal payloads mean equal keys. Unequal ones may still be the same value in another encoding or order, so
//! those keys, and large ones, are read a piece at a time and digested.

use slotway_protocol::reply;

use super::copy::{KeyReader, LARGE_KEY_BYTES, STEP_BYTES, by_size};
use super::digest::{OwnerReaders, digest, hash};
use super::error::Outcome;
use super::feed::Key;
use super::selection::Selection;

/// A comparison ends at this many differences.
pub(super) const MAX_SUSPECTS: usize = 10_000;
/// Redis 6.2 tells a deadline only roughly.
const DEADLINE_TOLERANCE_MS: u64 = 1000;
/// A payload ends in its format's version and a checksum.
const PAYLOAD_TRAILER_BYTES: usize = 10;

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
        let (their_sizes, our_sizes) = tokio::try_join!(theirs.sizes(&names), ours.sizes(&names))?;
        let sizes = their_sizes.into_iter().zip(our_sizes);
        let sized = names.into_iter().zip(sizes.map(|(theirs, ours)| theirs.max(ours).unwrap_or(0)));
        let (large, small): (Vec<_>, Vec<_>) = sized.partition(|(_, bytes)| *bytes > LARGE_KEY_BYTES);
        let mut unsure: Vec<_> = large.into_iter().map(|(name, _)| name).collect();
        for step in by_size(&small, STEP_BYTES, |(_, bytes)| *bytes) {
            let names: Vec<_> = step.iter().map(|(name, _)| *name).collect();
            let both = tokio::try_join!(fingerprints(theirs, &names), fingerprints(ours, &names))?;
            let pairs = both.0.into_iter().zip(both.1);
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
