//! Stopping a proxy, and replacing it with another process on the same ports.
//!
//! Every proxy offers its listening sockets. One started with `takeover` takes them, says so once it can
//! route, and is then sent each client's socket at a moment when that client awaits nothing.

mod predecessor;
mod successor;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub use predecessor::Inheritance;
use serde::{Deserialize, Serialize};
use slotway_link::Handover;
pub use successor::Offer;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::proxy::Proxy;
use crate::worker::Successor;

/// Of the messages below. A proxy takes over from any that is not newer.
const FORMAT_VERSION: u32 = 1;
/// Clients that wait to be sent to the successor.
const CLIENTS_IN_TRANSIT: usize = 64;
/// How long the dashboard is given to stop naming this proxy to clients.
const DISCOVERY_WAIT: Duration = Duration::from_secs(1);
/// After `shutdown_timeout`, how long the replies to what has been read are waited for.
const LAST_REPLIES_WAIT: Duration = Duration::from_secs(1);
const CLIENTS_POLL: Duration = Duration::from_millis(5);

/// The first message. The rendezvous goes with it, and then each listening socket.
#[derive(Serialize, Deserialize)]
struct Greeting {
    version: u32,
}

/// The new proxy's answer, once it can route. A released one's is empty.
#[derive(Default, Serialize, Deserialize)]
struct Ready {
    takes_listeners: bool,
}

/// Starts the message that follows a subscriber's. What the old proxy had left to write to it comes next.
#[derive(Serialize, Deserialize)]
struct LastMessages {
    last_messages_of: u64,
    are_whole: bool,
}

/// A proxy that has the listening sockets and can route.
pub struct NewProxy(Handover, Ready);

fn rendezvous_name(address: SocketAddr) -> String {
    format!("slotway-proxy {address}")
}

/// Has the dashboard and `/readyz` stop sending clients here. The proxy still serves those that come.
pub async fn leave_discovery(proxy: &Proxy) {
    let process = &proxy.shared.process;
    process.is_leaving.send_replace(true);
    let is_listed = || {
        let routes = proxy.follower.routes();
        routes.topology.proxies.iter().any(|it| it.id == process.identity.id && !it.is_leaving)
    };
    let _ = timeout(DISCOVERY_WAIT, until(|| !is_listed() || !proxy.shared.dashboard.is_in_touch())).await;
}

/// Lets each client finish what it has begun, and then gives it to `successor` or closes it.
pub async fn release_clients(proxy: &Proxy, successor: Option<NewProxy>) {
    let (process, workers) = (&proxy.shared.process, &proxy.follower.workers);
    let (departures, inbox) = mpsc::channel(CLIENTS_IN_TRANSIT);
    let (sending, successor) = successor
        .map(|NewProxy(handover, Ready { takes_listeners })| {
            (
                tokio::spawn(successor::send_clients(handover, inbox)),
                Successor { departures, takes_listeners },
            )
        })
        .unzip();
    workers.ask_all(move |worker| worker.leave(successor.clone())).await;

    let all_gone = || until(|| process.metrics.clients.get() == 0);
    if timeout(process.config().shutdown_timeout.0, all_gone()).await.is_err() {
        let clients = process.metrics.clients.get();
        tracing::warn!(clients, "closing the clients that did not finish within shutdown_timeout");
        workers.ask_all(|worker| worker.clients.all().iter().for_each(|client| client.retire())).await;
        let _ = timeout(LAST_REPLIES_WAIT, all_gone()).await;
    }
    workers.ask_all(|worker| worker.leave(None)).await;
    if let Some(sending) = sending {
        let _ = timeout(LAST_REPLIES_WAIT, sending).await;
    }
}

async fn until(holds: impl Fn() -> bool) {
    while !holds() {
        sleep(CLIENTS_POLL).await;
    }
}

fn json(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).expect("a message is plain data")
}

/// Reads the JSON at the start of a message, and gives what follows it too.
fn parse<'a, T: Deserialize<'a>>(message: &'a [u8]) -> io::Result<(T, &'a [u8])> {
    let mut values = serde_json::Deserializer::from_slice(message).into_iter();
    let value = values.next().ok_or(io::ErrorKind::InvalidData)??;
    Ok((value, &message[values.byte_offset()..]))
}
