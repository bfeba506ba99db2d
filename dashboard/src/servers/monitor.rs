//! The task that probes one server and, on the same connection, reconciles it.
//!
//! Sharing the connection matters: it cannot outlive the server's process, so whatever is done through it is
//! done to the very process that was just examined.

use std::sync::Arc;
use std::time::Duration;

use slotway_link::{CallError, Connection, Info};
use tokio::sync::watch;
use tokio::time::Instant;

use super::reconcile::Session;
use super::{Contact, Observation};
use crate::Dashboard;

const PROBE_INTERVAL: Duration = Duration::from_millis(100);

struct Monitor<'a> {
    dashboard: &'a Dashboard,
    address: &'a str,
    publisher: &'a watch::Sender<Observation>,
    session: Option<Session>,
    /// Outlives sessions, so that a server that was unreachable during a SCRIPT FLUSH still gets it.
    script_generation: u64,
}

/// Runs until it is cancelled, which is safe at any point: the next monitor starts from what it finds.
pub(super) async fn run(dashboard: &Dashboard, address: &str, publisher: &watch::Sender<Observation>) {
    let script_generation = dashboard.scripts.library().generation;
    let mut monitor = Monitor { dashboard, address, publisher, session: None, script_generation };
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
        let _ = tokio::time::timeout(PROBE_INTERVAL, rounds.changed()).await;
    }
}

impl Monitor<'_> {
    /// Probes and reconciles once, and returns what could not be put right.
    async fn pass(&mut self) -> Result<Vec<String>, CallError> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => Session::new(self.dashboard.fleet.connect(self.address).await?),
        };
        let outcome = match self.probe(&mut session.connection).await {
            Ok(info) if info.is_loading() => Ok(Vec::new()),
            Ok(info) => {
                session.reconcile(self.dashboard, self.address, &info, &mut self.script_generation).await
            }
            Err(error) => Err(error),
        };
        self.session = session.connection.is_usable().then_some(session);
        outcome
    }

    async fn probe(&self, connection: &mut Connection) -> Result<Arc<Info>, CallError> {
        let info = Arc::new(Info::fetch(connection).await?);
        self.publisher.send_modify(|seen| {
            if seen.info.as_ref().is_some_and(|last| last.field("run_id") != info.field("run_id")) {
                tracing::info!(server = self.address, "server has restarted");
            }
            seen.info = Some(info.clone());
            seen.last_reply = Instant::now();
        });
        Ok(info)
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
            let faults = outcome.unwrap_or_default();
            for fault in faults.iter().filter(|fault| !seen.faults.contains(fault)) {
                tracing::warn!(server, ?fault, "server cannot be put right");
            }
            seen.admitted = self.session.as_ref().and_then(Session::admitted);
            (seen.round, seen.contact, seen.faults) = (round, contact, faults);
        });
    }
}
