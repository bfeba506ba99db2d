//! Wakes a queue's dealer, from any thread.

use std::sync::atomic::{AtomicU8, Ordering};

use tokio::sync::Notify;

/// Why a queue's dealer is woken.
#[derive(Clone, Copy)]
pub(super) enum Signal {
    /// The server has reported a change.
    Changed = 1,
    /// Look at the key now.
    Look = 2,
    /// Look at it soon, for a newcomer.
    LookSoon = 4,
    /// Look at it if its server or the socket to that is no longer the same.
    Doubt = 8,
    /// The queue has been forgotten.
    Closed = 16,
}

#[derive(Clone, Copy)]
pub(super) struct Signals(u8);

impl Signals {
    pub fn has(self, signal: Signal) -> bool {
        self.0 & signal as u8 != 0
    }
}

#[derive(Default)]
pub(super) struct Bell {
    signals: AtomicU8,
    rung: Notify,
}

impl Bell {
    /// Takes none of the queues' locks, so it may be called under any.
    pub fn ring(&self, signal: Signal) {
        if self.signals.fetch_or(signal as u8, Ordering::AcqRel) == 0 {
            self.rung.notify_one();
        }
    }

    pub fn take(&self) -> Signals {
        Signals(self.signals.swap(0, Ordering::AcqRel))
    }

    /// Waits until there are signals to take.
    pub async fn rung(&self) {
        while self.signals.load(Ordering::Acquire) == 0 {
            self.rung.notified().await;
        }
    }
}
