//! Posting each event to a URL.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::http::uri::PathAndQuery;
use axum::http::{Request, StatusCode};
use slotway_link::http::{Client, Url};
use slotway_link::{Backoff, ClientTls, TlsFiles};
use slotway_topology::api::Event;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ATTEMPTS: usize = 6;
const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));

/// What has become of the events.
#[derive(Default)]
pub(crate) struct Deliveries {
    pub delivered: AtomicU64,
    pub dropped: AtomicU64,
}

pub(crate) struct Webhook {
    client: Client,
    /// It often holds a secret, so it goes into no message.
    path: PathAndQuery,
}

impl Webhook {
    pub(crate) fn new(url: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        let invalid =
            || "webhook_url must be of the form http[s]://HOST[:PORT][/PATH], without a user".to_owned();
        let (scheme, rest) = url.split_once("://").ok_or_else(invalid)?;
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let server: Url = format!("{scheme}://{authority}").parse().map_err(|_| invalid())?;
        let path = format!("/{}", path.strip_prefix('/').unwrap_or(path)).parse().map_err(|_| invalid())?;
        let files = TlsFiles { ca: ca_file.map(Path::to_owned), ..TlsFiles::default() };
        let tls =
            server.is_tls.then(|| ClientTls::load(files)).transpose().map_err(|error| error.to_string())?;
        let client = tls.into_iter().fold(Client::new(vec![server], ATTEMPT_TIMEOUT), Client::with_tls);
        Ok(Self { client, path })
    }

    /// Posts the events in order. The channel is the queue: when it is full, the oldest are dropped.
    pub(crate) async fn run(self, mut events: Receiver<Arc<Event>>, deliveries: &Deliveries) {
        loop {
            let (count, outcome) = match events.recv().await {
                Ok(event) => (1, self.deliver(&event).await),
                Err(RecvError::Lagged(count)) => (count, Err("too many are waiting".into())),
                Err(RecvError::Closed) => return,
            };
            let counter = if outcome.is_ok() { &deliveries.delivered } else { &deliveries.dropped };
            counter.fetch_add(count, Ordering::Relaxed);
            if let Err(cause) = outcome {
                tracing::warn!(count, cause, "events did not reach the webhook");
            }
        }
    }

    async fn deliver(&self, event: &Event) -> Result<(), String> {
        let body = serde_json::to_vec(event).expect("an event has string keys");
        let (mut backoff, mut attempts) = (RETRY, 0);
        loop {
            let request = Request::post(self.path.clone()).header(CONTENT_TYPE, "application/json");
            let request = request.body(body.clone().into()).expect("the path was checked");
            let (cause, may_pass) = match self.client.send(request).await.map(|response| response.status()) {
                Ok(status) if status.is_success() => return Ok(()),
                Ok(status) => {
                    let is_busy =
                        [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status);
                    (format!("it answered {status}"), is_busy || status.is_server_error())
                }
                Err(error) => (error.to_string(), true),
            };
            attempts += 1;
            if !may_pass || attempts == MAX_ATTEMPTS {
                return Err(cause);
            }
            backoff.wait().await;
        }
    }
}
