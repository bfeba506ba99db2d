//! One thread's gate: it admits requests, knows what is in flight, and so knows which freezes are drained.
//!
//! A request that is sent as soon as it is admitted is in flight on a backend connection, which counts it. A freeze
//! waits for those through [`Action::Drain`]. A command that takes several steps also has a guard here. What a
//! freeze makes of that guard depends on the command's [`Stage`], so that a command which is stuck on one group
//! holds up as little as it can on the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use slotway_topology::SlotSet;
use slotway_topology::api::ProxyProgress;

use super::barrier::{Barrier, Slots};
use super::routes::{Freeze, Routes};

/// Stands for a command from [`Gate::enter`] until [`Gate::leave`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GuardId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// It has changed nothing yet. No freeze waits for it: it starts again if its slots may have moved.
    Reading,
    /// Its slots must not move until it ends. A failover does not wait for it, since its next step waits instead.
    Writing,
    /// It is blocked on a server. Every freeze of its slots has it withdrawn, and waits for that.
    Blocked,
}

struct Guard {
    slots: Slots,
    stage: Stage,
    /// Stays set when its cause has passed, so that a freeze which comes and goes unseen is not missed.
    is_disturbed: bool,
    /// Whether its slots are locked for it, so that other locks wait for that lock and not for the guard.
    has_lock: bool,
    /// The freezes that wait for it.
    holds_up: Vec<u64>,
    /// The groups that have lost some of its slots since it entered.
    former_owners: Vec<u16>,
}

/// What a command may do about its next request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send it, before anything else happens on this thread.
    Send,
    /// Ask again when the routes have changed.
    Wait(Barrier),
    /// Leave and enter again. The command has changed nothing.
    Restart,
    /// Fail it. The proxy was fenced meanwhile, and the group no longer owns the command's slots.
    Refuse,
}

/// What the thread must do about new routes, in this order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Fail every request on its way to the group. Slots have left it without being drained here, so this proxy was
    /// fenced, and what it has queued must not be sent when it is let back in.
    Abort { group: u16 },
    /// Wait until every request now on its way to the groups has its answer, then call [`Gate::drained`].
    Drain { freeze: u64, groups: Vec<u16> },
    /// Let the group's subscribers hear what was sent under the old routes and reach any new primary, then call
    /// [`Gate::caught_up`].
    CatchUp { group: u16, from_epoch: u64 },
}

/// What one freeze still waits for.
struct Draining {
    awaits_connections: bool,
    guards: usize,
}

#[derive(Default)]
pub struct Gate {
    routes: Arc<Routes>,
    guards: HashMap<GuardId, Guard>,
    last_guard: u64,
    /// By the freeze's id. One that is drained or lifted has no entry.
    draining: BTreeMap<u64, Draining>,
    /// The unfinished [`Action::CatchUp`]s.
    catching_up: Vec<(u16, u64)>,
}

impl Gate {
    #[inline]
    pub fn routes(&self) -> &Arc<Routes> {
        &self.routes
    }

    /// Admits a request that will be sent before anything else happens on this thread.
    pub fn admit(&self, slots: &Slots, writes: bool, now_unix_ms: u64) -> Result<(), Barrier> {
        self.routes.barrier(slots, writes, now_unix_ms).map_or(Ok(()), Err)
    }

    /// Admits a command that may take several steps. It must [`Self::leave`], and must not enter twice at once.
    pub fn enter(&mut self, slots: Slots, writes: bool, now_unix_ms: u64) -> Result<GuardId, Barrier> {
        self.admit(&slots, writes, now_unix_ms)?;
        Ok(self.add_guard(slots))
    }

    /// Admits a command that no freeze waits for, and of which only each [step](Self::step) can be barred.
    pub fn enter_without_slots(&mut self) -> GuardId {
        self.add_guard(Slots::Only(Vec::new()))
    }

    fn add_guard(&mut self, slots: Slots) -> GuardId {
        self.last_guard += 1;
        let (holds_up, former_owners) = Default::default();
        let stage = Stage::Reading;
        let guard = Guard { slots, stage, is_disturbed: false, has_lock: false, holds_up, former_owners };
        self.guards.insert(GuardId(self.last_guard), guard);
        GuardId(self.last_guard)
    }

    /// The slots with which a command entered.
    pub fn slots(&self, id: GuardId) -> &Slots {
        &self.guards[&id].slots
    }

    /// Decides about a command's next request, which goes to `group`.
    pub fn step(&mut self, id: GuardId, group: u16, writes: bool) -> Step {
        if self.must_restart(id) {
            return Step::Restart;
        }
        if self.guards[&id].former_owners.contains(&group) {
            return Step::Refuse;
        }
        if let Some(barrier) = self.routes.barrier_to_step(group, writes) {
            return Step::Wait(barrier);
        }
        if writes {
            self.keep_slots(id);
        }
        Step::Send
    }

    /// Keeps the command's slots from moving from now on, as its first write does. Returns false if it is too late for
    /// that, and the command has to start again.
    pub fn keep_slots(&mut self, id: GuardId) -> bool {
        let guard = self.guards.get_mut(&id).expect("the command has not left");
        if guard.stage == Stage::Reading && !guard.is_disturbed {
            guard.stage = Stage::Writing;
        }
        guard.stage != Stage::Reading
    }

    /// Notes that a command which has only just entered has a lock on its slots. They cannot move from now on.
    pub fn note_lock(&mut self, id: GuardId) {
        let guard = self.guards.get_mut(&id).expect("the command has not left");
        (guard.stage, guard.has_lock) = (Stage::Writing, true);
    }

    /// The slots on which a lock has to wait for a command without one. Commands over the whole keyspace do not count:
    /// what must be of one moment they send at once, and the connections count that.
    pub fn slots_in_use(&self) -> impl Iterator<Item = &[u16]> {
        self.guards.values().filter(|guard| !guard.has_lock).filter_map(|guard| match &guard.slots {
            Slots::Only(slots) => Some(&slots[..]),
            Slots::All => None,
        })
    }

    /// Has the commands withdrawn that are blocked on slots for which `is_locked` holds. Returns whether there are any.
    pub fn withdraw_blocked(&mut self, is_locked: impl Fn(&Slots) -> bool) -> bool {
        let blocked = self.guards.values_mut().filter(|it| it.stage == Stage::Blocked && !it.is_disturbed);
        blocked.filter(|guard| is_locked(&guard.slots)).map(|guard| guard.is_disturbed = true).count() > 0
    }

    /// Notes that a command which has only just entered is blocking on a server.
    pub fn block(&mut self, id: GuardId) {
        self.guards.get_mut(&id).expect("the command has not left").stage = Stage::Blocked;
    }

    /// Whether what the command has read may have come from a group that did not own it.
    pub fn must_restart(&self, id: GuardId) -> bool {
        self.is_disturbed_in(id, Stage::Reading)
    }

    /// Whether a blocked command has to be taken back from its server.
    pub fn must_withdraw(&self, id: GuardId) -> bool {
        self.is_disturbed_in(id, Stage::Blocked)
    }

    fn is_disturbed_in(&self, id: GuardId, stage: Stage) -> bool {
        self.guards.get(&id).is_some_and(|guard| guard.is_disturbed && guard.stage == stage)
    }

    /// Ends a command. Returns whether that may have changed [`Self::progress`].
    pub fn leave(&mut self, id: GuardId) -> bool {
        let holds_up = self.guards.remove(&id).map_or_else(Vec::new, |guard| guard.holds_up);
        holds_up.iter().for_each(|&freeze| self.update(freeze, |draining| draining.guards -= 1));
        !holds_up.is_empty()
    }

    /// How many commands have entered and not left.
    pub fn guard_count(&self) -> usize {
        self.guards.len()
    }

    /// Switches to `new`. From now on requests are admitted by it.
    pub fn follow(&mut self, new: Arc<Routes>) -> Vec<Action> {
        let old = std::mem::replace(&mut self.routes, new.clone());
        let mut actions = self.follow_owners(&old);
        for lifted in old.freezes.iter().filter(|it| new.freeze(it.id, &it.slots).is_none()) {
            self.draining.remove(&lifted.id);
            self.guards.values_mut().for_each(|guard| guard.holds_up.retain(|&id| id != lifted.id));
        }
        for freeze in new.freezes.iter().filter(|it| old.freeze(it.id, &it.slots).is_none()) {
            self.begin_draining(freeze);
            actions.push(Action::Drain { freeze: freeze.id, groups: freeze.groups.clone() });
        }
        let (before, after) = (&old.topology, &new.topology);
        let concerns_all =
            before.is_moving_keys && (!after.is_moving_keys || before.colocation != after.colocation);
        for group in &after.groups {
            let is_same = |was: &_| (&group.primary, &group.slots) == *was;
            if concerns_all || !old.group(group.id).map(|was| (&was.primary, &was.slots)).iter().any(is_same)
            {
                self.catching_up.push((group.id, before.epoch));
                actions.push(Action::CatchUp { group: group.id, from_epoch: before.epoch });
            }
        }
        actions
    }

    fn follow_owners(&mut self, old: &Routes) -> Vec<Action> {
        let (before, after) = (&old.topology, &self.routes.topology);
        // Cursors belong to one primary, and counts to the jobs whose copies they leave out.
        let outdates_keyspace_reads = before.layout_version != after.layout_version
            || (before.is_moving_keys, &before.counted_jobs) != (after.is_moving_keys, &after.counted_jobs);
        let losses = self.routes.losses_since(old);
        for guard in self.guards.values_mut() {
            let lost = losses.iter().filter(|(_, slots)| guard.slots.overlap(slots));
            guard.former_owners.extend(lost.map(|&(group, _)| group));
            guard.is_disturbed |=
                !guard.former_owners.is_empty() || (outdates_keyspace_reads && guard.slots == Slots::All);
        }
        let drained = old.freezes.iter().filter(|freeze| !self.draining.contains_key(&freeze.id));
        let drained = drained.fold(SlotSet::default(), |all, freeze| all.with(&freeze.slots));
        let undrained = losses.into_iter().filter(|(_, slots)| !slots.without(&drained).is_empty());
        undrained.map(|(group, _)| Action::Abort { group }).collect()
    }

    fn begin_draining(&mut self, freeze: &Freeze) {
        let mut guards = 0;
        for guard in self.guards.values_mut().filter(|guard| guard.slots.overlap(&freeze.slots)) {
            if freeze.is_failover && guard.stage != Stage::Blocked {
                continue;
            }
            guard.is_disturbed = true;
            if guard.stage != Stage::Reading {
                guard.holds_up.push(freeze.id);
                guards += 1;
            }
        }
        self.draining.insert(freeze.id, Draining { awaits_connections: true, guards });
    }

    /// Reports that an [`Action::Drain`] is done.
    pub fn drained(&mut self, freeze: u64) {
        self.update(freeze, |draining| draining.awaits_connections = false);
    }

    /// Reports that an [`Action::CatchUp`] is done.
    pub fn caught_up(&mut self, group: u16, from_epoch: u64) {
        self.catching_up.retain(|&entry| entry != (group, from_epoch));
    }

    fn update(&mut self, freeze: u64, change: impl FnOnce(&mut Draining)) {
        let Some(draining) = self.draining.get_mut(&freeze) else { return };
        change(draining);
        if !draining.awaits_connections && draining.guards == 0 {
            self.draining.remove(&freeze);
        }
    }

    /// What this thread can acknowledge.
    pub fn progress(&self) -> ProxyProgress {
        ProxyProgress {
            serial: 0,
            epoch: self.routes.topology.epoch,
            draining: self.draining.keys().copied().collect(),
            // Where a group has several entries, the oldest is the one that stays.
            behind: self.catching_up.iter().rev().copied().collect(),
        }
    }
}

#[cfg(test)]
mod tests;
