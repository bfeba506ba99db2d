//! The task that probes one server and, on the same connection, reconciles it.
//!
//! Sharing the connection matters: it cannot outlive the server's process, so whatever is done through it is
//! done to the very process that was just examined.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_link::{CallError, Info};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::reconcile::Session;
use super::{Contact, Observation};
use crate::Dashboard;
use crate::failover::policy::{Role, Sighting};

const PROBE_INTERVAL: Duration = Duration::from_millis(100);

struct Monitor<'a> {
    dashboard: &'a Dashboard,
    address: &'a str,
    publisher: &'a watch::Sender<Observation>,
    session: Option<Session>,
    /// The server's run id, and its id for the connection of the latest session.
    last_connection: Option<(String, i64)>,
    repairs: u64,
    /// Outlives sessions, so that a server that was unreachable during a SCRIPT FLUSH still gets it.
    script_generation: u64,
}

/// Runs until it is cancelled, which is safe at any point: the next monitor starts from what it finds.
pub(super) async fn run(
    dashboard: &Dashboard,
    address: &str,
    publisher: &watch::Sender<Observation>,
    prod: &Notify,
) {
    let script_generation = dashboard.scripts.library().generation;
    let mut monitor = Monitor {
        dashboard,
        address,
        publisher,
        session: None,
        last_connection: None,
        repairs: 0,
        script_generation,
    };
    let mut rounds = dashboard.fleet.round.subscribe();
    loop {
        // Read before the state is, so that a pass which claims a round has seen what led to that round.
        let round = *rounds.borrow_and_update();
        let had_session = monitor.session.is_some();
        let mut outcome = monitor.pass().await;
        if had_session && matches!(outcome, Err(CallError::Broken(_))) {
            // The server may only have closed this connection, or may already be running again.
            outcome = monitor.pass().await;
        }
        monitor.publish(round, outcome);
        monitor.wake_warden();
        tokio::select! {
            _ = tokio::time::timeout(PROBE_INTERVAL, rounds.changed()) => {}
            () = prod.notified() => {}
        }
    }
}

impl Monitor<'_> {
    /// Probes and reconciles once, and returns what could not be put right.
    async fn pass(&mut self) -> Result<Vec<String>, CallError> {
        let repairs = self.dashboard.fleet.repairs.load(Ordering::Relaxed);
        let is_current = std::mem::replace(&mut self.repairs, repairs) == repairs;
        let mut session = match self.session.take().filter(|_| is_current) {
            Some(session) => session,
            None => self.begin_session().await?,
        };
        let outcome = match self.probe(&mut session).await {
            Ok(seen) if seen.is_loading => Ok(Vec::new()),
            Ok(seen) => {
                session.reconcile(self.dashboard, self.address, &seen, &mut self.script_generation).await
            }
            Err(error) => Err(error),
        };
        self.session = session.connection.is_usable().then_some(session);
        outcome
    }

    /// An order that timed out may still be on its way, and must not overtake the ones that follow. So the
    /// connection that it was sent on is closed from the server's end first.
    async fn begin_session(&mut self) -> Result<Session, CallError> {
        let mut connection = self.dashboard.fleet.connect(self.address).await?;
        let run_id = Info::fetch(&mut connection).await?.field("run_id").unwrap_or_default().to_owned();
        if let Some((_, id)) = self.last_connection.as_ref().filter(|(last_run_id, _)| *last_run_id == run_id)
        {
            connection.call(&["CLIENT", "KILL", "ID", &id.to_string()]).await?;
        }
        self.last_connection = connection.call(&["CLIENT", "ID"]).await?.as_integer().map(|id| (run_id, id));
        Ok(Session::new(connection))
    }

    async fn probe(&self, session: &mut Session) -> Result<Arc<Sighting>, CallError> {
        let asked_at = std::time::Instant::now();
        let info = Arc::new(Info::fetch(&mut session.connection).await?);
        if !info.is_loading() {
            session.list_users().await?;
        }
        let mut sighting = Sighting::new(asked_at, &info, session.replica_users());
        // INFO gives the priority only of a server that is acting as a replica.
        if sighting.role == Role::Primary && !sighting.is_loading && self.is_listed_as_replica() {
            sighting.priority = session.setting("replica-priority").await?.unwrap_or(sighting.priority);
        }
        let sighting = Arc::new(sighting);
        self.publisher.send_modify(|seen| {
            if seen.info.as_ref().is_some_and(|last| last.field("run_id") != info.field("run_id")) {
                tracing::info!(server = self.address, "server has restarted");
            }
            (seen.info, seen.sighting) = (Some(info), Some(sighting.clone()));
            seen.last_reply = Instant::now();
        });
        Ok(sighting)
    }

    fn is_listed_as_replica(&self) -> bool {
        let state = self.dashboard.cluster.state();
        state.topology.group_of_server(self.address).is_some_and(|group| group.primary != self.address)
    }

    fn wake_warden(&self) {
        if let Some(group) = self.dashboard.cluster.state().topology.group_of_server(self.address) {
            self.dashboard.failover.wake(group.id);
        }
    }

    fn publish(&self, round: u64, outcome: Result<Vec<String>, CallError>) {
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
            if matches!(contact, Contact::Objecting(_)) {
                seen.last_reply = Instant::now();
            }
            seen.sighting.take_if(|_| outcome.is_err());
            let faults = outcome.unwrap_or_default();
            for fault in faults.iter().filter(|fault| !seen.faults.contains(fault)) {
                tracing::warn!(server, ?fault, "server cannot be put right");
            }
            seen.admitted = self.session.as_ref().and_then(Session::admitted);
            (seen.round, seen.contact, seen.faults) = (round, contact, faults);
        });
    }
}
