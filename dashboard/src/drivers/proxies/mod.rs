//! The proxies: their calls, and the waits for what they acknowledge.
//!
//! `slotway_coordination::presence` and `drain` make the decisions. This gives them the calls and the time.

pub(crate) mod sentinel_proxy;
pub(crate) mod traffic;

mod calls;
mod flow;
mod freezes;
mod members;
mod questions;
mod silence;
mod sync;
mod updates;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use slotway_coordination::events::Kind;
use slotway_coordination::presence::{Need, Observers, Presence};
use slotway_coordination::state::State;
use slotway_topology::Proxy;
use slotway_topology::api::Subject;
use tokio::sync::watch;
use tokio::time::timeout;

pub(crate) use freezes::Drained;
pub(crate) use sync::{sync, withdraw};
pub(crate) use traffic::Failing;

use super::servers::Servers;
use crate::config::LiveConfig;
use crate::state::cluster::Cluster;
use crate::state::events::Events;
use crate::util::lock;
use calls::LatestCalls;
use questions::Questions;
use updates::Updates;

/// How long a client's command waits for a proxy before the servers are asked about it.
const FIRST_DEAD_PROXY_SEARCH: Duration = Duration::from_millis(250);

/// What this term has heard from the proxies.
pub(crate) struct Proxies {
    pub cluster: Arc<Cluster>,
    pub events: Arc<Events>,
    pub config: LiveConfig,
    pub servers: Arc<Servers>,
    pub calls: LatestCalls,
    pub updates: Updates,
    pub questions: Questions,
    /// The ids of the groups whose primaries are slow to answer the leader's probes.
    pub doubted_groups: watch::Sender<BTreeSet<u16>>,
    /// The load that they have reported.
    pub traffic: Mutex<traffic::History>,
    /// Every sweep touches it too, which is how a wait notices that a proxy has left.
    presence: watch::Sender<Presence>,
    observers: Mutex<Observers>,
}

impl Proxies {
    pub(crate) fn new(servers: Arc<Servers>, events: Arc<Events>) -> Self {
        let (cluster, config) = (servers.cluster.clone(), servers.config.clone());
        let observers = Mutex::new(Observers::new(&cluster.state(), Instant::now()));
        let (calls, updates, questions, doubted_groups, traffic, presence) = Default::default();
        Self {
            cluster,
            events,
            config,
            servers,
            calls,
            updates,
            questions,
            doubted_groups,
            traffic,
            presence,
            observers,
        }
    }

    /// No proxy's call is taken while this is held.
    pub(crate) fn presence(&self) -> watch::Ref<'_, Presence> {
        self.presence.borrow()
    }

    pub(crate) fn observers(&self) -> MutexGuard<'_, Observers> {
        lock(&self.observers)
    }

    /// Waits until `condition` holds, for at most `max_wait`.
    pub(crate) async fn wait_until(&self, max_wait: Duration, condition: impl Fn(&State, &Presence) -> bool) {
        let mut presence = self.presence.subscribe();
        let _ =
            timeout(max_wait, presence.wait_for(|presence| condition(&self.cluster.state(), presence))).await;
    }

    /// Waits until every live proxy meets `need`, and returns those that did not when `max_wait` ran out.
    pub(crate) async fn acknowledged(&self, need: &Need, max_wait: Duration) -> Vec<Proxy> {
        // One that registers later starts with the change. In a crash loop there would always be another to wait for.
        let before = self.cluster.state();
        let behind = |state: &State, presence: &Presence| {
            Vec::from_iter(
                presence
                    .behind(state, need)
                    .filter(|proxy| before.registrations.contains_key(&proxy.id))
                    .cloned(),
            )
        };
        self.wait_until(max_wait, |state, presence| behind(state, presence).is_empty()).await;
        behind(&self.cluster.state(), &self.presence())
    }

    /// Waits for acknowledgements of a change that stands whether or not every proxy gives one. The wait outlasts a
    /// dead proxy, which stops being live.
    pub(crate) async fn announce(&self, need: Need) {
        for proxy in self.acknowledged(&need, 2 * self.config.limits().proxy_timeout).await {
            tracing::warn!(proxy = %proxy.id, address = %proxy.address, epoch = need.since(), "proxy has not acknowledged");
        }
    }

    /// [`Self::announce`] for a client's command, which a proxy that has just died must not keep waiting. Beside a crash
    /// loop there is always one. It has no connection to any server, so it serves nobody by the old rules either.
    pub(crate) async fn announce_to_running(&self, epoch: u64) {
        let (need, before) = (Need::epoch(epoch), self.cluster.state());
        let groups = BTreeSet::from_iter(before.topology.groups.iter().map(|group| group.id));
        let awaited = |state: &State, presence: &Presence| {
            let behind = presence.behind(state, &need).map(|proxy| proxy.id.clone());
            behind.filter(|id| before.registrations.contains_key(id)).collect()
        };
        tokio::select! {
            () = self.announce(need.clone()) => {}
            () = self.search_for_dead(&groups, FIRST_DEAD_PROXY_SEARCH, awaited) => {}
        }
    }

    fn record(&self, kind: Kind, proxy: &Proxy, text: String) {
        self.events.record(kind, Subject::Proxy { address: proxy.address.clone() }, text);
    }

    fn record_presence(&self, kind: Kind, proxy: &Proxy, what: &str) {
        self.record(kind, proxy, format!("proxy {} {what}", proxy.id));
    }
}
