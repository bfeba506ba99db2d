//! The proxy's HTTP port: health, readiness and metrics.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use slotway_link::{Incoming, Listener, http};

use crate::metrics;
use crate::shared::Shared;

/// Few enough to leave the open files to clients and servers.
const MAX_CONNECTIONS: usize = 256;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn serve(shared: Arc<Shared>, listener: Listener) {
    let incoming = Incoming::new(listener, shared.tls.server.clone());
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(shared);
    let refusing = Router::new().fallback(async || {
        (StatusCode::SERVICE_UNAVAILABLE, format!("the admin port has its {MAX_CONNECTIONS} connections\n"))
    });
    let limits = http::Limits { connections: MAX_CONNECTIONS, read_timeout: READ_TIMEOUT, refusing };
    http::serve(incoming, router, limits).await;
}

/// A proxy is ready once it can route. It stays so while the dashboard is down.
async fn ready(State(shared): State<Arc<Shared>>) -> (StatusCode, String) {
    if *shared.is_leaving.borrow() {
        return (StatusCode::SERVICE_UNAVAILABLE, "this proxy is stopping\n".into());
    }
    let routable = shared.ask_all(|worker| worker.routes().owner(0)).await;
    match routable.into_iter().find_map(Result::err) {
        None => (StatusCode::OK, "ready\n".into()),
        Some(fault) => (StatusCode::SERVICE_UNAVAILABLE, fault.cause() + "\n"),
    }
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], metrics::render(&shared).await)
}
