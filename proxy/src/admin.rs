//! The proxy's HTTP port: health, readiness and metrics.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use slotway_link::{Incoming, Listener};

use crate::metrics;
use crate::shared::Shared;

pub async fn serve(shared: Arc<Shared>, listener: Listener) {
    let incoming = Incoming::new(listener, shared.tls.server.clone());
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(shared);
    if let Err(error) = axum::serve(incoming, router).await {
        tracing::error!(%error, "the admin port stopped");
    }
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
