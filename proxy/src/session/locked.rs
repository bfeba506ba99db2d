//! Runs a command with its slots locked on every proxy, so that nobody sees half of it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use slotway_coordination::commit::{Commit, Id};
use slotway_coordination::locks::{Kind, Wanted, normalized};
use slotway_coordination::proxy::{Routes, Slots};
use tokio::time::sleep;

use super::groups::Groups;
use super::pass::Pass;
use super::steps::interrupted;
use crate::base::effect::Effect;
use crate::base::fault::{Fault, request};
use crate::locks::Work;

/// A command gives its lock up if one of its groups has been silent for this long, and waits for that group without it.
/// Its slots on the other groups would be closed meanwhile.
const SILENT_GROUP_WAIT: Duration = Duration::from_millis(300);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// Its own request may be what keeps the group silent, so it starts again only so often.
const MAX_RESTARTS: usize = 1;

/// A transaction that has grown by so many locks takes all slots.
const MAX_LOCKS: usize = 128;

/// What a command needs besides its slots.
#[derive(Clone, Copy)]
pub struct Needs {
    pub effect: Effect,
    /// Whether one Redis would refuse it when full.
    pub memory: bool,
    /// Whether it finds out only as it runs which [more slots](Groups::lock_more) it needs.
    pub growth: bool,
}

/// The `slots` that each group has.
fn slots_by_group(routes: &Routes, slots: &Slots) -> Result<BTreeMap<u16, Slots>, Fault> {
    let Slots::Only(slots) = slots else {
        return Ok(routes.all_groups()?.into_iter().map(|group| (group, Slots::All)).collect());
    };
    let mut by_group: BTreeMap<u16, Vec<u16>> = BTreeMap::new();
    for &slot in slots {
        by_group.entry(routes.owner(slot)?).or_default().push(slot);
    }
    Ok(by_group.into_iter().map(|(group, slots)| (group, Slots::Only(slots))).collect())
}

impl Groups {
    /// Runs `command` while no other request uses the `slots`. It reads what it needs, and then [writes](Pass::write)
    /// once. Until then it may be dropped and run again.
    pub async fn run_locked<T>(
        &self,
        needs: Needs,
        slots: impl Fn(&Routes) -> Slots,
        mut command: impl AsyncFnMut(&Pass<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        if self.work.is_some() {
            return command(&self.enter(needs.effect, slots).await?).await;
        }
        let mut restarts = 0;
        loop {
            let work = self.lock(needs, &slots).await?;
            work.needs_memory.set(needs.memory);
            work.may_write.set(needs.effect.writes());
            let (work, routes) = (Rc::new(work), self.gate.snapshot());
            let groups = Self { work: Some(work.clone()), ..self.clone() };
            let pass =
                Pass { groups: &groups, routes, in_flight: work.in_flight.clone(), work: Some(work.clone()) };
            let must_restart = || {
                let may_restart =
                    restarts < MAX_RESTARTS && work.may_restart.get() && !work.commit.may_be_committed();
                may_restart && work.commit.groups().into_iter().any(|group| self.is_silent(group))
            };
            let outcome = unless(must_restart, command(&pass)).await;
            drop(pass);
            drop(groups);
            let outcome = match outcome {
                Some(Ok(done)) if !work.commit.needs_recovery() => {
                    let concluded = work.commit.conclude(&self.steps(&work)).await;
                    Some(concluded.map(|()| done).map_err(|fault| interrupted(&fault)))
                }
                outcome => outcome,
            };
            self.end(work);
            match outcome {
                Some(outcome) => return outcome,
                None => restarts += 1,
            }
        }
    }

    async fn lock(
        &self,
        Needs { effect, growth, .. }: Needs,
        wanted: impl Fn(&Routes) -> Slots,
    ) -> Result<Work, Fault> {
        let (process, began) = (&self.client.thread.process, Instant::now());
        let number = process.next_serial();
        let ask =
            |kind, slots| self.keeper.lock(Wanted { kind, slots, transaction: number, ignores_doubt: false });
        loop {
            self.gate.until_unbarred(effect.writes(), &wanted).await?;
            let routes = self.gate.snapshot();
            let slots = Arc::new(normalized(wanted(&routes)));
            let by_group = slots_by_group(&routes, &slots)?;
            // A group that cannot take part is waited for, or found to be down, while nothing is locked.
            let ailing = by_group
                .keys()
                .filter(|&&group| self.is_silent(group) || self.connections.to(group).is_down());
            try_join_all(ailing.map(|&group| self.call(group, &request!("PING"), Effect::Read))).await?;
            for connection in by_group.keys().map(|&group| self.connections.to(group)) {
                connection.room().await;
            }
            let right = if growth {
                Some(ask(Kind::RightToGrow, Arc::new(Slots::Only(Vec::new()))).await?)
            } else {
                None
            };
            let has_fallen_silent = || by_group.keys().any(|&group| self.is_silent(group));
            let Some(lock) = unless(has_fallen_silent, ask(Kind::Slots, slots.clone())).await.transpose()?
            else {
                continue;
            };
            let now = self.gate.snapshot();
            let is_same_layout = now.topology.layout_version == routes.topology.layout_version
                && right.as_ref().is_none_or(|right| right.ticket.member == lock.ticket.member);
            let entered =
                is_same_layout.then(|| self.gate.enter_locked(Slots::clone(&slots), effect.writes()));
            let Some(in_flight) = entered.flatten() else { continue };
            let waited = began.elapsed();
            process.metrics.lock_wait.observe(waited.as_secs_f64());
            self.client.lock_wait_us.set(Some(waited.as_micros().try_into().unwrap_or(u32::MAX)));
            let (since, time) = (lock.ticket.member, lock.ticket.time);
            let commit = Commit::new(self.client.login.account().id, by_group);
            let id = Id { proxy_id: process.identity.id.clone(), since, time };
            let work = Work::new(id, commit, (number, since), in_flight, Some(lock));
            work.more_locks.borrow_mut().extend(right);
            return Ok(work);
        }
    }

    /// Has a transaction that [may grow](Needs::growth) lock those of the `wanted` slots that it lacks.
    pub async fn lock_more(&self, work: &Work, wanted: impl Fn(&Routes) -> Slots) -> Result<(), Fault> {
        loop {
            let routes = self.gate.snapshot();
            let mut lacking = slots_by_group(&routes, &normalized(wanted(&routes)))?;
            lacking.retain(|&group, slots| !work.commit.has_slots(group, slots));
            if lacking.is_empty() {
                return Ok(());
            }
            let listed =
                lacking.values().map(|it| if let Slots::Only(slots) = it { Some(&slots[..]) } else { None });
            let listed =
                listed.collect::<Option<Vec<_>>>().filter(|_| work.more_locks.borrow().len() < MAX_LOCKS);
            let slots =
                Arc::new(listed.map_or(Slots::All, |listed| normalized(Slots::Only(listed.concat()))));
            self.gate.until_unbarred(false, |_| Slots::clone(&slots)).await?;
            let ignores_doubt = work.is_adopted && *slots == Slots::All;
            let more = Wanted {
                kind: Kind::MoreSlots,
                slots: slots.clone(),
                transaction: work.number,
                ignores_doubt,
            };
            let has_found_some = || lacking.iter().any(|(&group, slots)| work.commit.has_slots(group, slots));
            let Some(lock) = unless(has_found_some, self.keeper.lock(more)).await.transpose()? else {
                continue;
            };
            if self.gate.routes().topology.layout_version == routes.topology.layout_version
                && let Some(guard) = self.gate.enter_locked(Slots::clone(&slots), false)
            {
                work.more_locks.borrow_mut().push(lock);
                work.more_guards.borrow_mut().push(guard);
                slots_by_group(&routes, &slots)?
                    .into_iter()
                    .for_each(|(group, it)| work.commit.add_slots(group, it));
            }
        }
    }

    fn is_silent(&self, group: u16) -> bool {
        self.client.thread.process.health.is_silent(group, SILENT_GROUP_WAIT)
    }

    /// Opens the slots that can be opened. The client does not wait for the records to be removed.
    fn end(&self, work: Rc<Work>) {
        if !work.commit.has_records() {
            return;
        }
        work.narrow_locks();
        let groups = self.clone();
        tokio::task::spawn_local(async move {
            // A request whose outcome is unknown could still store a record, and recovery first rules that out.
            let is_settled = work.commit.may_be_committed() && !work.commit.is_unfinished();
            if !is_settled || work.commit.remove_records(&groups.steps(&work)).await.is_err() {
                let work = Rc::into_inner(work).expect("its command has ended");
                work.more_guards.take();
                let _ = groups.keeper.interrupted.send(work);
            }
        });
    }
}

/// Drops `work` if `must_stop` comes to hold first.
async fn unless<T>(must_stop: impl Fn() -> bool, work: impl Future<Output = T>) -> Option<T> {
    let stopped = async {
        loop {
            sleep(LOOK_INTERVAL).await;
            if must_stop() {
                return;
            }
        }
    };
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        () = stopped => None,
    }
}
