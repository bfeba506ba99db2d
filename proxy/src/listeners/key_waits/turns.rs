//! Keeps a proxy that is slower than the others, or further from the server, from losing every race for a key.
//!
//! One that has lost twice in a row says so. Those that have lost less often then leave the next element to it, and
//! wait until it says that it is done. Nothing depends on these messages but fairness: a proxy that dies in its turn
//! delays one element for the time that it asked for.

use std::cell::Cell;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

/// A proxy asks after 2, 4 and 8 losses, and then after each so many, since every proxy hears every request.
const ASK_EVERY_LOSSES: u32 = 16;
/// What a turn takes besides its round trips.
const MARGIN: Duration = Duration::from_millis(10);
const MAX_TURN: Duration = Duration::from_secs(1);

/// A request for a turn. With no losses, it ends one.
#[derive(Clone, Copy, Default)]
pub(super) struct Ask {
    pub losses: u32,
    pub length: Duration,
}

/// One queue's standing among the proxies.
#[derive(Default)]
pub(super) struct Turns {
    /// The races lost since the last was won.
    losses: Cell<u32>,
    has_asked: Cell<bool>,
    /// The length of the turn that another proxy is to have.
    owed: Cell<Option<Duration>>,
    ended: Notify,
}

impl Turns {
    pub fn won(&self) {
        self.losses.set(0);
    }

    pub fn is_behind(&self) -> bool {
        self.losses.get() > 0
    }

    /// Gives what to ask of the others, if anything. The longer that has been in vain, the longer the turn.
    pub fn lost(&self, round_trip: Duration) -> Option<Ask> {
        let losses = self.losses.get().saturating_add(1);
        self.losses.set(losses);
        if losses < 2 || !(losses.is_power_of_two() || losses.is_multiple_of(ASK_EVERY_LOSSES)) {
            return None;
        }
        self.has_asked.set(true);
        self.owed.set(None);
        Some(Ask { losses, length: (round_trip * 2 + MARGIN).saturating_mul(losses).min(MAX_TURN) })
    }

    /// Gives what to tell the others, if they may be waiting.
    pub fn end(&self) -> Option<Ask> {
        self.has_asked.take().then(Ask::default)
    }

    /// Takes note of another proxy's request.
    pub fn hear(&self, ask: Ask) {
        if ask.losses == 0 {
            self.owed.set(None);
            self.ended.notify_waiters();
        } else if ask.losses > self.losses.get() {
            self.owed.set(Some(ask.length.min(MAX_TURN)));
        }
    }

    /// Waits out the turn that is owed, if one is.
    pub async fn give_way(&self) {
        if let Some(length) = self.owed.take() {
            let _ = Box::pin(timeout(length, self.ended.notified())).await;
        }
    }
}
