//! The proxy's HTTP port: health, readiness and metrics.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use slotway_link::{Incoming, Listener, http};

use super::proxy::Proxy;
use crate::client::Clients;

/// Few enough to leave the open files to clients and servers.
const MAX_CONNECTIONS: usize = 256;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn serve(proxy: Arc<Proxy>, listener: Listener) {
    let incoming = Incoming::new(listener, proxy.shared.process.tls.server.clone());
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(proxy);
    let refusing = Router::new().fallback(async || {
        (StatusCode::SERVICE_UNAVAILABLE, format!("the admin port has its {MAX_CONNECTIONS} connections\n"))
    });
    let limits = http::Limits { connections: MAX_CONNECTIONS, read_timeout: READ_TIMEOUT, refusing };
    http::serve(incoming, router, limits).await;
}

/// A proxy is ready once it can route. It stays so while the dashboard is down.
async fn ready(State(proxy): State<Arc<Proxy>>) -> (StatusCode, String) {
    if *proxy.shared.process.is_leaving.borrow() {
        return (StatusCode::SERVICE_UNAVAILABLE, "this proxy is stopping\n".into());
    }
    // Through the workers, so that a proxy with a thread that is stuck does not look ready.
    let routable = proxy.follower.workers.ask_all(|worker| worker.gate.routes().owner(0)).await;
    match routable.into_iter().find_map(Result::err) {
        None if proxy.is_joining() => {
            (StatusCode::SERVICE_UNAVAILABLE, "this proxy has yet to learn which slots are locked\n".into())
        }
        None => (StatusCode::OK, "ready\n".into()),
        Some(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

async fn metrics(State(proxy): State<Arc<Proxy>>) -> impl IntoResponse {
    let traffic = Clients::traffic(&proxy.shared.clients).await;
    let users = Clients::usage(&proxy.shared.clients).await;
    let text = proxy.shared.process.metrics.render(&traffic, &users, &proxy.follower.routes());
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)
}
