//! Accepting HTTP connections, within limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, Request};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use slotway_link::{Incoming, Stream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tower_service::Service;

use crate::Config;
use crate::error::ApiError;

const MAX_HEAD_BYTES: usize = 64 * 1024;
/// How many connections past the limit are told so at one time. The rest are closed without a word.
const MAX_REFUSALS: usize = 64;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Never returns. It keeps accepting when it is full, since followers take a refusal for the leader's death.
pub(super) async fn run(config: &Config, mut incoming: Incoming, router: Router) {
    let (limit, read_timeout) = (config.max_http_connections, config.http_read_timeout.0);
    let places = Arc::new(Semaphore::new(limit.get() as usize));
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    let refusing = Router::new().fallback(async move || {
        ApiError::Unavailable(format!("the dashboard has its {limit} connections: see max_http_connections"))
    });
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
