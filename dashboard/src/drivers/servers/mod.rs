//! The data servers: one task for each probes it and keeps it in line with the stored state.

pub(crate) mod abilities;
pub(crate) mod functions;
pub(crate) mod keys;
pub(crate) mod past_jobs;
pub(crate) mod transfers;
pub(crate) mod users;

mod monitor;
mod observation;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures_util::future::join_all;
use slotway_coordination::failover::{ProbeResult, ProbeResults, without_twins};
use slotway_coordination::pace::{CLOSE_INTERVAL, steady_interval};
use slotway_link::{Address, CallError, Dialer};
use slotway_protocol::Value;
use slotway_topology::{Group, access};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;

pub(crate) use monitor::monitor_only;
pub(crate) use observation::{Contact, Observation, Quarantined, Refusal};
pub(crate) use users::{admitted_proxies, remove_users, save_without_users};

use super::permit::{self, Guarded, Permit};
use crate::config::LiveConfig;
use crate::error::{ApiError, ApiResult};
use crate::state::cluster::Cluster;
use crate::state::events::Events;
use crate::state::freshness;
use crate::state::scripts::Scripts;
use crate::util::lock;

/// Limits dialling and each call. A frozen server holds anything up for at most this long, once.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// Limits the wait for a server that answers, but slowly.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a new leader waits for the first word from each server. One that is slower is still examined before
/// anything is done to it.
const FIRST_PROBE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a primary's monitor is given to write a stamp that has just changed.
const STAMP_TIMEOUT: Duration = Duration::from_secs(2);
/// Limits a question that is asked while clients wait.
const PROMPT_ANSWER: Duration = Duration::from_millis(200);
/// About how many passes the monitors of idle servers make on each tick. So those of a small cluster never rest.
const IDLE_PASSES_PER_TICK: usize = 20;
/// Followed by the cluster's id, this names the dashboard's connections in CLIENT LIST.
pub(crate) const CONNECTION_NAME_PREFIX: &str = "slotway-dashboard-";

/// The servers being monitored, and the way to connect to any server.
pub(crate) struct Servers {
    pub cluster: Arc<Cluster>,
    pub events: Arc<Events>,
    pub config: LiveConfig,
    /// The scripts that every server is given.
    pub scripts: Scripts,
    pub dialer: Dialer,
    /// By group id.
    news_signals: Mutex<HashMap<u16, Arc<Notify>>>,
    /// The groups whose monitors may rest, by id, each with the time between two passes.
    rests: Mutex<HashMap<u16, Duration>>,
    monitors: Mutex<HashMap<String, MonitorHandle>>,
    /// The primaries that are being prepared for groups which are not stored yet, each with its group's id.
    joining: Mutex<HashMap<String, u16>>,
    /// Raised to ask every monitor for a pass at once.
    round: watch::Sender<u64>,
    /// Raised to make every monitor forget what it has done to its server, and do it again.
    pub repairs: AtomicU64,
    pub transits_returned: AtomicU64,
}

struct MonitorHandle {
    observation: watch::Receiver<Observation>,
    /// Asks this monitor alone for a pass.
    probe_now: Arc<Notify>,
    task: JoinHandle<()>,
}

impl Drop for MonitorHandle {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Servers {
    pub(crate) fn new(
        cluster: Arc<Cluster>,
        events: Arc<Events>,
        config: LiveConfig,
        scripts: Scripts,
        dialer: Dialer,
    ) -> Self {
        let (news_signals, rests, monitors, joining, round, repairs, transits_returned) = Default::default();
        Self {
            cluster,
            events,
            config,
            scripts,
            dialer,
            news_signals,
            rests,
            monitors,
            joining,
            round,
            repairs,
            transits_returned,
        }
    }

    /// A new connection, authenticated and named, to whatever is at the address. No earlier leader has one there
    /// any more. For a server of the cluster, [`Self::connect`] also makes sure that it is the right one.
    pub(crate) async fn dial(&self, address: &str) -> Result<Guarded, CallError> {
        let address: Address = address.parse().map_err(io::Error::other)?;
        let credentials = self.config.now().credentials();
        let mut connection = self.dialer.connect(&address, credentials.as_ref(), CALL_TIMEOUT).await?;
        self.cluster.term.claim(&mut connection, &self.connection_name()).await?;
        Ok(Guarded::new(connection))
    }

    /// A new connection to one of the cluster's servers. It fails if another's data is at that address now, or if the
    /// store is behind.
    pub(crate) async fn connect(&self, address: &str) -> Result<Guarded, CallError> {
        let mut connection = self.dial(address).await?;
        let (_, seen) = connection.examine().await?;
        permit::require_member(&self.cluster, address, &seen).await?;
        Ok(connection)
    }

    /// The right to change the keys of the group's working primary, which must be at the other end.
    pub(crate) async fn permit<'a>(
        &self,
        connection: &'a mut Guarded,
        group: &Group,
    ) -> Result<Permit<'a>, CallError> {
        Permit::as_primary(&self.cluster, connection, group, self.await_stamp(group, STAMP_TIMEOUT)).await
    }

    fn connection_name(&self) -> String {
        format!("{CONNECTION_NAME_PREFIX}{}", self.cluster.state().topology.cluster_id)
    }

    /// What was last seen of a server.
    pub(crate) fn observation(&self, address: &str) -> Observation {
        self.monitors()
            .get(address)
            .map_or_else(Observation::new, |monitor| monitor.observation.borrow().clone())
    }

    /// What the latest probe of a server showed, if it was answered.
    pub(crate) fn probe_result(&self, address: &str) -> Option<Arc<ProbeResult>> {
        self.monitors().get(address)?.observation.borrow().probe_result.clone()
    }

    /// What the monitors last saw of the group's servers.
    pub(crate) fn probe_results(&self, group: &Group) -> ProbeResults {
        let answering = group.servers().filter_map(|it| Some((it.clone(), self.probe_result(it)?)));
        without_twins(group, answering.collect())
    }

    pub(crate) fn quarantined(&self, address: &str) -> Option<Quarantined> {
        self.monitors().get(address)?.observation.borrow().quarantined.clone()
    }

    /// Says which groups are about to be stored, in place of any earlier ones.
    pub(crate) fn expect(&self, groups: &[Group]) {
        *lock(&self.joining) = groups.iter().map(|group| (group.primary.clone(), group.id)).collect();
    }

    fn joining(&self, address: &str) -> Option<u16> {
        lock(&self.joining).get(address).copied()
    }

    /// Waits until what is seen of a server meets `condition`, and returns false if it is not monitored.
    pub(crate) async fn wait_for(&self, address: &str, condition: impl FnMut(&Observation) -> bool) -> bool {
        let receiver = self.monitors().get(address).map(|monitor| monitor.observation.clone());
        let Some(mut receiver) = receiver else { return false };
        receiver.wait_for(condition).await.is_ok()
    }

    /// Waits until the group's primary has the stamp that is stored for it now, or a later one. Returns whether that
    /// came within `max_wait`.
    pub(crate) async fn await_stamp(&self, group: &Group, max_wait: Duration) -> bool {
        let state = self.cluster.state();
        let is_stamped = |observation: &Observation| {
            let stamp = observation.probe_result.as_ref().and_then(|seen| seen.stamp.stamp());
            stamp.is_some_and(|stamp| state.is_caught_up(group, stamp))
        };
        if !is_stamped(&self.observation(&group.primary)) {
            self.probe_now(group);
        }
        timeout(max_wait, self.wait_for(&group.primary, is_stamped)).await == Ok(true)
    }

    /// Waits a moment for the first word from each server, if the term has only just begun.
    pub(crate) async fn first_probes(&self) {
        let addresses: Vec<_> = self.monitors().keys().cloned().collect();
        let probes = addresses.iter().map(|it| self.wait_for(it, |seen| seen.contact != Contact::Unknown));
        let _ = timeout(FIRST_PROBE_TIMEOUT, join_all(probes)).await;
    }

    /// Gives servers and proxies a moment to show that the store is old, and then lets the term's work begin.
    pub(crate) async fn check_store(&self) {
        let (freshness, state) = (&self.cluster.freshness, self.cluster.state());
        self.first_probes().await;
        let mut admitted = state.topology.servers().flat_map(|address| self.observation(address).admitted);
        // Taking its users away would stop a proxy that registered after the backup was made.
        if admitted.any(|ids| ids.iter().any(|id| !state.registrations.contains_key(id))) {
            let _ = timeout(freshness::PROXY_CALL_TIMEOUT, freshness.fallen_behind()).await;
        }
        freshness.end_checking();
        self.probe_all_now();
    }

    /// Notified when there is news of the group, such as the end of a pass by one of its monitors.
    pub(crate) fn news_signal(&self, group: u16) -> Arc<Notify> {
        lock(&self.news_signals).entry(group).or_default().clone()
    }

    /// Lets the monitors of a calm group rest while their servers are idle, or with `None` stops that. Returns the time
    /// between two of their passes then, which is zero if they do not rest.
    pub(crate) fn allow_rest(&self, group: u16, down_after: Option<Duration>) -> Duration {
        let share = CLOSE_INTERVAL * (self.monitors().len() / IDLE_PASSES_PER_TICK) as u32;
        let rest = down_after.map(|it| steady_interval(it).min(share)).filter(|rest| *rest > CLOSE_INTERVAL);
        match rest {
            Some(rest) => lock(&self.rests).insert(group, rest),
            None => lock(&self.rests).remove(&group),
        };
        rest.unwrap_or_default()
    }

    fn rest(&self, group: u16) -> Option<Duration> {
        lock(&self.rests).get(&group).copied()
    }

    /// Asks the monitors of one group for a pass at once.
    pub(crate) fn probe_now(&self, group: &Group) {
        let monitors = self.monitors();
        group
            .servers()
            .filter_map(|address| monitors.get(address))
            .for_each(|monitor| monitor.probe_now.notify_one());
    }

    /// Asks every monitor for a pass at once, and returns the round that those passes will report.
    pub(crate) fn probe_all_now(&self) -> u64 {
        let mut round = 0;
        self.round.send_modify(|current| {
            *current += 1;
            round = *current;
        });
        round
    }

    /// What a pass that began after this call saw of a server. It is blank if there was no such pass in time.
    pub(crate) async fn fresh_observation(&self, address: &str) -> Observation {
        let round = self.probe_all_now();
        let receiver = self.monitors().get(address).map(|monitor| monitor.observation.clone());
        let Some(mut receiver) = receiver else { return Observation::new() };
        match timeout(SETTLE_TIMEOUT, receiver.wait_for(|seen| seen.round >= round)).await {
            Ok(Ok(seen)) => seen.clone(),
            _ => Observation::new(),
        }
    }

    /// Waits until each server has been probed and reconciled by a pass that began after this call. Servers
    /// that are known to be silent are not waited for; their monitors catch up when they return.
    pub(crate) async fn settle(&self) {
        let round = self.probe_all_now();
        let observations: Vec<_> =
            self.monitors().values().map(|monitor| monitor.observation.clone()).collect();
        let passes = observations.into_iter().map(|mut observation| async move {
            let done = |seen: &Observation| seen.round >= round || matches!(seen.contact, Contact::Silent(_));
            // An error means that the server is no longer monitored, which ends the wait as well.
            let _ = observation.wait_for(done).await;
        });
        let _ = timeout(SETTLE_TIMEOUT, join_all(passes)).await;
    }

    /// The ids of the proxies that have a connection to a server. It fails unless every primary can be asked,
    /// since the dashboard may be the one that is cut off.
    pub(crate) async fn connected_proxies(&self) -> ApiResult<BTreeSet<String>> {
        let state = self.cluster.state();
        let answers =
            join_all(state.topology.groups.iter().map(|it| self.proxies_on(it, SETTLE_TIMEOUT))).await;
        Ok(answers.into_iter().collect::<ApiResult<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// The ids of the proxies that have a connection to those of `groups` that answer at once, if any does.
    pub(crate) async fn proxies_connected_to(&self, groups: &[&Group]) -> Option<BTreeSet<String>> {
        let answers = join_all(groups.iter().map(|group| self.proxies_on(group, PROMPT_ANSWER))).await;
        answers.into_iter().flatten().reduce(|all, ids| &all | &ids)
    }

    /// It fails unless the primary answers.
    async fn proxies_on(&self, group: &Group, max_wait: Duration) -> ApiResult<BTreeSet<String>> {
        let ask = async |address: &String| {
            let listing = async { client_list(&mut self.connect(address).await?).await };
            tokio::time::timeout(max_wait, listing).await.map_err(io::Error::from)?
        };
        let mut lists = join_all(Vec::from_iter(group.servers().map(ask))).await.into_iter();
        let primary = lists.next().expect("the primary").map_err(ApiError::from_server(&group.primary))?;
        let lists = Vec::from_iter(lists.flatten().chain([primary]));
        let users = lists.iter().flat_map(|list| list.lines()).filter_map(|it| client_field(it, "user="));
        Ok(users.filter_map(access::proxy_of_user).map(str::to_owned).collect())
    }

    /// Whether the dashboard of another cluster is at work on the server. The connection of one whose machine has
    /// died stays listed for minutes, but is idle.
    pub(crate) async fn has_other_dashboard(&self, connection: &mut Guarded) -> Result<bool, CallError> {
        let (clients, own) = (client_list(connection).await?, self.connection_name());
        Ok(clients.lines().any(|client| {
            let is_other = |name: &str| name.starts_with(CONNECTION_NAME_PREFIX) && !name.starts_with(&own);
            let idle_seconds = client_field(client, "idle=").and_then(|it| it.parse().ok()).unwrap_or(0);
            client_field(client, "name=").is_some_and(is_other) && idle_seconds <= CALL_TIMEOUT.as_secs()
        }))
    }

    fn monitors(&self) -> MutexGuard<'_, HashMap<String, MonitorHandle>> {
        lock(&self.monitors)
    }
}

async fn client_list(connection: &mut Guarded) -> Result<String, CallError> {
    let reply = connection.call(&["CLIENT", "LIST"]).await?;
    Ok(String::from_utf8_lossy(reply.as_bytes().unwrap_or_default()).into_owned())
}

/// One field of a line of CLIENT LIST. `label` ends in `=`.
fn client_field<'a>(line: &'a str, label: &str) -> Option<&'a str> {
    line.split(' ').find_map(|field| field.strip_prefix(label))
}

/// The strings in an array reply.
fn strings(reply: &Value) -> impl Iterator<Item = &[u8]> {
    reply.as_array().unwrap_or_default().iter().filter_map(Value::as_bytes)
}
