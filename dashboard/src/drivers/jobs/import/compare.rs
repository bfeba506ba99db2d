//! Comparing an import's two sides.
//!
//! Equal payloads mean equal keys. Unequal ones may still be the same value in another encoding or order, so
//! those keys, and large ones, are read a piece at a time and digested.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{DefaultHasher, Hash, Hasher};

use slotway_protocol::{Value, reply};
use slotway_topology::{Blob, Group, SlotSet};

use super::{FOLLOWING, examine};
use crate::Dashboard;
use crate::drivers::jobs::copy::{KeyReader, Kind, LARGE_KEY_BYTES, Mirror, Pieces, STEP_BYTES, by_size};
use crate::drivers::jobs::error::Outcome;
use crate::drivers::jobs::examples::Examples;
use crate::drivers::jobs::feed::{Change, Key};
use crate::drivers::jobs::part::Attempt;
use crate::drivers::jobs::pass::{Place, Source};
use crate::drivers::jobs::selection::{Databases, Selection};
use crate::drivers::jobs::wire::{Endpoint, Scan};

/// The comparison ends at this many differences.
const MAX_SUSPECTS: usize = 10_000;
/// Redis 6.2 tells a deadline only roughly.
const DEADLINE_TOLERANCE_MS: u64 = 1000;
/// A payload ends in its format's version and a checksum.
const PAYLOAD_TRAILER_BYTES: usize = 10;

/// Connections for reading from the cluster's primaries.
pub(crate) struct Owners<'a> {
    dashboard: &'a Dashboard,
    groups: &'a [Group],
    connected: BTreeMap<u16, KeyReader>,
}

impl<'a> Owners<'a> {
    pub(crate) fn new(dashboard: &'a Dashboard, groups: &'a [Group]) -> Self {
        Self { dashboard, groups, connected: BTreeMap::new() }
    }

    pub(crate) async fn reader(&mut self, id: u16, database: u8) -> Outcome<&mut KeyReader> {
        let group = self.groups.iter().find(|group| group.id == id).expect("an owner is a group");
        let reader = match self.connected.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(KeyReader::connect(Endpoint::Primary(self.dashboard, group)).await?)
            }
        };
        reader.wire.select(database).await?;
        Ok(reader)
    }

    pub(super) async fn databases_in_use(&mut self) -> Outcome<Databases> {
        let mut all = Databases::default();
        for group in self.groups {
            all = all.with(self.reader(group.id, 0).await?.wire.databases_in_use().await?);
        }
        Ok(all)
    }
}

/// Why the cluster cannot be said to hold what `source` does, if it cannot.
pub(super) async fn objection(
    attempt: &Attempt<'_>,
    source: &Source,
    mirror: &mut Mirror<'_>,
) -> Outcome<Option<String>> {
    if matches!(&source.place, Place::Outside(origin) if origin.database.is_none()) {
        examine::require_known_databases(&mut mirror.source.wire).await?;
    }
    let mut owners = Owners::new(attempt.part.dashboard, &attempt.groups);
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
    owners: &mut Owners<'_>,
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
    owners: &mut Owners<'_>,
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

/// A key's type and content. A module's value cannot be read in any common form, so only its type counts.
pub(crate) async fn digest(reader: &mut KeyReader, name: &[u8]) -> Outcome<(Value, u64)> {
    let type_name = reader.wire.call(&[b"TYPE", name]).await?;
    let Some(kind) = Kind::named(&type_name) else { return Ok((type_name, 0)) };
    let (mut pieces, mut sum, mut position) = (Pieces::begin(reader, name, kind).await?, 0_u64, 0_u64);
    while let Some(piece) = pieces.next(reader, name).await? {
        let items: Vec<_> = match kind {
            Kind::Stream => reply::elements(&piece.0).unwrap_or_default().collect(),
            _ => piece.strings().collect(),
        };
        for item in items.chunks(if matches!(kind, Kind::Hash | Kind::SortedSet) { 2 } else { 1 }) {
            position += 1;
            sum = sum.wrapping_add(match (kind, item) {
                // Versions print the same score in different ways.
                (Kind::SortedSet, [member, score]) => hash((member, parse_score(score))),
                (Kind::Hash | Kind::Set, _) => hash(item),
                _ => hash((position, item)),
            });
        }
    }
    if kind == Kind::Stream {
        for group in
            reader.wire.read_value(&[b"XINFO", b"GROUPS", name]).await?.as_array().unwrap_or_default()
        {
            sum = sum
                .wrapping_add(hash(["name", "pending", "last-delivered-id"].map(|field| group.field(field))));
        }
    }
    Ok((type_name, sum))
}

fn parse_score(text: &[u8]) -> Option<u64> {
    Some((str::from_utf8(text).ok()?.parse::<f64>().ok()? + 0.0).to_bits())
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
