//! What can be known against an import before it starts.

use std::collections::{BTreeMap, BTreeSet};

use slotway_coordination::job::Import;
use slotway_topology::api::Loss;
use slotway_topology::{Blob, Topology};

use super::compare::require_known_databases;
use super::functions;
use crate::drivers::jobs::copy::KeyReader;
use crate::drivers::jobs::digest::OwnerReaders;
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::examples::Examples;
use crate::drivers::jobs::feed::{Backlog, Feed, SharedBacklog};
use crate::drivers::jobs::rights;
use crate::drivers::jobs::source::{self, Source};
use crate::drivers::jobs::wire::{Endpoint, Scan};
use crate::drivers::servers::Servers;

/// Fails, naming every right that is missing, unless the import may read the origin and the rest of its cluster.
pub(crate) async fn require_rights(servers: &Servers, topology: &Topology, import: &Import) -> Outcome<()> {
    let check = async |endpoint: Endpoint<'_>| {
        rights::require_for_import(&mut endpoint.connect().await?, !import.once).await
    };
    check(Endpoint::Outside(servers, &import.origin)).await?;
    for source in source::of_import(servers, &import.origin, topology).await? {
        if source.name() != import.origin.address {
            check(source.endpoint(servers)).await?;
        }
    }
    Ok(())
}

/// Returns what `--replace` would overwrite, and the digests of the libraries among that.
pub(crate) async fn examine(
    servers: &Servers,
    topology: &Topology,
    import: &Import,
    sources: &[Source],
    is_dry_run: bool,
) -> Outcome<(Vec<Loss>, BTreeSet<String>)> {
    let (mut conflicts, mut counts) = (Examples::default(), BTreeMap::<u16, u64>::new());
    for source in sources {
        let mut reader = KeyReader::connect(source.endpoint(servers)).await?;
        reader.wire.require_outsider(servers).await?;
        if import.origin.database.is_none() {
            require_known_databases(&mut reader.wire).await?;
        }
        // Joining the stream can make the source fork, which a dry run should not.
        if !import.once && !is_dry_run {
            let backlog = SharedBacklog::new(Backlog::new(source.selection.clone(), 0));
            let feed = Feed::open(source.endpoint(servers), &mut reader.wire, backlog).await;
            feed.map_err(|cause| {
                JobError::Stop(format!(
                    "{cause}. `slotway import --once` makes a one-off copy without following"
                ))
            })?;
        }
        let note = |group, database, name: &[u8]| {
            *counts.entry(group).or_default() += 1;
            conflicts.add(database, Blob::from(name));
        };
        find_conflicts(&mut OwnerReaders::new(servers, &topology.groups), source, &mut reader, note).await?;
    }
    let (libraries, digests) = functions::in_the_way(servers, topology, &import.origin).await?;
    let taken = conflicts.describe().or_else(|| Some(libraries.first()?.whose.clone()));
    if let Some(taken) = taken.filter(|_| !import.replace) {
        return Err(JobError::Stop(format!(
            "the cluster has {taken} already: --replace overwrites what it has"
        )));
    }
    let overwritten = topology.groups.iter().filter_map(|group| {
        let whose = format!("group {}'s data", group.name);
        Some(Loss { server: group.primary.clone(), whose, keys: *counts.get(&group.id)? })
    });
    Ok((overwritten.chain(libraries).collect(), digests))
}

async fn find_conflicts(
    owners: &mut OwnerReaders<'_>,
    source: &Source,
    reader: &mut KeyReader,
    mut note: impl FnMut(u16, u8, &[u8]),
) -> Outcome<()> {
    let shared = reader.wire.databases_in_use().await?.within(owners.databases_in_use().await?);
    for database in shared.within(source.selection.databases()).iter() {
        reader.wire.select(database).await?;
        let mut scan = Scan::of_keys(None);
        while let Some(page) = scan.next(&mut reader.wire).await? {
            for (group, names) in source.selection.by_group(database, page.strings()) {
                let found = owners.reader(group, database).await?.exist(&names).await?;
                let taken = names.iter().zip(found).filter(|(_, exists)| *exists);
                taken.for_each(|(name, _)| note(group, database, name));
            }
        }
    }
    Ok(())
}
