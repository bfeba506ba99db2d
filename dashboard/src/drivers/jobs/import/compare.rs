//! Comparing an import's two sides.

use slotway_topology::{Blob, DATABASE_COUNT, SlotSet};

use crate::drivers::jobs::compare::{MAX_SUSPECTS, differences};
use crate::drivers::jobs::copy::{FOLLOWING, Mirror};
use crate::drivers::jobs::digest::OwnerReaders;
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::examples::Examples;
use crate::drivers::jobs::feed::Key;
use crate::drivers::jobs::part::Attempt;
use crate::drivers::jobs::selection::Databases;
use crate::drivers::jobs::source::{Place, Source};
use crate::drivers::jobs::wire::{Scan, Wire};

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
    if let Some(name) = mirror.written_key().await? {
        return Ok(Some(format!("{} is still being written, for example {name}", source.name())));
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
