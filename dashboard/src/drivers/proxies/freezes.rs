//! Freezing slots, fencing the proxies that miss it, and letting those back in.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use slotway_coordination::Refusal;
use slotway_coordination::drain::{Drain, Step};
use slotway_coordination::events::Kind;
use slotway_coordination::state::State;
use slotway_topology::Proxy;
use tokio::time::timeout_at;

use super::Proxies;
use crate::error::{ApiError, ApiResult};

/// Limits the wait for another freeze on the same groups.
const TURN_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) enum Drained {
    /// Each proxy has either acknowledged or been fenced.
    Quiet,
    /// The proxy at this address has requests in flight, and was spared.
    Busy(String),
}

impl Proxies {
    /// Commits `freeze` until it gives a freeze's id. It gives `None` while it is another freeze's turn.
    pub(crate) async fn freeze(
        &self,
        freeze: impl Fn(&mut State) -> Result<Option<u64>, Refusal>,
    ) -> ApiResult<u64> {
        let (mut states, deadline) = (self.cluster.subscribe(), Instant::now() + TURN_TIMEOUT);
        loop {
            let mut placed = None;
            self.cluster.commit(|state| Ok(freeze(state).map(|id| placed = id)?)).await?;
            if let Some(id) = placed {
                return Ok(id);
            }
            if timeout_at(deadline.into(), states.changed()).await.is_err() {
                return Err(ApiError::Conflict("another cut-over or failover is using the group".into()));
            }
        }
    }

    /// Follows a drain to its end. It fails if a proxy had to be fenced and a primary did not confirm that.
    pub(crate) async fn drain(&self, drain: &Drain) -> ApiResult<Drained> {
        let mut presence = self.presence.subscribe();
        loop {
            let step = drain.step(&self.cluster.state(), &presence.borrow_and_update(), Instant::now());
            match step {
                Step::Wait(until) => drop(timeout_at(until.into(), presence.changed()).await),
                Step::Fence => return self.fence(drain).await.map(|()| Drained::Quiet),
                Step::Done => return Ok(Drained::Quiet),
                Step::GiveUp(address) => return Ok(Drained::Busy(address)),
            }
        }
    }

    /// The monitors take the users off the servers, once the fence is stored.
    async fn fence(&self, drain: &Drain) -> ApiResult<()> {
        let (before, mut fenced) = (self.cluster.state(), Vec::new());
        let stored = self.cluster.update(|state| fenced = drain.fence(state, &self.presence()));
        let state = stored.await?;
        for id in fenced.iter().filter(|id| !before.fences.contains_key(*id)) {
            let why = if self.presence().is_disconnected(id) {
                ", and has no connection to the servers"
            } else {
                ""
            };
            let text = format!("it has not acknowledged epoch {}{why}", drain.epoch());
            self.record(Kind::Fenced, &state.registrations[id].proxy, text);
        }
        let confirmations =
            drain.groups().iter().filter_map(|&id| state.group_by_id(id)).map(async |group| {
                let seen = self.servers.fresh_observation(&group.primary).await;
                let seen = seen.probe_result.as_deref().zip(seen.admitted.as_deref());
                drain.confirm((&state, &self.presence()), &fenced, group, seen)
            });
        Ok(try_join_all(Vec::from_iter(confirmations)).await.map(drop)?)
    }

    /// Ends a proxy's fence on the groups where it has caught up.
    pub(super) async fn readmit(&self, proxy: &Proxy) -> ApiResult<()> {
        let id = &proxy.id;
        if self.cluster.state().caught_up_groups(id, self.presence().progress(id)).is_empty() {
            return Ok(());
        }
        let mut groups = Vec::new();
        let stored = self.cluster.update(|state| groups = state.readmit(id, self.presence().progress(id)));
        if !stored.await?.fences.contains_key(id) && !groups.is_empty() {
            self.record(Kind::Readmitted, proxy, "it has caught up".into());
        }
        self.servers.probe_all_now();
        Ok(())
    }
}
