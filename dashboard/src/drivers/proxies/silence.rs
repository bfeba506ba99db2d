//! Proxies that do not call: finding out whether they still run, and dropping them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use slotway_coordination::events::Kind;
use slotway_coordination::presence::{Presence, Timeouts};
use slotway_coordination::state::State;
use tokio::time::sleep;

use super::Proxies;
use crate::error::ApiResult;

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
/// How often the servers are asked whether a silent proxy is still connected.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
/// How long a freeze waits for a proxy before the servers are asked about it.
const FIRST_LATE_SEARCH: Duration = Duration::from_millis(20);

impl Proxies {
    /// Takes silent proxies out of the topology and, much later, forgets them. It never returns.
    pub(crate) async fn sweep(&self) {
        let searching = async {
            loop {
                sleep(SEARCH_INTERVAL).await;
                self.look_for_silent().await;
            }
        };
        tokio::join!(
            self.count_silence(),
            searching,
            self.keep_looking_for_late(),
            self.confirm_exclusions()
        );
    }

    /// Finds out which of the silent proxies have vanished, rather than been cut off from the dashboard.
    pub(crate) async fn look_for_silent(&self) {
        let Some(search) = self.presence().search_silent(&self.cluster.state()) else { return };
        let Ok(connected) = self.servers.connected_proxies().await else { return };
        self.presence.send_modify(|presence| presence.found_silent(search, &connected));
    }

    /// Forgets the proxies that have vanished, ahead of their expiry.
    pub(crate) async fn forget_vanished(&self) -> ApiResult<()> {
        self.cluster.update(|state| self.presence().forget_vanished(state)).await.map(drop)
    }

    /// Keeps freezes from waiting for proxies that have died.
    async fn keep_looking_for_late(&self) {
        let mut states = self.cluster.subscribe();
        loop {
            let state = states.borrow_and_update().clone();
            let looking = async {
                if !state.claims.is_empty() {
                    let frozen = state.claims.values().flat_map(|claim| &claim.groups).copied().collect();
                    self.search_for_dead(&frozen, FIRST_LATE_SEARCH, |_, _| Vec::new()).await;
                }
                std::future::pending().await
            };
            // A crash loop raises the epoch all the time, which must not keep the search from ending.
            let is_news =
                |now: &State| now.claims != state.claims || !now.topology.same_layout(&state.topology);
            tokio::select! {
                () = looking => {}
                _ = states.wait_for(|now| is_news(now)) => {}
            }
        }
    }

    /// Asks the servers of `groups` which proxies are connected, after `delay` and then ever less often. No freeze waits
    /// for a late proxy that is not. It returns once there are `awaited` proxies and none of them is connected.
    pub(super) async fn search_for_dead(
        &self,
        groups: &BTreeSet<u16>,
        mut delay: Duration,
        awaited: impl Fn(&State, &Presence) -> Vec<String>,
    ) {
        loop {
            sleep(delay).await;
            delay = (2 * delay).min(SEARCH_INTERVAL);
            let state = self.cluster.state();
            let late = self.presence().search_late(&state);
            let awaited = awaited(&state, &self.presence());
            if late.is_none() && awaited.is_empty() {
                continue;
            }
            let groups = Vec::from_iter(groups.iter().filter_map(|&id| state.group_by_id(id)));
            let Some(connected) = self.servers.proxies_connected_to(&groups).await else { continue };
            if let Some(late) = late {
                self.presence.send_modify(|presence| presence.found_late(late, &connected));
            }
            if !awaited.is_empty() && !awaited.iter().any(|id| connected.contains(id)) {
                return;
            }
        }
    }

    async fn count_silence(&self) {
        let mut failing = false;
        loop {
            sleep(SWEEP_INTERVAL).await;
            let (state, limits) = (self.cluster.state(), self.config.limits());
            let timeouts = Timeouts { live: limits.proxy_timeout, registered: limits.proxy_expiry };
            self.presence.send_modify(|presence| presence.pass(SWEEP_INTERVAL, &state, timeouts));
            self.observers().forget_silent(&state, timeouts.live, Instant::now());
            let outcome = self.drop_silent(&state, timeouts).await;
            if let (Err(error), false) = (&outcome, failing) {
                tracing::warn!(%error, "cannot record that a proxy is silent");
            }
            failing = outcome.is_err();
        }
    }

    async fn drop_silent(&self, state: &State, timeouts: Timeouts) -> ApiResult<()> {
        let (search, mut expired) = (self.presence().search_expired(state, timeouts), None);
        if let Some(search) = search {
            let connected = self.servers.connected_proxies().await.ok();
            self.presence
                .send_modify(|it| expired = Some(it.found_expired(search, connected.as_ref(), timeouts)));
        } else if !self.presence().has_silent(state, timeouts) {
            return Ok(());
        }
        let mut silent = Vec::new();
        self.cluster
            .update(|state| silent = self.presence().drop_silent(state, expired.as_ref(), timeouts))
            .await?;
        silent.iter().for_each(|proxy| self.record_presence(Kind::ProxyGone, proxy, "is silent"));
        Ok(())
    }
}
