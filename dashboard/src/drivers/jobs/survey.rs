//! Looking at the sources and the targets before a job starts. Nothing here changes a key.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use slotway_protocol::reply;
use slotway_topology::api::Transfer;
use slotway_topology::{Group, Topology};

use super::copy::{KeyReader, LARGE_KEY_BYTES};
use super::error::Outcome;
use super::source::Source;
use super::target_checks;
use super::wire::{Scan, Wire};
use crate::drivers::servers::Servers;

/// How many names of a database make a sample. A server hands them out in the order of a seeded hash, which
/// has nothing to do with their slots, so the first are as good as any.
const SAMPLE_KEYS: usize = 8000;

/// How much a source has of what is selected.
#[derive(Default)]
pub(crate) struct Survey {
    /// Keys and bytes, by slot.
    pub slots: BTreeMap<u16, (f64, f64)>,
    pub is_estimate: bool,
    /// The name and the payload of some key.
    specimen: Option<(Vec<u8>, Vec<u8>)>,
}

impl Survey {
    /// Surveys each source, through a sample unless `is_complete`.
    pub(crate) async fn of_all(
        servers: &Servers,
        sources: &[Source],
        is_complete: bool,
    ) -> Outcome<Vec<Self>> {
        try_join_all(sources.iter().map(|source| Self::of(servers, source, is_complete))).await
    }

    async fn of(servers: &Servers, source: &Source, is_complete: bool) -> Outcome<Self> {
        let mut reader = KeyReader::connect(source.endpoint(servers)).await?;
        let mut survey = Self::default();
        for database in reader.wire.databases_in_use().await?.within(source.selection.databases()).iter() {
            reader.wire.select(database).await?;
            let (mut scan, mut seen, mut found) =
                (Scan::of_keys(None), 0, BTreeMap::<u16, (u64, u64)>::new());
            while (is_complete || seen < SAMPLE_KEYS)
                && let Some(page) = scan.next(&mut reader.wire).await?
            {
                let names = page.strings().inspect(|_| seen += 1);
                let selected =
                    names.filter_map(|name| Some((name, source.selection.place(database, name)?.slot)));
                let (names, slots): (Vec<_>, Vec<_>) = selected.unzip();
                for (at, bytes) in reader.estimates(&names).await?.into_iter().enumerate() {
                    let Some(bytes) = bytes else { continue };
                    let tally = found.entry(slots[at]).or_default();
                    *tally = (tally.0 + 1, tally.1 + bytes);
                    if survey.specimen.is_none()
                        && bytes <= LARGE_KEY_BYTES
                        && reader.sizes(&names[at..=at]).await?[0] <= Some(LARGE_KEY_BYTES)
                    {
                        let dumped = reader.dump(&names[at..=at]).await?.remove(0);
                        survey.specimen = dumped.and_then(|dumped| {
                            Some((names[at].to_vec(), reply::string(&dumped.payload)?.to_vec()))
                        });
                    }
                }
            }
            let total = reader.wire.call(&[b"DBSIZE"]).await?.as_integer().unwrap_or(0);
            survey.is_estimate |= !scan.is_finished();
            survey.add(found, if scan.is_finished() { 1.0 } else { total as f64 / seen as f64 });
        }
        Ok(survey)
    }

    fn add(&mut self, found: BTreeMap<u16, (u64, u64)>, scale: f64) {
        for (slot, (keys, bytes)) in found {
            let tally = self.slots.entry(slot).or_default();
            *tally = (tally.0 + keys as f64 * scale, tally.1 + bytes as f64 * scale);
        }
    }

    /// What goes from the surveyed source to `group`. The slots are left for the caller to name.
    pub(crate) fn transfer(&self, source: &Source, group: &Group) -> Transfer {
        let tallies =
            self.slots.iter().filter(|(slot, _)| source.selection.destination(**slot) == Some(group.id));
        let (keys, bytes) = tallies.fold((0.0, 0.0), |sum, (_, tally)| (sum.0 + tally.0, sum.1 + tally.1));
        let (from, to) = (source.name(), group.name.clone());
        Transfer {
            from,
            to,
            slots: Default::default(),
            keys: keys.round() as u64,
            bytes: bytes.round() as u64,
        }
    }
}

/// Fails if it can be known already that some target cannot take what it would get.
pub(crate) async fn require_fit_targets(
    servers: &Servers,
    topology: &Topology,
    (sources, surveys): (&[Source], &[Survey]),
    accepts_eviction: bool,
) -> Outcome<()> {
    let is_target = |group: &&Group| sources.iter().any(|source| source.selection.feeds(group.id));
    for group in topology.groups.iter().filter(is_target) {
        let incoming = sources
            .iter()
            .zip(surveys)
            .map(|(source, survey)| (source, survey, survey.transfer(source, group)));
        let mut target = Wire::for_writing(servers, group).await?;
        require_fit(servers, &mut target, incoming.collect(), accepts_eviction).await?;
    }
    Ok(())
}

/// The same for one target.
pub(super) async fn require_fit(
    servers: &Servers,
    target: &mut Wire,
    mut incoming: Vec<(&Source, &Survey, Transfer)>,
    accepts_eviction: bool,
) -> Outcome<()> {
    incoming.retain(|(_, _, transfer)| transfer.keys > 0);
    let memory = target.info("memory").await?;
    let needs_room = !(accepts_eviction && target_checks::evicts(&memory));
    if needs_room && !incoming.is_empty() {
        let bytes = incoming.iter().map(|(_, _, transfer)| transfer.bytes).sum();
        target_checks::require_room(&target.name, &memory, bytes)?;
    }
    for (source, survey, _) in incoming {
        if let Some(key) = &survey.specimen {
            target_checks::require_readable(target, key).await?;
        }
        target_checks::require_same_time(&mut source.endpoint(servers).connect().await?, target).await?;
    }
    Ok(())
}
