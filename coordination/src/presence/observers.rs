//! Who has a say in whether a primary is down, and what they say.
//!
//! An observer that has fallen silent keeps its *seat* until it is no longer live, so that the quorum does not shrink
//! when the leader is the one that is cut off. But each process has an id of its own, and a crash loop would add seat
//! after seat. So one that first calls after another's last call takes that one's seat, for as long as the other stays
//! silent. There are then only as many seats as there were observers calling at the same time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use slotway_topology::Group;
use slotway_topology::api::{Observer, Report};

use crate::Refusal;
use crate::detector::Suspicion;
use crate::failover::Tally;
use crate::state::State;

/// An observer renews its report every second. One that has stopped abstains.
const REPORT_LIFETIME: Duration = Duration::from_millis(2500);
/// An observer that has not called for this long has missed a turn.
const OVERDUE: Duration = Duration::from_millis(1500);
const MAX_FOLLOWERS: usize = 64;
const MAX_NAME_BYTES: usize = 400;

/// The servers that are under suspicion, by address.
pub type Suspects = BTreeMap<String, Suspicion>;

pub struct Observers {
    /// The leader's own.
    pub own: Suspects,
    /// Not in the order of their ids but of their first calls.
    others: Vec<Caller>,
}

struct Caller {
    observer: Observer,
    first_call: Instant,
    last_call: Instant,
    report: Option<(Instant, Suspects)>,
}

struct Seat<'a> {
    holder: &'a Caller,
    opinion: Option<Suspicion>,
    /// Whether an earlier holder is overdue, which makes this one likely to be its restart.
    is_inherited: bool,
}

impl Observers {
    /// Those of a term that begins `now`. Each proxy that was live under the last leader has a seat.
    pub fn new(state: &State, now: Instant) -> Self {
        let mut observers = Self { own: Suspects::new(), others: Vec::new() };
        state.topology.proxies.iter().for_each(|proxy| observers.hear(&proxy.id, now));
        observers
    }

    /// A proxy has called, for whatever reason.
    pub fn hear(&mut self, proxy_id: &str, now: Instant) {
        self.caller(Observer::Proxy(proxy_id.to_owned()), now);
    }

    /// Forgets those that are no longer live. A follower is live until it has been silent for `timeout`.
    pub fn forget_silent(&mut self, state: &State, timeout: Duration, now: Instant) {
        let is_listed = |it: &Caller| matches!(&it.observer, Observer::Proxy(id) if state.is_live(id));
        self.others.retain(|it| is_listed(it) || now - it.last_call < timeout);
    }

    /// Takes a report, and returns whether it is news.
    pub fn receive(&mut self, state: &State, report: Report, now: Instant) -> Result<bool, Refusal> {
        let Report { observer, suspects } = report;
        let is_other_follower =
            |it: &&Caller| matches!(it.observer, Observer::Dashboard(_)) && it.observer != observer;
        match &observer {
            Observer::Proxy(id) if !state.registrations.contains_key(id) => {
                return Err(Refusal::NotFound("that proxy is not registered".into()));
            }
            Observer::Dashboard(name) if name.len() > MAX_NAME_BYTES => {
                return Err(Refusal::Invalid(format!(
                    "a dashboard's name has at most {MAX_NAME_BYTES} bytes"
                )));
            }
            Observer::Dashboard(_)
                if self.others.iter().filter(is_other_follower).count() >= MAX_FOLLOWERS =>
            {
                return Err(Refusal::Conflict(format!("at most {MAX_FOLLOWERS} dashboards can follow")));
            }
            _ => {}
        }
        let known =
            suspects.into_iter().filter(|(address, _)| state.topology.group_of_server(address).is_some());
        let suspects: Suspects = known.map(|(address, is_down)| (address, Suspicion::new(is_down))).collect();
        let earlier = self.caller(observer, now).report.replace((now, suspects.clone()));
        Ok(earlier.map(|(_, earlier)| earlier).unwrap_or_default() != suspects)
    }

    /// Counts the opinions of the group's primary. `quorum` is a majority unless one is given.
    pub fn tally(
        &self,
        state: &State,
        group: &Group,
        down_after: Duration,
        quorum: Option<u16>,
        now: Instant,
    ) -> Tally {
        let (mut observers, mut opinions) = (1, Vec::new());
        for Seat { holder, opinion, is_inherited } in self.seats(state, &group.primary, now) {
            // A process that has not run for `down_after` cannot have found anyone down, and in a crash loop none ever
            // does. Its silence must not be a vote for the primary.
            let is_too_young = is_inherited && now - holder.first_call < down_after;
            observers += usize::from(opinion.is_some() || !is_too_young);
            opinions.extend(opinion);
        }
        let own = self.own.get(&group.primary).copied();
        Tally::count(own, opinions.into_iter(), observers, quorum.map(usize::from))
    }

    fn seats(&self, state: &State, primary: &str, now: Instant) -> impl Iterator<Item = Seat<'_>> {
        let is_live = |it: &&Caller| !matches!(&it.observer, Observer::Proxy(id) if !state.is_live(id));
        // By whether the holder accuses, and then by its last call.
        let mut seats = BTreeMap::<(bool, Instant, usize), Seat>::new();
        for (number, holder) in self.others.iter().filter(is_live).enumerate() {
            let report = holder.report.as_ref().filter(|(at, _)| now - *at < REPORT_LIFETIME);
            let opinion = report.and_then(|(_, suspects)| suspects.get(primary).copied());
            let vacant = |accuses| {
                let before = seats.range(..(accuses, holder.first_call, 0)).next_back();
                before.map(|(key, _)| *key).filter(|key| key.0 == accuses)
            };
            // One that is merely between two calls looks the same as one that has died. Taking the seat of one that
            // agrees keeps a crash loop's accusations from adding up, and its silence from displacing anybody's.
            let accuses = opinion.is_some();
            let former = vacant(accuses).or_else(|| vacant(!accuses)).and_then(|key| seats.remove(&key));
            let is_inherited =
                former.is_some_and(|it| it.is_inherited || now - it.holder.last_call >= OVERDUE);
            seats.insert((accuses, holder.last_call, number), Seat { holder, opinion, is_inherited });
        }
        seats.into_values()
    }

    fn caller(&mut self, observer: Observer, now: Instant) -> &mut Caller {
        let position = self.others.iter().position(|it| it.observer == observer).unwrap_or_else(|| {
            self.others.push(Caller { observer, first_call: now, last_call: now, report: None });
            self.others.len() - 1
        });
        let caller = &mut self.others[position];
        caller.last_call = now;
        caller
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::register;
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    struct Scene {
        state: State,
        observers: Observers,
        now: Instant,
    }

    impl Scene {
        fn new(proxies: &[&str]) -> Self {
            let (mut state, now) = (State::default(), Instant::now());
            state.topology.groups.push(Group::new(0, "g".into(), "h:1".into()));
            proxies.iter().for_each(|id| register(&mut state, id));
            Self { observers: Observers::new(&state, now), state, now: now + 2 * SECOND }
        }

        /// A tenth of a second later, an observer reports.
        fn report(&mut self, observer: Observer, accuses: bool) {
            self.now += SECOND / 10;
            if let Observer::Proxy(id) = &observer {
                register(&mut self.state, id);
            }
            let suspects = accuses.then(|| ("h:1".to_owned(), true)).into_iter().collect();
            self.observers.receive(&self.state, Report { observer, suspects }, self.now).unwrap();
        }

        /// The observers and the accusers.
        fn count(&self) -> (usize, usize) {
            let tally =
                self.observers.tally(&self.state, &self.state.topology.groups[0], SECOND, None, self.now);
            (tally.observers, tally.accusers())
        }
    }

    #[test]
    fn a_crash_loop_has_one_vote_at_most() {
        for kind in [Observer::Proxy, Observer::Dashboard] {
            for (accuses, expected) in [(false, (2, 0)), (true, (3, 1))] {
                let mut scene = Scene::new(&["steady"]);
                for run in 0..12 {
                    scene.report(kind(format!("run{run}")), accuses);
                    scene.report(Observer::Proxy("steady".into()), false);
                }
                assert_eq!(scene.count(), expected);
            }
        }
    }

    #[test]
    fn a_run_does_not_gain_a_vote_by_displacing_a_steady_observer() {
        let mut scene = Scene::new(&["one", "two"]);
        for (run, steady) in ["one", "two", "one"].into_iter().enumerate() {
            scene.report(Observer::Proxy(steady.into()), false);
            scene.report(Observer::Dashboard(format!("run{run}")), true);
            assert_eq!(scene.count().1, 1);
        }
    }

    #[test]
    fn silence_and_newcomers_do_not_shrink_the_quorum() {
        let mut scene = Scene::new(&["one", "two"]);
        assert_eq!(scene.count().0, 3);
        ["one", "two", "three"].into_iter().for_each(|id| scene.report(Observer::Proxy(id.into()), false));
        assert_eq!(scene.count().0, 3);
        ["one", "two"].into_iter().for_each(|id| scene.report(Observer::Proxy(id.into()), false));
        assert_eq!(scene.count().0, 4);
    }
}
