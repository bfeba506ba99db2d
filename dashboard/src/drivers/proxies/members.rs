//! Lets proxies join those that lock slots for each other, and excludes the members that stop answering.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use slotway_coordination::events::Kind;
use slotway_coordination::state::State;
use slotway_link::Backoff;
use slotway_topology::api::MemberReport;
use tokio::time::sleep;

use super::Proxies;
use crate::error::ApiResult;

/// The pauses between looks at a primary that still has an excluded proxy's users, or does not answer.
const RETRY: Backoff = Backoff::new(Duration::from_millis(20), Duration::from_secs(1));
const STORE_RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// So many groups' confirmations are stored together, if they are there.
const MAX_CONFIRMATIONS: usize = 4096;

impl Proxies {
    pub(super) async fn review_members(&self, proxy_id: &str, report: &MemberReport) -> ApiResult<()> {
        if self.cluster.state().may_join(proxy_id, report.is_listening) {
            self.cluster.update(|state| state.join(proxy_id, report.is_listening)).await?;
        }
        if self.cluster.state().accused(proxy_id, report).is_empty() {
            return Ok(());
        }
        let mut excluded = Vec::new();
        let exclude = |state: &mut State| {
            excluded = state.accused(proxy_id, report);
            excluded.iter().for_each(|id| state.exclude(id));
        };
        let state = self.cluster.update(exclude).await?;
        for registration in excluded.iter().filter_map(|id| state.registrations.get(id)) {
            self.record(
                Kind::Fenced,
                &registration.proxy,
                "it has stopped answering the other proxies, or cannot finish a transaction".into(),
            );
        }
        Ok(())
    }

    /// Stores each group on which an excluded proxy can no longer write. It never returns.
    pub(super) async fn confirm_exclusions(&self) {
        let pairs = |state: &State| {
            let unfenced = state.membership.unfenced.iter();
            Vec::from_iter(unfenced.flat_map(|(id, groups)| groups.iter().map(|&group| (id.clone(), group))))
        };
        let mut states = self.cluster.subscribe();
        loop {
            let _ = states.wait_for(|state| !state.membership.unfenced.is_empty()).await;
            let awaited = pairs(&self.cluster.state());
            let waits = awaited.iter().map(|(id, group)| self.until_fenced(id, *group));
            let confirming = async {
                let mut fenced = FuturesUnordered::from_iter(waits).ready_chunks(MAX_CONFIRMATIONS);
                while let Some(confirmed) = fenced.next().await {
                    let confirm = |state: &mut State| {
                        confirmed.iter().for_each(|&(id, group)| state.confirm_exclusion(id, group));
                    };
                    if self.cluster.update(confirm).await.is_err() {
                        return sleep(STORE_RETRY_INTERVAL).await;
                    }
                }
            };
            // A group that hangs must not delay the next exclusion on the others.
            let mut earlier = awaited.clone();
            let has_more = |state: &Arc<State>| {
                let now = pairs(state);
                let has_more = now.iter().any(|pair| earlier.binary_search(pair).is_err());
                earlier = now;
                has_more
            };
            tokio::select! {
                () = confirming => {}
                _ = states.wait_for(has_more) => {}
            }
        }
    }

    async fn until_fenced<'a>(&self, proxy_id: &'a str, group: u16) -> (&'a str, u16) {
        let mut backoff = RETRY;
        loop {
            let state = self.cluster.state();
            let Some(primary) = state.group_by_id(group).map(|it| &it.primary) else {
                return (proxy_id, group);
            };
            let seen = self.servers.fresh_observation(primary).await;
            // The address may lead the dashboard to another server than the one that the proxy writes to.
            let record = state.record(group);
            let is_primary =
                seen.probe_result.is_some_and(|it| record.run_id.is_empty() || record.clears(&it));
            if is_primary && seen.admitted.is_some_and(|ids| ids.iter().all(|id| id != proxy_id)) {
                return (proxy_id, group);
            }
            backoff.wait().await;
        }
    }
}
