//! The task that probes one server and, on the same connection, reconciles it.
//!
//! Sharing the connection matters: it cannot outlive the server's process, so whatever is done through it is
//! done to the very process that was just examined.

mod key_sample;
mod reconcile;
mod refusals;
mod rest;
mod settings;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_coordination::failover::{Ownership, ProbeResult, Quarantine, Role};
use slotway_coordination::stamp::Reading;
use slotway_coordination::state::State;
use slotway_link::{CallError, Info};
use slotway_topology::Group;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::monitor::reconcile::Reconciler;
use super::monitor::rest::Rest;
use super::observation::{Findings, Quarantined};
use super::{Contact, MonitorHandle, Observation, Servers, strings, transfers};
use crate::drivers::permit;

/// How often data without a stamp is compared with its group's again.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// How long a connection to a server in quarantine is kept. A stale name may have led to it, and only a new
/// connection finds out that the name has been put right.
const QUARANTINED_CONNECTION_AGE: Duration = Duration::from_secs(1);

struct Monitor<'a> {
    servers: &'a Servers,
    address: &'a str,
    publisher: &'a watch::Sender<Observation>,
    /// The id of the group that last listed the address.
    group_id: Option<u16>,
    reconciler: Option<Reconciler>,
    dialled_at: Instant,
    /// The server's run id, and its id for the latest connection.
    last_connection: Option<(String, i64)>,
    repairs: u64,
    /// Outlives connections, so that a server that was unreachable during a SCRIPT FLUSH still gets it.
    script_generation: u64,
    /// Whether the server lacked a command on the last connection. The next one then tries them again.
    was_unable: bool,
    was_quarantined: bool,
    run: RunFacts,
}

/// What is remembered of one run of the server, to save asking again.
#[derive(Default)]
struct RunFacts {
    /// Whether its keys were like the group's, and when they were compared.
    last_sample: Option<(bool, Instant)>,
    /// The time of its last save when it was first seen with a stamp, and whether another was under way.
    save_before_stamp: Option<(Option<u64>, bool)>,
    has_save_rules: Option<bool>,
}

/// Runs until it is cancelled, which is safe at any point: the next monitor starts from what it finds.
async fn run(servers: &Servers, address: &str, publisher: &watch::Sender<Observation>, probe_now: &Notify) {
    let script_generation = servers.scripts.library().generation;
    let mut monitor = Monitor {
        servers,
        address,
        publisher,
        group_id: None,
        reconciler: None,
        dialled_at: Instant::now(),
        last_connection: None,
        repairs: 0,
        script_generation,
        was_unable: false,
        was_quarantined: false,
        run: RunFacts::default(),
    };
    let (mut rounds, mut rest) = (servers.round.subscribe(), Rest::new(address));
    loop {
        // Read before the state is, so that a pass which claims a round has seen what led to that round.
        let round = *rounds.borrow_and_update();
        // A pass that only looks must not pass for one that has done the round's work.
        let round = if servers.cluster.freshness.is_checking() { 0 } else { round };
        let state = servers.cluster.state();
        monitor.group_id = monitor.group(&state).map(|group| group.id);
        let was_connected = monitor.reconciler.is_some();
        let mut outcome = monitor.pass().await;
        if was_connected && matches!(outcome, Err(CallError::Broken(_))) {
            // The server may only have closed this connection, or may already be running again.
            outcome = monitor.pass().await;
        }
        let is_well = outcome.as_ref().is_ok_and(Findings::are_none);
        monitor.publish(round, outcome);
        monitor.signal_news();
        rest.note(publisher.borrow().probe_result.clone().filter(|_| is_well));
        let connection = monitor.reconciler.as_mut().map(|it| &mut it.connection);
        tokio::select! {
            () = rest.wait(servers, (&state, monitor.group_id), connection) => {}
            _ = rounds.changed() => {}
            () = probe_now.notified() => {}
        }
    }
}

impl Monitor<'_> {
    /// The group that lists the server. Searching them all would make a round of passes grow with their square.
    fn group<'s>(&self, state: &'s State) -> Option<&'s Group> {
        let last = self.group_id.and_then(|id| state.group_by_id(id));
        last.filter(|group| group.servers().any(|server| server == self.address))
            .or_else(|| state.topology.group_of_server(self.address))
    }

    /// Probes and reconciles once, and returns what is wrong.
    async fn pass(&mut self) -> Result<Findings, CallError> {
        let repairs = self.servers.repairs.load(Ordering::Relaxed);
        let is_current = std::mem::replace(&mut self.repairs, repairs) == repairs;
        let is_doubtful = self.was_quarantined && self.dialled_at.elapsed() >= QUARANTINED_CONNECTION_AGE;
        let mut reconciler = match self.reconciler.take().filter(|_| is_current && !is_doubtful) {
            Some(reconciler) => reconciler,
            None => self.connect().await?,
        };
        let role_change = self.publisher.borrow().findings.role_change.clone().filter(|_| is_current);
        let mut findings = Findings { role_change, ..Findings::default() };
        let outcome = match self.probe(&mut reconciler).await {
            Ok((_, seen)) if seen.is_loading || !self.servers.cluster.freshness.is_current() => Ok(()),
            Ok((info, seen)) => {
                // Read after the probe. So a probe result that was asked for after a commit is followed by no order
                // that is older than that commit.
                let state = self.servers.cluster.state();
                let place = (&state, self.group(&state), self.address);
                let (servers, generation) = (self.servers, &mut self.script_generation);
                reconciler.reconcile(servers, place, (&info, &seen), generation, &mut findings).await
            }
            Err(error) => Err(error),
        };
        self.was_unable = reconciler.inability != Some(None);
        self.reconciler = reconciler.connection.is_usable().then_some(reconciler);
        outcome.map(|()| findings)
    }

    /// An order that timed out may still be on its way, and must not overtake the ones that follow. So the
    /// connection that it was sent on is closed from the server's end first.
    async fn connect(&mut self) -> Result<Reconciler, CallError> {
        let mut connection = self.servers.dial(self.address).await?;
        self.dialled_at = Instant::now();
        let run_id = connection.info().await?.field("run_id").unwrap_or_default().to_owned();
        let is_same_run = self.last_connection.as_ref().map(|(last, _)| *last == run_id);
        let has_restarted =
            self.is_new_to_record(&run_id).unwrap_or(is_same_run == Some(false)) && is_same_run != Some(true);
        match &self.last_connection {
            Some((last, id)) if *last == run_id => {
                drop(connection.call(&["CLIENT", "KILL", "ID", &id.to_string()]).await?)
            }
            _ => self.run = RunFacts::default(),
        }
        if has_restarted {
            tracing::info!(server = self.address, "server has restarted");
        }
        self.last_connection = connection.call(&["CLIENT", "ID"]).await?.as_integer().map(|id| (run_id, id));
        let mut reconciler = Reconciler::new(connection, has_restarted);
        reconciler.inability.take_if(|_| self.was_unable);
        Ok(reconciler)
    }

    /// Whether the record has another run for this address, if it has any.
    fn is_new_to_record(&self, run_id: &str) -> Option<bool> {
        let state = self.servers.cluster.state();
        let group = self.group(&state)?;
        let record = state.records.get(&group.id)?;
        let as_primary =
            Some(&record.run_id).filter(|known| group.primary == self.address && !known.is_empty());
        Some(as_primary.or(record.members.get(self.address).map(|member| &member.run_id))? != run_id)
    }

    async fn probe(
        &mut self,
        reconciler: &mut Reconciler,
    ) -> Result<(Arc<Info>, Arc<ProbeResult>), CallError> {
        let (info, mut seen) = reconciler.connection.examine().await?;
        permit::notice_newer_stamp(&self.servers.cluster, self.address, &seen);
        let mut quarantine = None;
        if !seen.is_loading {
            quarantine = self.judge(reconciler, &info, &mut seen).await?;
            // Its users may have been another monitor's, or another cluster's, to change meanwhile.
            if std::mem::replace(&mut self.was_quarantined, quarantine.is_some()) && quarantine.is_none() {
                reconciler.forget_users();
            }
            reconciler.list_users().await?;
            seen.replica_users = reconciler.replica_users();
        }
        // INFO gives the priority only of a server that is acting as a replica.
        if seen.role == Role::Primary
            && !seen.is_loading
            && quarantine.is_none()
            && self.is_listed_as_replica()
        {
            match settings::setting(&mut reconciler.connection, "replica-priority").await {
                Err(CallError::Reply(_)) => {}
                priority => seen.priority = priority?.unwrap_or(seen.priority),
            }
        }
        let (info, seen) = (Arc::new(info), Arc::new(seen));
        let quarantined = quarantine.map(|reason| {
            let owner = seen.stamp.owner(&self.servers.cluster.state().topology.cluster_id);
            Quarantined { reason, seen: seen.clone(), owner }
        });
        self.publisher.send_modify(|observation| {
            observation.probe_result = quarantined.is_none().then(|| seen.clone());
            (observation.info, observation.quarantined) = (Some(info.clone()), quarantined);
            observation.last_reply = Instant::now();
        });
        Ok((info, seen))
    }

    /// Why the server is in quarantine, if it is. For a server that may have files from before its group had a
    /// stamp, this first adds to `seen` what that takes further questions to know.
    async fn judge(
        &mut self,
        reconciler: &mut Reconciler,
        info: &Info,
        seen: &mut ProbeResult,
    ) -> Result<Option<Quarantine>, CallError> {
        let state = self.servers.cluster.state();
        let Some(group) = self.group(&state) else { return Ok(None) };
        if !state.records.get(&group.id).is_some_and(|it| it.provenance.stamped.contains(self.address)) {
            let is_foreign =
                state.ownership_in(group, self.address, seen) == Ownership::Quarantined(Quarantine::Foreign);
            if seen.stamp.stamp().is_some() {
                seen.is_stamp_saved = self.is_stamp_saved(reconciler, info).await?;
            } else if seen.stamp == Reading::Missing && is_foreign {
                if self
                    .run
                    .last_sample
                    .is_none_or(|(is_alike, at)| !is_alike && at.elapsed() >= SAMPLE_INTERVAL)
                {
                    let compared = key_sample::resembles(
                        self.servers,
                        &mut reconciler.connection,
                        info,
                        group,
                        self.address,
                    );
                    self.run.last_sample = Some((compared.await?, Instant::now()));
                }
                seen.resembles_group = self.run.last_sample.is_some_and(|(is_alike, _)| is_alike);
            }
        }
        let state = self.servers.cluster.state();
        Ok(match self.group(&state).map(|group| state.ownership_in(group, self.address, seen)) {
            Some(Ownership::Quarantined(reason)) => Some(reason),
            _ => None,
        })
    }

    /// Whether a stamp that the server has now would be there after a restart, if any data would.
    async fn is_stamp_saved(&mut self, reconciler: &mut Reconciler, info: &Info) -> Result<bool, CallError> {
        let now = (info.number("rdb_last_save_time"), info.field("rdb_bgsave_in_progress") == Some("1"));
        let (saved_at, was_saving) = self.run.save_before_stamp.get_or_insert(now);
        // A save that was under way may have begun before the stamp was written.
        if *was_saving && !now.1 {
            (*saved_at, *was_saving) = now;
        }
        if info.field("aof_enabled") == Some("1") || (!*was_saving && *saved_at != now.0) {
            return Ok(true);
        }
        if self.run.has_save_rules.is_none() {
            let rules = reconciler.connection.pipeline(&[["CONFIG", "GET", "save"]]).await?.remove(0);
            self.run.has_save_rules = Some(strings(&rules).nth(1).is_none_or(|rules| !rules.is_empty()));
        }
        Ok(self.run.has_save_rules == Some(false))
    }

    fn is_listed_as_replica(&self) -> bool {
        let state = self.servers.cluster.state();
        self.group(&state).is_some_and(|group| group.primary != self.address)
    }

    fn signal_news(&self) {
        if let Some(group) = self.group(&self.servers.cluster.state()) {
            self.servers.news_signal(group.id).notify_one();
        }
    }

    fn publish(&mut self, round: u64, outcome: Result<Findings, CallError>) {
        let server = self.address;
        self.publisher.send_modify(|seen| {
            let contact = outcome.as_ref().map_or_else(Contact::from, |_| Contact::Answering);
            match (&outcome, &seen.contact) {
                (Err(error), Contact::Answering | Contact::Unknown) => {
                    tracing::warn!(server, error = ?error.to_string(), "server fails its probe");
                }
                (Ok(_), Contact::Answering | Contact::Unknown) | (Err(_), _) => {}
                (Ok(_), _) => tracing::info!(server, "server answers again"),
            }
            if matches!(contact, Contact::ErrorReply(_)) {
                seen.last_reply = Instant::now();
            }
            if outcome.is_err() {
                (seen.probe_result, seen.quarantined) = (None, None);
            }
            let findings = outcome.unwrap_or_default();
            for fault in findings.faults.iter().filter(|fault| !seen.findings.faults.contains(fault)) {
                tracing::warn!(server, ?fault, "server cannot be put right");
            }
            seen.admitted = self.reconciler.as_mut().and_then(Reconciler::admitted);
            (seen.round, seen.contact, seen.findings) = (round, contact, findings);
        });
    }
}

/// Starts and stops monitors so that exactly these servers have one. A server that no group lists yet is
/// given settings, scripts and users, but no role.
pub(crate) fn monitor_only<'a>(servers: &Arc<Servers>, addresses: impl Iterator<Item = &'a String>) {
    let wanted: HashSet<_> = addresses.collect();
    let mut monitors = servers.monitors();
    monitors.retain(|address, _| wanted.contains(address));
    for address in wanted {
        monitors.entry(address.clone()).or_insert_with(|| {
            let (publisher, observation) = watch::channel(Observation::new());
            let (servers, address) = (servers.clone(), address.clone());
            let probe_now = Arc::new(Notify::new());
            let probe_wanted = probe_now.clone();
            let task = tokio::spawn(async move {
                let probing = run(&servers, &address, &publisher, &probe_wanted);
                tokio::join!(probing, transfers::run(&servers, &address, &publisher));
            });
            MonitorHandle { observation, probe_now, task }
        });
    }
}
