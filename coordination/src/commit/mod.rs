//! Makes a transaction across groups all or nothing. Its slots are [locked](crate::locks) throughout.
//!
//! A transaction is one or more *steps*, each of which has a *part* for some groups. One group is its *home*.
//!
//! 1. Every other group stores its part in a [`Record`]. Until now the transaction can be dropped.
//! 2. The home group runs its part and, in the same MULTI, stores that the step is committed.
//! 3. Every other group runs its part and, in the same MULTI, takes it out of its record. So no part runs twice.
//! 4. The home group's record is removed last.
//!
//! A command whose writes depend on earlier ones, such as a RENAME late in a transaction, begins a new step. The home
//! group's record therefore also has the commands that remain. Nothing is ever rolled back: whoever finds a committed step
//! [finishes it](Commit::recover), and then runs those commands.

mod record;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
pub use record::{Call, Id, RECORDS_DATABASE, RECORDS_KEY, Record, Unreadable};

use crate::proxy::Slots;

/// What becomes of a transaction's record on a group.
pub enum Edit {
    Keep,
    Store(Record),
    Remove,
}

/// The groups, as one transaction uses them. With `replicated` durability, an answer means that replicas have the result.
#[expect(async_fn_in_trait, reason = "a transaction stays on its thread")]
pub trait Servers {
    type Replies;
    type Error;

    /// Runs `calls` and makes the `edit`, both or neither. If it `is_committed`, a full server must not refuse it.
    async fn run(
        &self,
        group: u16,
        calls: &[Call],
        edit: Edit,
        is_committed: bool,
    ) -> Result<Self::Replies, Self::Error>;

    /// Reads the record, once nothing that was sent to the group earlier can still run.
    async fn read(&self, group: u16) -> Result<Option<Record>, Self::Error>;

    fn may_have_run(error: &Self::Error) -> bool;
}

/// The outcome of each part of a committed step, by group. A part that failed will be run by [`Commit::recover`].
pub type Outcomes<S> = BTreeMap<u16, Result<<S as Servers>::Replies, <S as Servers>::Error>>;

pub struct Commit {
    user_id: u64,
    progress: RefCell<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The transaction's slots on each group.
    slots: BTreeMap<u16, Slots>,
    home: Option<u16>,
    /// The latest step that may be committed, or 0.
    step: u32,
    /// Whether that step has left commands for later.
    has_rest: bool,
    /// The groups other than home that may have a record.
    marked: BTreeSet<u16>,
    /// The groups whose slots have grown since the latest step.
    grown: BTreeSet<u16>,
    /// Whether the records have to be read to know what has run.
    needs_recovery: bool,
}

impl Commit {
    pub fn new(user_id: u64, slots: BTreeMap<u16, Slots>) -> Self {
        Self { user_id, progress: RefCell::new(Progress { slots, ..Progress::default() }) }
    }

    /// For a transaction of which `record` was found on `group`. It needs [recovery](Self::recover).
    pub fn found(group: u16, record: &Record) -> Self {
        let marked = record.groups.iter().copied().chain([group]).filter(|&it| it != record.home).collect();
        let (home, (slots, grown)) = (Some(record.home), Default::default());
        let progress = Progress { slots, home, step: 1, has_rest: true, marked, grown, needs_recovery: true };
        Self { user_id: record.user_id, progress: RefCell::new(progress) }
    }

    pub fn user_id(&self) -> u64 {
        self.user_id
    }

    /// The groups that have its slots.
    pub fn groups(&self) -> Vec<u16> {
        self.progress.borrow().slots.keys().copied().collect()
    }

    /// The groups that may have a record of it.
    pub fn groups_with_records(&self) -> Vec<u16> {
        self.update(|it| it.marked.iter().copied().chain(it.home).collect())
    }

    /// Whether it has the `wanted` slots of `group`.
    pub fn has_slots(&self, group: u16, wanted: &Slots) -> bool {
        match (self.progress.borrow().slots.get(&group), wanted) {
            (Some(Slots::All), _) => true,
            (Some(Slots::Only(own)), Slots::Only(wanted)) => wanted.iter().all(|slot| own.contains(slot)),
            _ => false,
        }
    }

    /// Takes on more slots of `group`, once they are locked. The next step records them.
    pub fn add_slots(&self, group: u16, added: Slots) {
        self.update(|it| {
            match (it.slots.entry(group).or_insert(Slots::Only(Vec::new())), added) {
                (Slots::Only(own), Slots::Only(added)) => own.extend(added),
                (own, _) => *own = Slots::All,
            }
            it.grown.insert(group);
        });
    }

    /// Takes the slots of one of its records that a [recovery](Self::recover) does not know of, since the step that stored
    /// it was never committed. They are closed to everybody else, so no lock on them could be had.
    pub fn note_found(&self, group: u16, record: &Record) {
        let is_unknown =
            self.update(|it| it.has_rest && it.home != Some(group) && !it.marked.contains(&group));
        if is_unknown && !self.has_slots(group, &record.slots) {
            self.add_slots(group, record.slots.clone());
        }
    }

    /// Whether it has slots that no step has recorded.
    pub fn has_grown(&self) -> bool {
        !self.progress.borrow().grown.is_empty()
    }

    /// Whether something may have been written, so that the transaction can no longer be dropped.
    pub fn may_be_committed(&self) -> bool {
        self.progress.borrow().step > 0
    }

    /// Whether it may be committed and is not yet whole.
    pub fn is_unfinished(&self) -> bool {
        let progress = self.progress.borrow();
        progress.needs_recovery || progress.has_rest
    }

    pub fn needs_recovery(&self) -> bool {
        self.progress.borrow().needs_recovery
    }

    /// Whether there is anything for [`Self::remove_records`] to do.
    pub fn has_records(&self) -> bool {
        self.progress.borrow().home.is_some()
    }

    /// The slots that must stay locked, if that is not all of them.
    pub fn unfinished_slots(&self) -> Option<Slots> {
        if !self.is_unfinished() {
            return Some(Slots::Only(Vec::new()));
        }
        let progress = self.progress.borrow();
        let listed =
            |group| if let Some(Slots::Only(slots)) = progress.slots.get(group) { Some(slots) } else { None };
        let slots: Vec<_> = progress.marked.iter().map(listed).collect::<Option<_>>()?;
        (!progress.has_rest).then(|| slots.into_iter().flatten().copied().collect())
    }

    /// Commits and runs `parts`. `rest` are the commands that follow them. After an error the transaction has had no
    /// effect, unless it [may be committed](Self::may_be_committed).
    pub async fn step<S: Servers>(
        &self,
        servers: &S,
        mut parts: BTreeMap<u16, Vec<Call>>,
        rest: Vec<Call>,
    ) -> Result<Outcomes<S>, S::Error> {
        assert!(!self.needs_recovery(), "no step follows one that has failed");
        let (was_committed, has_rest) = (self.may_be_committed(), !rest.is_empty());
        if !was_committed && !has_rest && parts.len() < 2 {
            let Some((group, calls)) = parts.pop_first() else { return Ok(BTreeMap::new()) };
            self.update(|it| it.step = 1);
            let outcome = servers.run(group, &calls, Edit::Keep, false).await;
            self.update(|it| match &outcome {
                Ok(_) => {}
                // It has no record, but could still run under the next lock. Reading the group rules that out.
                Err(error) if S::may_have_run(error) => {
                    (it.home, it.marked, it.needs_recovery) = (Some(group), [group].into(), true);
                }
                Err(_) => it.step = 0,
            });
            return Ok(BTreeMap::from([(group, Ok(outcome?))]));
        }
        // The largest part is the one that need not be stored.
        let size = |(_, calls): &(&u16, &Vec<Call>)| calls.iter().map(|it| it.request.len()).sum::<usize>();
        let largest = parts.iter().max_by_key(size).map(|(&group, _)| group);
        let first_choice = largest.or_else(|| self.groups().first().copied());
        let home = self.update(|it| *it.home.get_or_insert(first_choice.expect("a transaction has slots")));
        let home_part = parts.remove(&home).unwrap_or_default();
        // Later steps may use any of the groups, so each has to know of the transaction from the start.
        let grown = self.update(|it| std::mem::take(&mut it.grown));
        let uninformed = if was_committed { Vec::from_iter(grown) } else { self.groups() };
        for group in uninformed.into_iter().filter(|&group| has_rest && group != home) {
            parts.entry(group).or_default();
        }
        let step = self.update(|it| {
            it.marked.extend(parts.keys());
            it.needs_recovery = was_committed;
            it.step + 1
        });

        let prepare = async |(&group, part): (&u16, &Vec<Call>)| {
            let record = Record { part: part.clone(), ..self.record(group, home, step) };
            servers.run(group, &[], Edit::Store(record), was_committed).await
        };
        // Each is waited for, even after a failure: a record that is still on its way could arrive after its removal.
        join_all(parts.iter().map(prepare)).await.into_iter().try_for_each(|it| it.map(drop))?;

        let groups = self.update(|it| {
            (it.step, it.has_rest, it.needs_recovery) = (step, true, true);
            Vec::from_iter(it.marked.iter().copied())
        });
        let decision = Edit::Store(Record { groups, rest, ..self.record(home, home, step) });
        let replies = servers.run(home, &home_part, decision, was_committed).await.inspect_err(|error| {
            if !was_committed && !S::may_have_run(error) {
                self.update(|it| (it.step, it.has_rest, it.needs_recovery) = (0, false, false));
            }
        })?;
        self.update(|it| it.has_rest = has_rest);

        if !has_rest {
            self.update(|it| it.marked.iter().for_each(|&group| _ = parts.entry(group).or_default()));
        }
        let due = parts.iter().filter(|(_, part)| !part.is_empty() || !has_rest);
        let apply =
            async |(&group, part): (&u16, &Vec<Call>)| (group, self.apply(servers, group, part).await);
        let mut outcomes = BTreeMap::from_iter(join_all(due.map(apply)).await);
        self.update(|it| it.needs_recovery = outcomes.values().any(Result::is_err));
        outcomes.insert(home, Ok(replies));
        Ok(outcomes)
    }

    /// To be called after the last command. If that was expected to write and did not, a recovery must not try it again.
    pub async fn conclude<S: Servers>(&self, servers: &S) -> Result<(), S::Error> {
        if !self.progress.borrow().has_rest {
            return Ok(());
        }
        self.step(servers, BTreeMap::new(), Vec::new()).await?.into_values().try_for_each(|it| it.map(drop))
    }

    /// Finishes the latest step that is committed, and returns the commands that remain. It may be tried again.
    pub async fn recover<S: Servers>(&self, servers: &S) -> Result<Vec<Call>, S::Error> {
        let Some(home) = self.progress.borrow().home else { return Ok(Vec::new()) };
        let Some(decision) = servers.read(home).await? else {
            self.update(|it| (it.step, it.has_rest, it.needs_recovery) = (0, false, false));
            return Ok(Vec::new());
        };
        let marked = self.update(|it| {
            // A group is known to be finished only if the last step is.
            if it.has_rest {
                it.marked.extend(&decision.groups);
            }
            // What it has taken on since is in no record that counts, and so has to be taken on again.
            it.slots.retain(|group, _| decision.groups.contains(group));
            it.slots.insert(home, decision.slots);
            (it.step, it.has_rest) = (decision.step, !decision.rest.is_empty());
            it.marked.clone()
        });
        let finish = async |group| match servers.read(group).await? {
            // The part of a step that was never committed is dropped.
            Some(record) => {
                let is_recorded = decision.groups.contains(&group);
                self.update(|it| is_recorded.then(|| it.slots.insert(group, record.slots)));
                let part = if is_recorded && record.step == decision.step { &record.part[..] } else { &[] };
                self.apply(servers, group, part).await.map(drop)
            }
            None => {
                self.update(|it| it.marked.remove(&group));
                Ok(())
            }
        };
        join_all(marked.into_iter().map(finish)).await.into_iter().collect::<Result<(), _>>()?;
        self.update(|it| it.needs_recovery = false);
        Ok(decision.rest)
    }

    /// Ends a transaction that is whole, or was never committed. It may be tried again.
    pub async fn remove_records<S: Servers>(&self, servers: &S) -> Result<(), S::Error> {
        assert!(!self.is_unfinished(), "the records are all that a recovery has");
        let (home, marked) = self.update(|it| (it.home.filter(|_| it.step > 0), it.marked.clone()));
        let remove = async |group| {
            servers.run(group, &[], Edit::Remove, true).await?;
            self.update(|it| it.marked.remove(&group));
            Ok(())
        };
        join_all(marked.into_iter().map(remove)).await.into_iter().collect::<Result<(), _>>()?;
        if let Some(home) = home {
            remove(home).await?;
        }
        self.update(|it| it.home = None);
        Ok(())
    }

    /// Runs a group's part of the committed step.
    async fn apply<S: Servers>(
        &self,
        servers: &S,
        group: u16,
        part: &[Call],
    ) -> Result<S::Replies, S::Error> {
        let (home, step, has_rest) =
            self.update(|it| (it.home.expect("it is committed"), it.step, it.has_rest));
        let edit = if has_rest { Edit::Store(self.record(group, home, step)) } else { Edit::Remove };
        let replies = servers.run(group, part, edit, true).await?;
        self.update(|it| has_rest || it.marked.remove(&group));
        Ok(replies)
    }

    fn record(&self, group: u16, home: u16, step: u32) -> Record {
        let (part, groups, rest) = Default::default();
        let slots = self.progress.borrow().slots.get(&group).cloned().unwrap_or(Slots::Only(Vec::new()));
        Record { home, step, user_id: self.user_id, slots, part, groups, rest }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        change(&mut self.progress.borrow_mut())
    }
}
