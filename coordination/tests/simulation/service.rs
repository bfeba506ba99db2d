//! The checker of what clients and proxies go through: errors, waits, fences and acknowledgements.

use std::time::Duration;

use slotway_coordination::state::{Owner, State};
use slotway_topology::Hold;
use slotway_topology::api::ProxyProgress;

use crate::faults::{HUNG_GROUP, PRIMARY_HANGS_AFTER};
use crate::network::{FIRST_PROXY, group_of};
use crate::promises::owner;
use crate::requests::Caller;
use crate::setup::Weather;
use crate::world::{World, ms};

/// Several freezes in a row take less. One that waits for a proxy in vain takes more.
const WAIT_LIMIT: Duration = ms(900);
/// A replica counts as in touch for 2 s, and a proxy misses its dashboard after as long.
const ISLAND_LIMIT: Duration = ms(2500);

fn covers(freeze: &Hold, slot: u16) -> bool {
    freeze.slots.iter().any(|range| range.slots().contains(&slot))
}

impl World<'_> {
    /// How long a plain write to a healthy group may be kept from being sent, if the weather sets a limit.
    pub fn wait_limit(&self) -> Option<Duration> {
        let age = self.now - self.weather_since?;
        match self.setup.weather {
            Weather::PlannedWork | Weather::HungGroup | Weather::NoDashboard => Some(WAIT_LIMIT),
            Weather::CrashLoop if age < PRIMARY_HANGS_AFTER => Some(WAIT_LIMIT),
            _ => None,
        }
    }

    /// Whether the weather does nothing to the proxy on `node`, nor to all but a hung group.
    fn spares(&self, node: usize) -> bool {
        self.wait_limit().is_some() && (self.setup.weather != Weather::CrashLoop || node == FIRST_PROXY + 1)
    }

    /// A plain write has been `held` for this long.
    pub fn judge_wait(&mut self, caller: Caller, slot: u16, held: &mut Duration) {
        let is_hung = self.setup.weather == Weather::HungGroup && owner(&self.store, slot) == HUNG_GROUP;
        // A released proxy does stop writing when it has no dashboard and a replica goes away.
        let is_excused = caller.is_released && self.setup.weather == Weather::NoDashboard;
        if !self.spares(caller.node) || is_hung || is_excused {
            *held = Duration::ZERO;
        } else if self.is_moving_with_stuck_write(slot) {
            *held = held.saturating_sub(self.elapsed);
        } else if *held > WAIT_LIMIT {
            self.fail(format!("a write to slot {slot} of a healthy group was delayed"));
        }
    }

    /// Whether the slot is frozen for a move together with one that a write, stuck on the hung group, keeps in place.
    /// The move then does need that group, and tries for a while before it lets the clients go on.
    fn is_moving_with_stuck_write(&self, slot: u16) -> bool {
        self.store.topology.holds.iter().any(|freeze| covers(freeze, slot) && self.has_stuck_write(freeze))
    }

    fn has_stuck_write(&self, freeze: &Hold) -> bool {
        self.store.claims[&freeze.id].owner == Owner::Migration
            && self.stuck_slots.iter().any(|&slot| covers(freeze, slot))
    }

    /// A cut-over is put off, since a proxy has not drained its freeze.
    pub fn judge_giving_up(&mut self, freeze: u64) {
        self.statistics.freezes_given_up += 1;
        let is_needless =
            self.store.topology.holds.iter().any(|it| it.id == freeze && !self.has_stuck_write(it));
        if is_needless && self.setup.weather == Weather::HungGroup && self.weather_since.is_some() {
            self.fail("a freeze waited for a hung group, though no write on its slots needs that");
        }
    }

    /// Takes note of the writes that span groups and wait for the hung one.
    pub fn find_stuck_writes(&mut self) {
        let clients = self.proxies.iter().flatten().flat_map(|proxy| proxy.clients());
        self.stuck_slots = clients.filter_map(|client| client.slots_stuck_on(HUNG_GROUP)).flatten().collect();
    }

    pub fn judge_failure(&mut self, caller: Caller, cause: &str) {
        self.statistics.failed_requests += 1;
        if self.spares(caller.node) {
            self.fail(format!("planned work failed a request: {cause}"));
        }
    }

    pub fn judge_fences(&mut self, before: &State) {
        let state = self.store.clone();
        for (id, fence) in state.fences.iter().filter(|(id, fence)| before.fences.get(*id) != Some(fence)) {
            self.trace(format_args!("proxy {id}: {fence:?}"));
            self.statistics.fences += u64::from(!before.fences.contains_key(id));
            let running =
                self.proxies.iter().position(|it| it.as_ref().is_some_and(|it| it.id.to_string() == *id));
            if running.is_some_and(|number| self.spares(FIRST_PROXY + number)) {
                self.fail(format!("proxy {id} was fenced off healthy groups: {:?}", fence.groups));
            }
        }
    }

    /// The leader has taken a proxy's call.
    pub fn judge_acknowledgement(&mut self, state: &State, before: &ProxyProgress, after: &ProxyProgress) {
        let followed =
            |progress: &ProxyProgress, group| progress.behind.get(&group).copied().unwrap_or(progress.epoch);
        let is_kept = after.epoch >= before.epoch
            && state.claims.keys().all(|&freeze| after.has_drained(freeze) || !before.has_drained(freeze))
            && self.groups().all(|group| after.follows(followed(before, group), group));
        if !is_kept {
            self.fail(format!("an acknowledgement went back from {before:?} to {after:?}"));
        }
    }

    /// `server` has acknowledged a write.
    pub fn judge_island(&mut self, server: usize, in_office: Option<usize>) {
        let is_late = self.weather_since.is_some_and(|since| self.now - since > ISLAND_LIMIT);
        if self.setup.weather == Weather::Island
            && is_late
            && group_of(server) == 0
            && in_office != Some(server)
        {
            self.fail("a proxy kept writing to a primary that had been replaced");
        }
    }
}
