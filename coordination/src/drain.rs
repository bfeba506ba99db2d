//! Making sure that no proxy goes on as it did before a change: each either acknowledges the change or is fenced.
//!
//! A freeze is stored, so one that a crash left behind stays in force until its owner lifts it, and may be drained any
//! number of times. A fence is stored too. The servers then lose the proxy's users and are not given them again, so a
//! fence outlives restarts of the dashboard and of the servers.

use std::time::{Duration, Instant};

use slotway_topology::Group;

use crate::Refusal;
use crate::failover::ProbeResult;
use crate::presence::{Need, Presence};
use crate::state::State;

/// How long a live proxy is given to answer. Clients of every other proxy wait this long for one that has just
/// stopped; a shorter time would cut off proxies that are merely short of CPU.
pub const PROXY_PATIENCE: Duration = Duration::from_secs(1);

/// One wait for the proxies. [`Drain::step`] is called until it says something other than to wait.
#[derive(Clone, Debug, PartialEq)]
pub struct Drain {
    need: Need,
    /// Where a proxy that does not acknowledge is fenced.
    groups: Vec<u16>,
    /// When that happens.
    deadline: Instant,
    /// When the freeze is given up, if a proxy has seen it and still has requests in flight.
    give_up_at: Option<Instant>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Until then, or until a proxy calls.
    Wait(Instant),
    /// Store [`Drain::fence`], and then have each of the [groups](Drain::groups) [confirm](Drain::confirm) it.
    Fence,
    /// Every proxy has acknowledged.
    Done,
    /// The proxy at this address is at work on the slots. Lift the freeze, and try again later.
    GiveUp(String),
}

impl Drain {
    /// Waits for a freeze on `groups` to be drained, and fences whoever has not done so in time.
    pub fn of_freeze(freeze: u64, groups: Vec<u16>, now: Instant) -> Self {
        Self { need: Need::Drain(freeze), groups, deadline: now + PROXY_PATIENCE, give_up_at: None }
    }

    /// Fences whoever does not already use `group` as `epoch` says.
    pub fn of_change(epoch: u64, group: u16, now: Instant) -> Self {
        Self {
            need: Need::Follow { epoch, groups: vec![group] },
            groups: vec![group],
            deadline: now,
            give_up_at: None,
        }
    }

    /// Spares a proxy that has seen the freeze. Its request may be stuck on another group, which is no reason to cut
    /// all its clients off from these.
    pub fn giving_up_at(self, time: Instant) -> Self {
        Self { give_up_at: Some(time), ..self }
    }

    pub fn groups(&self) -> &[u16] {
        &self.groups
    }

    pub fn epoch(&self) -> u64 {
        self.need.since()
    }

    pub fn step(&self, state: &State, presence: &Presence, now: Instant) -> Step {
        let awaited = Vec::from_iter(presence.awaited(state, &self.need, &self.groups));
        let busy = awaited.iter().find(|proxy| presence.progress(&proxy.id).epoch >= self.epoch());
        match busy.zip(self.give_up_at) {
            Some((proxy, time)) if now >= time => Step::GiveUp(proxy.address.clone()),
            Some((_, time)) => Step::Wait(time),
            None if !awaited.is_empty() && now < self.deadline => Step::Wait(self.deadline),
            None if self.behind(state, presence).is_empty() => Step::Done,
            None => Step::Fence,
        }
    }

    /// Fences every proxy that has not acknowledged, and returns their ids. That includes those that are no longer
    /// live: one that cannot reach the dashboard still serves clients.
    pub fn fence(&self, state: &mut State, presence: &Presence) -> Vec<String> {
        let behind = self.behind(state, presence);
        behind.iter().for_each(|id| state.fence(id, self.epoch(), &self.groups));
        behind
    }

    /// Fails unless none of the `fenced` can do harm at the group's primary. `seen` is what a pass that began after the
    /// fence was stored found at its address, with the proxies that it left admitted there.
    pub fn confirm(
        &self,
        (state, presence): (&State, &Presence),
        fenced: &[String],
        group: &Group,
        seen: Option<(&ProbeResult, &[String])>,
    ) -> Result<(), Refusal> {
        // The address may lead the dashboard to another server than the one that the proxy writes to.
        let record = state.record(group.id);
        let primary = seen.filter(|(probe, _)| record.run_id.is_empty() || record.clears(probe));
        // One that has acknowledged meanwhile may rightly have its users again.
        let is_harmless = |id: &String| {
            primary.is_some_and(|(_, admitted)| !admitted.contains(id))
                || self.need.is_met(presence.progress(id))
        };
        if fenced.iter().all(is_harmless) {
            return Ok(());
        }
        let (primary, name) = (&group.primary, &group.name);
        Err(Refusal::Unavailable(format!("{primary}, primary of {name}, cannot fence a silent proxy")))
    }

    fn behind(&self, state: &State, presence: &Presence) -> Vec<String> {
        state.registrations.keys().filter(|id| !self.need.is_met(presence.progress(id))).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use slotway_topology::api::ProxyProgress;

    use super::*;
    use crate::presence::tests::register;

    /// The steps for freeze 7 at 0, 0.5 and 1 s, with a proxy that has got to `epoch`.
    fn steps(epoch: u64, draining: &[u64], gives_up: bool) -> [&'static str; 3] {
        let (mut state, mut presence, start) = (State::default(), Presence::default(), Instant::now());
        register(&mut state, "p");
        presence.hear(
            "p",
            Some(ProxyProgress { epoch, draining: draining.to_vec(), ..ProxyProgress::default() }),
        );
        let drain = Drain::of_freeze(7, vec![0], start);
        let drain = if gives_up { drain.giving_up_at(start + PROXY_PATIENCE / 2) } else { drain };
        [0, 1, 2].map(|halves| match drain.step(&state, &presence, start + PROXY_PATIENCE / 2 * halves) {
            Step::Wait(_) => "wait",
            Step::Fence => "fence",
            Step::Done => "done",
            Step::GiveUp(_) => "give up",
        })
    }

    #[test]
    fn a_freeze_does_not_wait_for_an_earlier_one() {
        assert_eq!(steps(7, &[5], false), ["done"; 3]);
    }

    #[test]
    fn only_a_proxy_that_has_seen_the_freeze_is_spared() {
        assert_eq!(steps(7, &[7], true), ["wait", "give up", "give up"]);
        assert_eq!(steps(7, &[7], false), ["wait", "wait", "fence"]);
        assert_eq!(steps(6, &[], true), ["wait", "wait", "fence"]);
    }
}
