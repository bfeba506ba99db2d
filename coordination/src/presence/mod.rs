//! What the leader has heard from the proxies: who is there, and how far each has got.
//!
//! None of it is stored. A new leader starts as if no proxy had acknowledged anything.

mod need;
mod observers;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slotway_topology::Proxy;
use slotway_topology::api::ProxyProgress;

pub use need::Need;
pub use observers::{Observers, Suspects};

use crate::state::State;

/// Each process of a proxy has an id of its own, so one in a crash loop would otherwise fill the list of
/// registrations, and the servers with users.
const MAX_VANISHED: usize = 32;

static NEVER_HEARD: Heard = Heard {
    progress: ProxyProgress { serial: 0, epoch: 0, draining: Vec::new(), behind: BTreeMap::new() },
    calls: 0,
    silence: Duration::ZERO,
    stall: Duration::ZERO,
    is_disconnected: false,
    has_vanished: false,
};

/// After how long a silence a proxy is no longer live, and no longer registered.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub live: Duration,
    pub registered: Duration,
}

#[derive(Default)]
pub struct Presence(BTreeMap<String, Heard>);

#[derive(Clone, Default)]
struct Heard {
    progress: ProxyProgress,
    calls: u64,
    /// Counted by [`Presence::pass`] rather than by the clock, so that time in which the dashboard was stopped or
    /// starved is not held against a proxy.
    silence: Duration,
    /// For how long it has been behind the epoch without getting any further, counted in the same way.
    stall: Duration,
    /// Whether it was late during a freeze, and had no connection to the frozen groups. A running proxy always has one,
    /// for its probes. So this one has probably died, and fencing it can fail no request.
    is_disconnected: bool,
    /// Whether it is silent, and was found to have no connection to any server.
    has_vanished: bool,
}

/// Proxies to look for on the servers, each with its number of calls. What is found says nothing of one that calls
/// meanwhile.
pub struct Search(Vec<(String, u64)>);

impl Presence {
    /// A proxy has called. Calls can overtake each other, so only `progress` that is not outdated is kept.
    pub fn hear(&mut self, proxy_id: &str, progress: Option<ProxyProgress>) {
        let heard = self.0.entry(proxy_id.to_owned()).or_default();
        if let Some(progress) = progress.filter(|progress| progress.serial >= heard.progress.serial) {
            if progress.applied_epoch() > heard.progress.applied_epoch() {
                heard.stall = Duration::ZERO;
            }
            heard.progress = progress;
        }
        heard.calls += 1;
        (heard.silence, heard.is_disconnected, heard.has_vanished) = (Duration::ZERO, false, false);
    }

    /// The dashboard has kept a proxy waiting, which says nothing of whether that still runs.
    pub fn excuse_silence(&mut self, proxy_id: &str) {
        self.0.entry(proxy_id.to_owned()).or_default().silence = Duration::ZERO;
    }

    /// The dashboard has run for a while.
    pub fn pass(&mut self, elapsed: Duration, state: &State, timeouts: Timeouts) {
        for id in state.registrations.keys() {
            if !self.0.contains_key(id) {
                self.0.insert(id.clone(), Heard::default());
            }
        }
        for heard in self.0.values_mut() {
            heard.silence += elapsed;
            let is_behind = heard.progress.applied_epoch() < state.topology.epoch;
            heard.stall = if is_behind { heard.stall + elapsed } else { Duration::ZERO };
        }
        // An unregistered entry may be a proxy whose registration is being stored.
        self.0.retain(|id, heard| state.registrations.contains_key(id) || heard.silence < timeouts.live);
    }

    pub fn progress(&self, proxy_id: &str) -> &ProxyProgress {
        &self.heard(proxy_id).progress
    }

    /// Whether the proxy keeps calling, and has not caught up for `timeout`.
    pub fn is_stuck(&self, proxy_id: &str, timeout: Duration) -> bool {
        let heard = self.heard(proxy_id);
        heard.stall >= heard.silence + timeout
    }

    pub fn is_disconnected(&self, proxy_id: &str) -> bool {
        self.heard(proxy_id).is_disconnected
    }

    pub fn has_vanished(&self, proxy_id: &str) -> bool {
        self.heard(proxy_id).has_vanished
    }

    /// The live proxies that have yet to meet `need`.
    pub fn behind<'a>(&'a self, state: &'a State, need: &'a Need) -> impl Iterator<Item = &'a Proxy> {
        state.topology.proxies.iter().filter(|proxy| !need.is_met(self.progress(&proxy.id)))
    }

    /// Those of the proxies [behind](Self::behind) for which it is worth keeping clients of `groups` waiting.
    pub fn awaited<'a>(
        &'a self,
        state: &'a State,
        need: &'a Need,
        groups: &'a [u16],
    ) -> impl Iterator<Item = &'a Proxy> {
        let is_fenced = |id: &str| groups.iter().all(|&group| state.is_fenced(id, group));
        self.behind(state, need)
            .filter(move |proxy| !is_fenced(&proxy.id) && !self.is_disconnected(&proxy.id))
    }

    /// Whether the live proxies, and whether all registered ones, use `group` as `state` says or cannot use it.
    pub fn follow(&self, state: &State, group: u16) -> (bool, bool) {
        let need = Need::Follow { epoch: state.topology.epoch, groups: vec![group] };
        let follows = |id: &String| need.is_met(self.progress(id)) || state.is_fenced(id, group);
        (self.awaited(state, &need, &[group]).next().is_none(), state.registrations.keys().all(follows))
    }

    /// The live proxies that may be holding up the freezes of `state`, to be looked for on those freezes' groups.
    pub fn search_late(&self, state: &State) -> Option<Search> {
        let is_late = |id: &&String| {
            let heard = self.heard(id);
            heard.progress.applied_epoch() < state.topology.epoch && !heard.is_disconnected
        };
        let live = state.topology.proxies.iter().map(|proxy| &proxy.id);
        self.search(live.filter(|_| !state.claims.is_empty()).filter(is_late))
    }

    /// Ends a [`Self::search_late`].
    pub fn found_late(&mut self, search: Search, connected: &BTreeSet<String>) {
        self.mark_missing(search, connected, |heard| heard.is_disconnected = true);
    }

    /// The proxies that may have vanished or only been cut off from the dashboard, to be looked for on every server.
    pub fn search_silent(&self, state: &State) -> Option<Search> {
        self.search(state.registrations.keys().filter(|id| !state.is_live(id) && !self.has_vanished(id)))
    }

    /// Ends a [`Self::search_silent`].
    pub fn found_silent(&mut self, search: Search, connected: &BTreeSet<String>) {
        self.mark_missing(search, connected, |heard| heard.has_vanished = !heard.silence.is_zero());
    }

    /// The proxies that are due to be forgotten, to be looked for on every server first.
    pub fn search_expired(&self, state: &State, timeouts: Timeouts) -> Option<Search> {
        let is_expired = |id: &&String| self.heard(id).silence >= timeouts.registered;
        let mut vanished = Vec::from_iter(state.registrations.keys().filter(|id| self.has_vanished(id)));
        vanished.sort_by_key(|id| self.heard(id).silence);
        let surplus = vanished.into_iter().skip(MAX_VANISHED);
        self.search(state.registrations.keys().filter(is_expired).chain(surplus))
    }

    /// Ends a [`Self::search_expired`], and returns those to forget. One that may still be serving clients starts to
    /// expire again. Without `connected`, not every primary could be asked, so that goes for all.
    pub fn found_expired(
        &mut self,
        Search(mut sought): Search,
        connected: Option<&BTreeSet<String>>,
        timeouts: Timeouts,
    ) -> Search {
        for (id, _) in sought.extract_if(.., |(id, _)| connected.is_none_or(|ids| ids.contains(id))) {
            self.0.entry(id).and_modify(|heard| {
                (heard.silence, heard.has_vanished) = (heard.silence.min(timeouts.live), false);
            });
        }
        Search(sought)
    }

    /// Whether [`Self::drop_silent`] has a live proxy to drop.
    pub fn has_silent(&self, state: &State, timeouts: Timeouts) -> bool {
        state.topology.proxies.iter().any(|proxy| self.heard(&proxy.id).silence >= timeouts.live)
    }

    /// Takes the silent proxies out of the topology, and returns them. It also forgets the `expired`.
    pub fn drop_silent(&self, state: &mut State, expired: Option<&Search>, timeouts: Timeouts) -> Vec<Proxy> {
        let is_silent = |proxy: &mut Proxy| self.heard(&proxy.id).silence >= timeouts.live;
        let silent = state.topology.proxies.extract_if(.., is_silent).collect();
        for (id, calls) in expired.into_iter().flat_map(|search| &search.0) {
            if self.heard(id).calls == *calls {
                state.withdraw(id);
            }
        }
        silent
    }

    /// Forgets the proxies that have vanished, ahead of their expiry.
    pub fn forget_vanished(&self, state: &mut State) {
        let live = &state.topology.proxies;
        state.registrations.retain(|id, _| live.iter().any(|it| it.id == *id) || !self.has_vanished(id));
    }

    fn heard(&self, proxy_id: &str) -> &Heard {
        self.0.get(proxy_id).unwrap_or(&NEVER_HEARD)
    }

    fn search<'a>(&self, ids: impl Iterator<Item = &'a String>) -> Option<Search> {
        let sought = Vec::from_iter(ids.map(|id| (id.clone(), self.heard(id).calls)));
        (!sought.is_empty()).then_some(Search(sought))
    }

    fn mark_missing(&mut self, Search(sought): Search, connected: &BTreeSet<String>, mark: fn(&mut Heard)) {
        for (id, calls) in sought.into_iter().filter(|(id, _)| !connected.contains(id)) {
            let heard = self.0.entry(id).or_default();
            if heard.calls == calls {
                mark(heard);
            }
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::state::Registration;

    const TIMEOUTS: Timeouts =
        Timeouts { live: Duration::from_secs(5), registered: Duration::from_secs(600) };

    pub(crate) fn register(state: &mut State, id: &str) {
        let proxy = Proxy { id: id.into(), address: "p:1".into(), cluster_address: None, is_leaving: false };
        let (admin_address, version, secret_sha256) = Default::default();
        state
            .register(
                &Registration { proxy, admin_address, version, secret_sha256, knows_locks: true, zone: None },
                0,
            )
            .unwrap();
    }

    #[test]
    fn a_late_call_takes_nothing_back() {
        let mut presence = Presence::default();
        let drained = ProxyProgress { serial: 2, epoch: 7, ..ProxyProgress::default() };
        presence.hear("p", Some(drained.clone()));
        presence.hear("p", Some(ProxyProgress { serial: 1, draining: vec![7], ..drained.clone() }));
        presence.hear("p", None);
        assert_eq!(presence.progress("p"), &drained);
    }

    #[test]
    fn a_crash_loop_leaves_a_bounded_number_of_registrations() {
        let (mut state, mut presence, nobody) = (State::default(), Presence::default(), BTreeSet::new());
        for run in 0..100 {
            register(&mut state, &format!("run{run}"));
            presence.pass(Duration::from_secs(1), &state, TIMEOUTS);
            presence.search_silent(&state).into_iter().for_each(|it| presence.found_silent(it, &nobody));
            let expired = presence.search_expired(&state, TIMEOUTS);
            let expired = expired.map(|it| presence.found_expired(it, Some(&nobody), TIMEOUTS));
            presence.drop_silent(&mut state, expired.as_ref(), TIMEOUTS);
        }
        assert_eq!(state.registrations.len(), MAX_VANISHED + 5);
        assert!(!state.registrations.contains_key("run0") && state.registrations.contains_key("run90"));
    }
}
