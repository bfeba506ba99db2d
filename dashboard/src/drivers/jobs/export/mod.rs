//! Copying the cluster to one Redis outside it, and following it until told to finish.
//!
//! Each group is `followed` by a mirror of its own, and all of them write to the one target, in rounds. A key is read
//! only from the group that owns it when the round begins. If a slot moves, its new owner is scanned for its keys, which
//! puts right whatever was read from the old one meanwhile, and the old owner's changes are passed on to the new one.
//!
//! As with an import, the target keeps the set of names that the job has written, and no other key is touched.

mod ending;
mod followed;
mod plan;

use std::sync::Arc;

use futures_util::future::try_join_all;
use slotway_coordination::job::{Origin, Step};
use slotway_coordination::state::State;
use slotway_topology::api::JobState;
use slotway_topology::{Group, SlotSet, SlotTable};
use tokio::time::sleep;

pub(super) use ending::clean;
pub(crate) use plan::plan;

use super::copy::{FOLLOW_INTERVAL, FOLLOWING, Mode};
use super::error::{JobError, Outcome};
use super::feed::{Change, Key};
use super::part::Attempt;
use super::pass;
use super::selection::Databases;
use super::target::{Batch, Target};
use super::wire::Scan;
use followed::{Followed, TARGET};

struct Export<'a> {
    attempt: &'a Attempt<'a>,
    /// In the topology's order.
    groups: Vec<Followed<'a>>,
    /// For all but the copying.
    target: Target<'a>,
    /// As it was when the round began.
    state: Arc<State>,
    owners: SlotTable,
}

pub(super) async fn follow(attempt: &Attempt<'_>, destination: &Origin) -> Outcome<()> {
    let (part, state) = (attempt.part, attempt.state.clone());
    let target = attempt.target(TARGET).await?;
    let groups = attempt.groups.iter().map(|group| Followed::open(attempt, group));
    let groups = try_join_all(Vec::from_iter(groups)).await?;
    part.meter.watch(groups.iter().map(|group| group.mirror.backlog.clone()).collect());
    let mut export = Export { attempt, groups, target, owners: state.topology.slot_table(), state };
    export.copy_code().await?;
    loop {
        part.throttle.proceed().await;
        // Read before the round, so that the round has every write from before the order to finish.
        let job = part.jobs.cluster.state().job(part.job)?.clone();
        export.round(FOLLOWING).await?;
        let step = if export.is_scanning() { Step::Copy } else { Step::Follow };
        if part.stored().1.step != step {
            part.meter.set_trouble(None);
            part.enter(step).await?;
        }
        if step == Step::Follow && job.state != JobState::Finishing {
            sleep(FOLLOW_INTERVAL).await;
        } else if step == Step::Follow {
            part.enter(Step::Compare).await?;
            let objection = export.finish(destination, !job.is_forced).await?;
            match objection {
                _ if export.is_scanning() => {}
                None => return pass::deliver(attempt, None).await,
                Some(objection) => pass::keep_following(attempt, objection).await?,
            }
        }
    }
}

impl Export<'_> {
    fn invalid(&self) -> Databases {
        self.groups.iter().fold(self.target.lost, |all, group| all.with(group.mirror.invalid()))
    }

    /// Whether some keys may be neither right on the target nor in a backlog.
    fn is_scanning(&self) -> bool {
        !self.invalid().is_empty() || self.groups.iter().any(Followed::is_scanning)
    }

    /// Copies what has changed, and the next page of each scan. It returns whether a large key was left behind.
    async fn round(&mut self, mode: Mode) -> Outcome<bool> {
        try_join_all(self.groups.iter_mut().map(|group| group.mirror.sync())).await?;
        self.follow_slots()?;
        let invalid = self.invalid();
        if !invalid.is_empty() {
            self.begin_afresh(invalid).await?;
        }
        let is_scanning = self.is_scanning();
        let rounds = self.groups.iter_mut().map(|group| group.round(mode, is_scanning));
        Ok(try_join_all(rounds).await?.contains(&true))
    }

    /// Learns who owns which slots, and passes each change on to its key's owner.
    fn follow_slots(&mut self) -> Outcome<()> {
        // Before the state is read, so that a change on a new owner never goes to the old one.
        let changes = Vec::from_iter(self.groups.iter().flat_map(Followed::give_up_others_keys));
        let before = std::mem::replace(&mut self.state, self.attempt.part.jobs.cluster.state());
        let (old, new) = (&before.topology, &self.state.topology);
        let id = |group: &Group| group.id;
        if old.colocation != new.colocation || !old.groups.iter().map(id).eq(new.groups.iter().map(id)) {
            return Err(JobError::Retry("the groups or the colocation rules have changed".into()));
        }
        if old.layout_version != new.layout_version {
            // It takes a second job to bring slots back, which would hide that they were away.
            let may_have_returned =
                before.last_job_id != self.state.last_job_id && new.layout_version > old.layout_version + 1;
            for (followed, group) in self.groups.iter_mut().zip(&new.groups) {
                followed.own(SlotSet::of(&group.slots), may_have_returned);
            }
            self.owners = new.slot_table();
        }
        for Key { database, name } in changes {
            if let Some(owner) = self.owner(database, &name) {
                self.groups[owner].mirror.backlog.lock().note(database, &name, Change::Whole);
            }
        }
        Ok(())
    }

    /// The position of the group that owns a key.
    fn owner(&self, database: u8, name: &[u8]) -> Option<usize> {
        self.owners.owner(self.state.topology.colocation.slot(database, name))
    }

    /// Claims databases, deletes the copies of keys that the cluster has lost, and has the others copied again.
    async fn begin_afresh(&mut self, databases: Databases) -> Outcome<()> {
        self.groups.iter_mut().for_each(|group| group.begin_afresh(databases));
        self.target.lost = Databases::default();
        self.target.claim(databases).await?;
        for database in databases.iter() {
            let mut scan = Scan::of_set(&self.attempt.writer.names_key);
            while let Some(page) = self.target.page(database, &mut scan).await? {
                let mut by_owner = vec![Vec::new(); self.groups.len()];
                for name in page.strings() {
                    self.owner(database, name).into_iter().for_each(|owner| by_owner[owner].push(name));
                }
                let mut batch = Batch::default();
                for (group, names) in self.groups.iter_mut().zip(by_owner).filter(|(_, it)| !it.is_empty()) {
                    group.mirror.source.wire.select(database).await?;
                    let found = names.iter().zip(group.mirror.source.exist(&names).await?);
                    found.filter(|(_, exists)| !exists).for_each(|(name, _)| batch.delete(name));
                }
                self.target.send(database, batch).await?;
            }
        }
        self.target.settle().await
    }
}
