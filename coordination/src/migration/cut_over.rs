//! One attempt's way from an empty target to slots that have new owners.

use std::time::{Duration, Instant};

use slotway_topology::SlotSet;

use super::error::JobError;
use super::pacer::{CUT_OVER_COST, Costs, Pacer, Verdict};
use crate::drain::Drain;

/// Copying that was planned to be short is given up after this, for example if a target hangs.
const MAX_FROZEN_COPY: Duration = Duration::from_secs(3);
/// Any freeze is given up after this, before the proxies' `hold_timeout` fails its clients' requests.
const MAX_FREEZE: Duration = Duration::from_secs(8);
/// A cut-over that finds more than this left to copy is not the short one that was planned.
const MAX_FROZEN_COST: u64 = 8 * CUT_OVER_COST;
/// For each try at a cut-over: how long clients wait for a proxy that has requests in flight on the slots, and how long
/// they then go on before the next try. That outlasts a proxy's own timeouts, so after the last it is fenced.
const TRIES: [(Duration, Duration); 5] = [
    (Duration::from_millis(250), Duration::from_millis(500)),
    (Duration::from_millis(500), Duration::from_secs(2)),
    (Duration::from_secs(1), Duration::from_secs(4)),
    (Duration::from_secs(1), Duration::from_secs(8)),
    (Duration::from_secs(2), Duration::from_secs(16)),
];
/// The pause between rounds of catching up, while it is not yet time for the next try.
const IDLE_ROUND_INTERVAL: Duration = Duration::from_millis(100);
/// How long a cut-over is put off when it finds a transaction half done on its slots.
const UNFINISHED_TRANSACTION_WAIT: Duration = Duration::from_millis(500);

/// What to do next. Each says what holds when it begins, and which [`Event`] ends it.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Nothing is frozen. Copy afresh whatever cannot be trusted, which at first is everything: [`Event::Copied`].
    Copy,
    /// Each key is either right on its target or in the backlog. After `delay`, copy the backlog of `slots` and have it
    /// reach the targets' replicas: [`Event::CaughtUp`].
    CatchUp { slots: SlotSet, is_narrowest: bool, delay: Duration },
    /// Store [`Part::freeze`](super::Part::freeze): [`Event::Frozen`]. A freeze of no slots finds and fences stale
    /// proxies while no client waits for that.
    Freeze(SlotSet),
    /// The freeze is stored. Follow the drain: [`Event::Done`] or [`Event::Busy`].
    Drain(Drain),
    /// No proxy can change these slots. Give back what was in transit, and read the change feed to its end:
    /// [`Event::Synced`].
    Sync(SlotSet),
    /// The backlog has every change to `slots`. Copy it, and have it reach the targets' replicas:
    /// [`Event::CopiedRest`].
    CopyRest { slots: SlotSet, is_narrowest: bool },
    /// The targets and their replicas have every key of these slots. Store
    /// [`Part::hand_over`](super::Part::hand_over), and give the proxies and the stamps a moment to follow it, so that
    /// each proxy can tell the copying from its clients' writes in the targets' keyspace events: [`Event::Done`].
    HandOver(SlotSet),
    /// Lift the freeze: [`Event::Done`].
    Lift,
    /// Every slot has been handed over.
    Finish,
}

/// How an [`Action`] ended. A copy `is_valid` unless it has to be made afresh, for example after a FLUSHALL.
#[derive(Clone, Debug)]
pub enum Event {
    Copied {
        was_needed: bool,
    },
    /// `costs` has what the round copied and what has changed since. The `diverging` slots have a large key that
    /// changes faster than it is copied.
    CaughtUp {
        costs: Costs,
        diverging: SlotSet,
        is_valid: bool,
        is_paused: bool,
    },
    Frozen(u64),
    /// The drain was given up.
    Busy,
    Synced {
        costs: Costs,
        is_valid: bool,
    },
    CopiedRest {
        diverging: SlotSet,
        is_valid: bool,
    },
    Done,
}

/// Cuts slots over, in as many batches as it takes to keep each freeze short.
pub struct CutOver {
    action: Action,
    pacer: Pacer,
    /// The groups that own the slots.
    sources: Vec<u16>,
    freeze: Option<Freeze>,
    /// How many tries in a row were given up, and when the next may begin.
    given_up: (usize, Option<Instant>),
}

struct Freeze {
    slots: SlotSet,
    /// Whether the batch cannot be made smaller, so that its clients wait for however much is left.
    is_narrowest: bool,
    /// When it was stored, and until when the work under it may go on.
    times: Option<(Instant, Instant)>,
}

impl CutOver {
    /// Slots that are not `is_divisible` are all cut over at once.
    pub fn new(slots: SlotSet, is_divisible: bool, sources: Vec<u16>) -> Self {
        let pacer = Pacer::new(slots, is_divisible);
        Self { action: Action::Copy, pacer, sources, freeze: None, given_up: (0, None) }
    }

    pub fn action(&self) -> &Action {
        &self.action
    }

    /// When the action has to be dropped for the sake of waiting clients, and the error that then ends the attempt.
    pub fn deadline(&self) -> Option<(Instant, JobError)> {
        let Freeze { slots, is_narrowest, times } = self.freeze.as_ref().filter(|it| !it.slots.is_empty())?;
        let is_limited = matches!(self.action, Action::Drain(_) | Action::Sync(_) | Action::CopyRest { .. });
        let (since, deadline) = times.filter(|_| is_limited)?;
        let seconds = (deadline - since).as_secs();
        let cause = format!("the last changes to slots {slots} were not copied within {seconds} s");
        let error = match is_narrowest {
            true => JobError::Stop(format!("{cause}: stop the writes to their large keys, then resume")),
            false => JobError::Retry(cause),
        };
        Some((deadline, error))
    }

    /// Since when clients have been waiting, if they are.
    pub fn frozen_since(&self) -> Option<Instant> {
        Some(self.freeze.as_ref().filter(|it| !it.slots.is_empty())?.times?.0)
    }

    /// Takes the end of the present action, and chooses the next.
    pub fn advance(&mut self, event: Event, now: Instant) {
        let nothing = SlotSet::default();
        self.action = match (std::mem::replace(&mut self.action, Action::Finish), event) {
            (Action::Copy, Event::Copied { was_needed: true }) => self.begin_freeze(nothing, false),
            (Action::Copy, Event::Copied { .. }) => self.catch_up(now),
            (Action::CatchUp { .. }, Event::CaughtUp { .. }) if self.is_resting(now) => Action::Copy,
            (Action::CatchUp { slots, .. }, Event::CaughtUp { costs, diverging, is_valid, is_paused }) => {
                match self.pacer.after_round(&costs, &diverging) {
                    Verdict::CatchUp => Action::Copy,
                    _ if !is_valid || is_paused => Action::Copy,
                    verdict => self.begin_freeze(slots, verdict == Verdict::ForceCutOver),
                }
            }
            (Action::Freeze(_), Event::Frozen(id)) => self.drain(id, now),
            (Action::Drain(_), Event::Busy) => {
                let (tries, _) = self.given_up;
                self.given_up = (tries + 1, Some(now + TRIES[tries].1));
                Action::Lift
            }
            (Action::Sync(_), Event::Busy) => {
                self.given_up = (0, Some(now + UNFINISHED_TRANSACTION_WAIT));
                Action::Lift
            }
            (Action::Drain(_), Event::Done) if self.freeze().slots.is_empty() => Action::Lift,
            (Action::Drain(_), Event::Done) => {
                self.given_up = (0, None);
                Action::Sync(self.freeze().slots.clone())
            }
            (Action::Sync(slots), Event::Synced { costs, is_valid }) => match self.freeze().is_narrowest {
                is_narrowest if is_valid && (is_narrowest || costs.total(&slots) <= MAX_FROZEN_COST) => {
                    Action::CopyRest { slots, is_narrowest }
                }
                _ => self.hand_over(nothing.clone(), &nothing),
            },
            (Action::CopyRest { slots, is_narrowest }, Event::CopiedRest { diverging, is_valid }) => {
                let is_complete = is_valid && (!is_narrowest || diverging.is_empty());
                self.hand_over(if is_complete { slots.without(&diverging) } else { nothing }, &diverging)
            }
            (Action::HandOver(_), Event::Done) => Action::Lift,
            (Action::Lift, Event::Done) => {
                self.freeze = None;
                if self.pacer.batch().is_empty() { Action::Finish } else { Action::Copy }
            }
            (action, event) => unreachable!("{event:?} does not end {action:?}"),
        };
    }

    fn freeze(&mut self) -> &mut Freeze {
        self.freeze.as_mut().expect("the action comes after a freeze")
    }

    fn is_resting(&self, now: Instant) -> bool {
        self.given_up.1.is_some_and(|next_try| now < next_try)
    }

    fn catch_up(&self, now: Instant) -> Action {
        let delay = if self.is_resting(now) { IDLE_ROUND_INTERVAL } else { Duration::ZERO };
        Action::CatchUp { slots: self.pacer.batch().clone(), is_narrowest: self.pacer.is_narrowest(), delay }
    }

    fn begin_freeze(&mut self, slots: SlotSet, is_narrowest: bool) -> Action {
        self.freeze = Some(Freeze { slots: slots.clone(), is_narrowest, times: None });
        Action::Freeze(slots)
    }

    fn drain(&mut self, id: u64, now: Instant) -> Action {
        let drain = Drain::of_freeze(id, self.sources.clone(), now);
        let (tries, freeze) = (self.given_up.0, self.freeze());
        let patience = TRIES.get(tries).map(|(patience, _)| *patience);
        // A later try is more patient, which must not be at the cost of the copying.
        let extra = patience.filter(|_| tries > 0).unwrap_or_default();
        freeze.times =
            Some((now, now + if freeze.is_narrowest { MAX_FREEZE } else { MAX_FROZEN_COPY + extra }));
        Action::Drain(match patience {
            Some(patience) => drain.giving_up_at(now + patience),
            None => drain,
        })
    }

    fn hand_over(&mut self, ready: SlotSet, diverging: &SlotSet) -> Action {
        self.pacer.after_cut_over(&ready, diverging);
        if ready.is_empty() { Action::Lift } else { Action::HandOver(ready) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The actions of a move of one slot, and how long it took, if the first `busy_tries` drains that may are given up.
    fn run(mut busy_tries: usize) -> (Vec<Action>, Duration) {
        let (mut machine, start) = (CutOver::new([7].into_iter().collect(), true, vec![0]), Instant::now());
        let (mut actions, mut now) = (Vec::new(), start);
        loop {
            let (costs, diverging, action) = (Costs::default(), SlotSet::default(), machine.action().clone());
            let event = match &action {
                Action::Copy => Event::Copied { was_needed: actions.is_empty() },
                Action::CatchUp { delay, .. } => {
                    now += *delay;
                    Event::CaughtUp { costs, diverging, is_valid: true, is_paused: false }
                }
                Action::Freeze(_) => Event::Frozen(1),
                Action::Drain(drain)
                    if machine.deadline().is_some()
                        && *drain != Drain::of_freeze(1, vec![0], now)
                        && busy_tries > 0 =>
                {
                    busy_tries -= 1;
                    Event::Busy
                }
                Action::Sync(_) => Event::Synced { costs, is_valid: true },
                Action::CopyRest { .. } => Event::CopiedRest { diverging, is_valid: true },
                Action::Drain(_) | Action::HandOver(_) | Action::Lift => Event::Done,
                Action::Finish => return (actions, now - start),
            };
            actions.push(action);
            machine.advance(event, now);
        }
    }

    fn freezes(actions: &[Action]) -> Vec<usize> {
        actions
            .iter()
            .filter_map(|it| if let Action::Freeze(slots) = it { Some(slots.len()) } else { None })
            .collect()
    }

    #[test]
    fn stale_proxies_are_fenced_before_any_client_waits() {
        let (actions, _) = run(0);
        assert_eq!(freezes(&actions), [0, 1]);
        assert!(matches!(actions[..], [.., Action::CopyRest { .. }, Action::HandOver(_), Action::Lift]));
    }

    #[test]
    fn a_proxy_that_never_drains_is_spared_for_half_a_minute_and_no_longer() {
        let (actions, elapsed) = run(usize::MAX);
        assert_eq!((freezes(&actions).len(), elapsed.as_secs()), (2 + TRIES.len(), 30));
    }
}
