//! Redis Sentinel's protocol.
//!
//! All that is said here comes from the HTTP API, called from inside the process, so a follower says what
//! the leader would. Without a leader it repeats what it last heard: clients can still find a proxy.

mod client;
mod commands;
mod describe;
mod subscriptions;

use std::sync::Arc;
use std::time::Duration;

use axum::http::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;
use slotway_link::{Incoming, Listener};
use slotway_topology::api::{self, ErrorDetail, EventList, EventsQuery, Status};
use tokio::io::AsyncWriteExt;
use tokio::sync::{Semaphore, broadcast, watch};
use tokio::time::{sleep, timeout};

use crate::http;
use crate::wiring::Instance;

const MAX_CLIENTS: usize = 10_000;
/// A subscriber that falls further behind is disconnected.
const MAX_UNSENT_MESSAGES: usize = 4096;
/// Clients give a Sentinel little time, so an answer from memory is better than a late one.
const FRESH_STATUS_TIMEOUT: Duration = Duration::from_millis(250);
/// The status is read after each batch of events, and at least this often.
const EVENTS_WAIT_MS: u64 = 1000;
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A channel and what is published on it.
type Message = Arc<(String, String)>;

/// What the port's connections share.
struct Sentinel {
    instance: Arc<Instance>,
    last_status: watch::Sender<Option<Arc<Status>>>,
    messages: broadcast::Sender<Message>,
}

/// Never returns.
pub(crate) async fn serve(instance: Arc<Instance>, listener: Listener) {
    let messages = broadcast::Sender::new(MAX_UNSENT_MESSAGES);
    let sentinel = Arc::new(Sentinel { instance, last_status: watch::Sender::default(), messages });
    tokio::join!(sentinel.relay_events(), accept(&sentinel, listener));
}

async fn accept(sentinel: &Arc<Sentinel>, listener: Listener) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    let mut incoming = Incoming::new(listener, sentinel.instance.tls.server.clone());
    for id in 1.. {
        let (mut stream, peer) = incoming.next().await;
        let (sentinel, place) = (sentinel.clone(), places.clone().try_acquire_owned());
        tokio::spawn(async move {
            // Whatever ends a connection concerns only its client.
            let _ = match place {
                Ok(_place) => client::run(&sentinel, stream, peer.ip(), id).await,
                Err(_) => stream
                    .write_all(b"-ERR max number of clients reached\r\n")
                    .await
                    .and(stream.flush().await),
            };
        });
    }
}

impl Sentinel {
    async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ErrorDetail> {
        http::call(&self.instance, http::LocalCaller::OWN, Method::GET, path, Value::Null).await
    }

    /// The leader's status as it is now.
    async fn fresh_status(&self) -> Result<Arc<Status>, ErrorDetail> {
        let status = Arc::new(self.get::<Status>(api::STATUS_ROUTE).await?);
        self.last_status.send_replace(Some(status.clone()));
        Ok(status)
    }

    /// The fresh status if it is to be had soon, and otherwise the last that was heard.
    async fn status(&self) -> Result<Arc<Status>, ErrorDetail> {
        let Some(last) = self.last_status.borrow().clone() else { return self.fresh_status().await };
        if self.instance.role.borrow().obstacle().is_some() {
            return Ok(last);
        }
        Ok(timeout(FRESH_STATUS_TIMEOUT, self.fresh_status()).await.ok().and_then(Result::ok).unwrap_or(last))
    }

    fn publish(&self, channel: &str, payload: String) {
        let _ = self.messages.send(Arc::new((channel.to_owned(), payload)));
    }

    /// Publishes the events that happen from now on, whoever leads.
    async fn relay_events(&self) {
        let mut query = EventsQuery { limit: Some(1), ..EventsQuery::default() };
        loop {
            let Ok(EventList { events }) = self.get(&query.path()).await else {
                sleep(RETRY_DELAY).await;
                continue;
            };
            // First, so that a client that asks because of an event is not told what was true before it.
            let _ = self.fresh_status().await;
            for event in events.iter().filter(|_| query.after.is_some()) {
                self.publish(&event.name, describe::payload(event));
            }
            let after = events.last().map(|event| event.id).or(query.after).or(Some(0));
            query = EventsQuery { after, limit: None, wait_ms: EVENTS_WAIT_MS };
        }
    }
}
