//! An attempt's copying, from the purge of the targets to the point where the copies take over.

use futures_util::future::try_join_all;
use slotway_coordination::job::Step;
use slotway_topology::api::JobState;
use slotway_topology::{Group, SlotSet};

use super::copy::{Mirror, Mode, Round};
use super::error::Outcome;
use super::part::Attempt;
use super::selection::Databases;
use super::source::{Place, Source};
use super::sweep;
use super::target::Batch;
use super::wire::Scan;
use super::writer::Policy;

pub(super) struct Pass<'a> {
    pub attempt: &'a Attempt<'a>,
    pub sources: &'a [Source],
    /// One for each source.
    pub mirrors: Vec<Mirror<'a>>,
    /// Whether the part has written nothing yet, so that there is nothing to purge.
    pub is_first: bool,
}

impl Pass<'_> {
    pub(super) fn invalid(&self) -> Databases {
        self.mirrors.iter().map(Mirror::invalid).fold(Databases::default(), Databases::with)
    }

    /// Copies afresh the databases whose copies cannot be trusted, which at first is all of them, and then
    /// enters the step `next`. Returns whether there were any.
    pub(super) async fn fill(&mut self, next: Step) -> Outcome<bool> {
        let part = self.attempt.part;
        if self.invalid().is_empty() {
            return Ok(false);
        }
        while let databases = self.invalid()
            && !databases.is_empty()
        {
            self.mirrors.iter_mut().for_each(|mirror| mirror.forget(databases));
            part.enter(Step::Prepare).await?;
            self.prepare(databases).await?;
            part.meter.set_trouble(None);
            part.enter(Step::Copy).await?;
            try_join_all(self.mirrors.iter_mut().map(|mirror| mirror.scan(databases))).await?;
        }
        part.enter(next).await?;
        Ok(true)
    }

    /// Claims the targets' databases, and removes whatever earlier attempts left there.
    async fn prepare(&mut self, databases: Databases) -> Outcome<()> {
        let attempt = self.attempt;
        let may_have_copies = attempt.part.work.has_cut_over() && !std::mem::take(&mut self.is_first);
        let is_target = |group: &&Group| self.mirrors.iter().any(|mirror| mirror.selection.feeds(group.id));
        let purges = attempt.groups.iter().filter(is_target).map(async |group| {
            let mut target = attempt.target(group.id).await?;
            match may_have_copies {
                true => sweep::purge(attempt, group, &mut target, databases).await,
                false => target.claim(databases).await,
            }
        });
        try_join_all(purges.collect::<Vec<_>>()).await?;
        if attempt.writer.policy == Policy::Import {
            try_join_all(self.mirrors.iter_mut().map(|mirror| prune_import(attempt, mirror, databases)))
                .await?;
        }
        Ok(())
    }

    pub(super) async fn sync(&mut self) -> Outcome<()> {
        try_join_all(self.mirrors.iter_mut().map(Mirror::sync)).await.map(drop)
    }

    /// One round over all sources.
    pub(super) async fn catch_up(&mut self, slots: &SlotSet, mode: Mode) -> Outcome<Round> {
        let rounds = try_join_all(self.mirrors.iter_mut().map(|mirror| mirror.catch_up(slots, mode))).await?;
        Ok(rounds.into_iter().fold(Round::default(), |mut all, round| {
            all.costs.merge(&round.costs);
            Round { diverging: all.diverging.with(&round.diverging), ..all }
        }))
    }

    /// Waits until the copies are on the targets' replicas, and makes sure that the targets still have them.
    /// The databases where they do not become [invalid](Self::invalid).
    pub(super) async fn secure(&mut self) -> Outcome<()> {
        let mut checks = Vec::new();
        for mirror in &mut self.mirrors {
            let databases = mirror.selection.databases();
            checks.extend(mirror.targets.connected.values_mut().map(move |target| target.secure(databases)));
        }
        try_join_all(checks).await.map(drop)
    }

    /// Cleans the sources of the keys that were copied, and ends the part if those are known to be all.
    pub(super) async fn clean_by_name(&mut self) -> Outcome<()> {
        let pairs = self.sources.iter().zip(&mut self.mirrors);
        let cleanings = pairs.filter_map(|(source, mirror)| match &source.place {
            Place::Group(group) => Some(sweep::by_name(self.attempt, group, mirror)),
            Place::Outside(_) => None,
        });
        if try_join_all(cleanings.collect::<Vec<_>>()).await?.into_iter().all(|is_clean| is_clean) {
            sweep::forget_names(self.attempt).await?;
            self.attempt.part.enter(Step::Done).await?;
        }
        Ok(())
    }
}

/// Records that copies which were visible all along are complete.
pub(super) async fn deliver(attempt: &Attempt<'_>, note: Option<String>) -> Outcome<()> {
    let part = attempt.part;
    let delivered = part.jobs.cluster.commit(|state| {
        attempt.require_valid(state)?;
        state.job_mut(part.job)?.note = note;
        part.record(state, Step::Clean)?.moved = SlotSet::all();
        Ok(())
    });
    Ok(delivered.await.map(drop)?)
}

/// Turns down the order to finish.
pub(super) async fn keep_following(attempt: &Attempt<'_>, objection: String) -> Outcome<()> {
    let part = attempt.part;
    let refused = part.jobs.cluster.commit(|state| {
        let job = state.job_mut(part.job)?;
        if job.state == JobState::Finishing {
            (job.state, job.note) = (JobState::Running, Some(format!("not finished, since {objection}")));
        }
        part.record(state, Step::Follow).map(drop)
    });
    Ok(refused.await.map(drop)?)
}

/// Deletes the imported keys that the source has lost while it was not followed.
async fn prune_import(attempt: &Attempt<'_>, mirror: &mut Mirror<'_>, databases: Databases) -> Outcome<()> {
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
                mirror.used_databases = mirror.used_databases.with(Databases::only(database));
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
