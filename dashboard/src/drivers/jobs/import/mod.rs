//! Copying a Redis that is not part of the cluster, and following it until told to finish.
//!
//! The copies go straight to their owners, among the users' keys. Each database of each owner keeps the set of
//! names that the import has written, which tells a copy from a conflict and says what a cancel may remove.

mod compare;
mod examine;
mod functions;
mod identity;
pub(crate) mod origin;

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use slotway_coordination::job::{Import, Origin, Step, Work};
use slotway_link::Address;
use slotway_protocol::Value;
use slotway_topology::api::JobState;
use slotway_topology::{Blob, Colocation, Scope, SlotRange, SlotSet, Topology};
use tokio::time::sleep;

pub(super) use compare::{Owners, digest};
pub(crate) use examine::examine;

use super::copy::{KeyReader, Mirror, Mode};
use super::error::{JobError, Outcome};
use super::examples::Examples;
use super::part::Attempt;
use super::pass::{self, Pass, Place, Source};
use super::selection::{Databases, Selection};
use super::target::{Batch, Target};
use super::walk::Walk;
use super::wire::{Endpoint, Scan};
use crate::Dashboard;

/// The pause between rounds of following, in which changes to the same key add up to one.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(20);
const FOLLOWING: Mode = Mode::CatchUp { alone: true };

/// The origin itself or, if it is part of a Redis Cluster, each of that cluster's primaries.
pub(super) async fn sources(
    dashboard: &Dashboard,
    origin: &Origin,
    topology: &Topology,
) -> Outcome<Vec<Source>> {
    let scope = origin.database.map(Scope::Database);
    let selection = Selection::to_owners(topology, &topology.colocation, None).in_scope(scope.as_ref());
    let mut wire = Endpoint::Outside(dashboard, origin).connect().await?;
    if wire.info("cluster").await?.field("cluster_enabled") != Some("1") {
        return Ok(vec![Source { place: Place::Outside(origin.clone()), selection }]);
    }
    let mut primaries = BTreeMap::<Address, Vec<SlotRange>>::new();
    for entry in wire.call(&[b"CLUSTER", b"SLOTS"]).await?.as_array().unwrap_or_default() {
        let (range, address) = served_range(entry, origin).ok_or_else(|| wire.malformed("CLUSTER SLOTS"))?;
        primaries.entry(address).or_default().push(range);
    }
    if primaries.is_empty() {
        return Err(JobError::Stop(format!("{} is in cluster mode, and no server has any slot", wire.name)));
    }
    let source = |(address, ranges): (Address, Vec<SlotRange>)| Source {
        place: Place::Outside(Origin { address: address.to_string(), ..origin.clone() }),
        selection: selection.clone().at_home(&Colocation::default(), SlotSet::of(&ranges)),
    };
    Ok(primaries.into_iter().map(source).collect())
}

fn served_range(entry: &Value, origin: &Origin) -> Option<(SlotRange, Address)> {
    let number = |value: &Value| u16::try_from(value.as_integer()?).ok();
    let [first, last, primary, ..] = entry.as_array()? else { return None };
    let [host, port, ..] = primary.as_array()? else { return None };
    // A server that does not know its own address leaves it out.
    let asked: Address = origin.address.parse().ok()?;
    let host = host.as_str().filter(|host| !host.is_empty()).unwrap_or(asked.host());
    Some((SlotRange::new(number(first)?, number(last)?)?, Address::new(host, number(port)?)))
}

impl Pass<'_> {
    pub(super) async fn import(&mut self, import: &Import) -> Outcome<()> {
        let part = self.attempt.part;
        self.require_known_sources().await?;
        functions::copy(self.attempt, import).await?;
        loop {
            self.fill(Step::Follow).await?;
            part.throttle.proceed().await;
            // Read before the round, so that the round has every write from before the order to finish.
            let job = part.dashboard.cluster.state().job(part.job)?.clone();
            self.sync().await?;
            self.catch_up(&SlotSet::all(), FOLLOWING).await?;
            if !self.invalid().is_empty() || !(import.once || job.state == JobState::Finishing) {
                sleep(FOLLOW_INTERVAL).await;
                continue;
            }
            part.enter(Step::Compare).await?;
            let objection = self.last_look(!job.is_forced).await?;
            if !self.invalid().is_empty() {
                continue;
            }
            if objection.is_none() || import.once {
                functions::copy(self.attempt, import).await?;
                return pass::deliver(self.attempt, objection).await;
            }
            self.keep_following(objection).await?;
        }
    }

    /// Completes the copy, and returns any reason to think that it is not what the source holds.
    async fn last_look(&mut self, compares: bool) -> Outcome<Option<String>> {
        let diverging = self.catch_up(&SlotSet::all(), Mode::Held { alone: true }).await?.diverging;
        let mut objection = (!diverging.is_empty()).then(|| "a large key is still being written".to_owned());
        for (source, mirror) in self.sources.iter().zip(&mut self.mirrors) {
            if compares && objection.is_none() {
                objection = compare::objection(self.attempt, source, mirror).await?;
            }
        }
        self.secure().await?;
        Ok(objection)
    }

    async fn keep_following(&self, objection: Option<String>) -> Outcome<()> {
        let part = self.attempt.part;
        let refused = part.dashboard.cluster.commit(|state| {
            let job = state.job_mut(part.job)?;
            if job.state == JobState::Finishing {
                (job.state, job.note) =
                    (JobState::Running, objection.map(|it| format!("not finished, since {it}")));
            }
            part.record(state, Step::Follow).map(drop)
        });
        Ok(refused.await.map(drop)?)
    }
}

/// Deletes the imported keys that the source has lost while it was not followed.
pub(super) async fn prune(
    attempt: &Attempt<'_>,
    mirror: &mut Mirror<'_>,
    databases: Databases,
) -> Outcome<()> {
    let imported_key = &attempt.writer.names_key;
    for group in attempt.groups.iter().filter(|group| mirror.selection.feeds(group.id)) {
        let target = mirror.targets.get(group.id).await?;
        for database in databases.iter() {
            let mut scan = Scan::of_set(imported_key);
            while let Some(page) = scan.next(target.reader(database).await?).await? {
                let names: Vec<_> =
                    page.strings().filter(|name| mirror.selection.place(database, name).is_some()).collect();
                if names.is_empty() {
                    continue;
                }
                mirror.source.wire.select(database).await?;
                let mut batch = Batch::default();
                let found = mirror.source.exist(&names).await?;
                names
                    .iter()
                    .zip(found)
                    .filter(|(_, exists)| !exists)
                    .for_each(|(name, _)| batch.delete(name));
                target.send(database, batch).await?;
            }
        }
        target.settle().await?;
    }
    Ok(())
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
    let (mut owners, mut kept) = (Owners::new(attempt.part.dashboard, &attempt.groups), Examples::default());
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
            for key in compare::differences(reader, selection, &mut owners, database, names).await? {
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
    let (dashboard, mut readers) = (attempt.part.dashboard, Vec::new());
    let Work::Import(import) = attempt.part.work else { unreachable!("only an import has an origin") };
    for source in sources(dashboard, &import.origin, &attempt.state.topology).await? {
        readers.push((KeyReader::connect(source.endpoint(dashboard)).await?, source.selection));
    }
    Ok(readers)
}
