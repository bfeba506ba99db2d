//! When a monitor makes its next pass.
//!
//! That is on every tick, ten times a second. But in a large cluster the monitor of an idle server in a calm group rests
//! for some ticks. It is back at work on the next tick if anything is stored, its group is no longer calm, or its
//! connection closes, as it does when the server ends. Whoever needs a pass at once asks for one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use slotway_coordination::failover::ProbeResult;
use slotway_coordination::pace::CLOSE_INTERVAL;
use slotway_coordination::state::State;
use slotway_link::Beat;
use tokio::time::Instant;

use crate::drivers::permit::Guarded;
use crate::drivers::servers::Servers;

/// What a restarted server is compared with must be recent, so one whose data keeps changing is never idle.
const IDLE_AFTER: Duration = Duration::from_millis(500);

pub(super) struct Rest {
    beat: Beat,
    /// What the latest pass saw, if it found nothing wrong.
    seen: Option<Arc<ProbeResult>>,
    changed_at: Instant,
}

impl Rest {
    pub(super) fn new(address: &str) -> Self {
        Self { beat: Beat::new(address), seen: None, changed_at: Instant::now() }
    }

    /// Takes what a pass has seen, if it found nothing wrong.
    pub(super) fn note(&mut self, seen: Option<Arc<ProbeResult>>) {
        if !self.seen.as_ref().zip(seen.as_ref()).is_some_and(|(before, now)| is_unchanged(before, now)) {
            self.changed_at = Instant::now();
        }
        self.seen = seen;
    }

    /// Waits until the next pass is due. The last began with `state`, and has left the `connection`.
    pub(super) async fn wait(
        &self,
        servers: &Servers,
        (state, group): (&Arc<State>, Option<u16>),
        mut connection: Option<&mut Guarded>,
    ) {
        let began = Instant::now();
        let is_idle = began - self.changed_at >= IDLE_AFTER;
        loop {
            self.beat.wait(CLOSE_INTERVAL).await;
            let rest = group.filter(|_| is_idle).and_then(|group| servers.rest(group));
            let rests_on = rest.is_some_and(|rest| Instant::now() < self.beat.after(began, rest))
                && Arc::ptr_eq(state, &servers.cluster.state())
                && connection.as_mut().is_some_and(|it| it.closed().now_or_never().is_none());
            if !rests_on {
                return;
            }
        }
    }
}

fn is_unchanged(before: &ProbeResult, now: &ProbeResult) -> bool {
    let counts = |seen: &ProbeResult| (seen.offset, seen.keys, seen.lasting_keys, seen.libraries);
    counts(before) == counts(now) && before.run_id == now.run_id && before.role == now.role
}
