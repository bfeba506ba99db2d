//! Accepting HTTP connections, within limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, Request};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tower_service::Service;

use crate::{Incoming, Stream};

const MAX_HEAD_BYTES: usize = 64 * 1024;
/// How many connections past the limit are told so at one time. The rest are closed without a word.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

/// What the clients of an HTTP port may hold.
pub struct Limits {
    /// How many are served at one time.
    pub connections: usize,
    /// How long a request's head may take to arrive, and a connection may be idle.
    pub read_timeout: Duration,
    /// Answers the connections that are too many.
    pub refusing: Router,
}

/// Never returns. It keeps accepting when it is full, since a caller takes a refused connection for a death.
pub async fn serve(mut incoming: Incoming, router: Router, limits: Limits) {
    let Limits { connections, read_timeout, refusing } = limits;
    let places = Arc::new(Semaphore::new(connections));
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    loop {
        let (stream, peer) = incoming.next().await;
        if let Ok(place) = places.clone().try_acquire_owned() {
            let serving = converse(stream, peer, router.clone(), read_timeout, true);
            tokio::spawn(async move { (serving.await, place) });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            let serving = converse(stream, peer, refusing.clone(), read_timeout, false);
            tokio::spawn(async move { (timeout(REFUSAL_TIMEOUT, serving).await, place) });
        }
    }
}

async fn converse(
    stream: Stream,
    peer: SocketAddr,
    router: Router,
    read_timeout: Duration,
    keep_alive: bool,
) {
    let service = service_fn(move |mut request: Request<_>| {
        request.extensions_mut().insert(ConnectInfo(peer));
        router.clone().call(request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(read_timeout);
    builder.max_buf_size(MAX_HEAD_BYTES).keep_alive(keep_alive);
    // Whatever ends a connection concerns only its client.
    let _ = builder.serve_connection(TokioIo::new(stream), service).await;
}
