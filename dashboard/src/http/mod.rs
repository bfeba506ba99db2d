//! The HTTP server: how requests are read, run and answered.
//!
//! `middleware` reads each request. It is then answered by this dashboard itself (`health`) or taken to the leader
//! (`dispatch`), whose routes are in `routes`. Both sets are tables (`table`), from which the OpenAPI document
//! is made (`openapi`). Before each route, `authorisation` checks the caller's role.

mod authorisation;
mod dispatch;
mod explanations;
mod health;
mod idempotency;

mod login;
mod metrics;
mod middleware;
mod openapi;
mod operation;
mod page;
mod parts;
mod routes;
mod site;
mod table;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use slotway_link::{Incoming, Listener, http};
use slotway_topology::api::{MAX_REQUEST_BYTES, code};

pub(crate) use dispatch::{LocalCaller, call};
pub(crate) use idempotency::IdempotencyKeys;

use crate::error::ApiError;
use crate::wiring::{Dashboard, Instance};
use parts::error_response;

/// Never returns.
pub(crate) async fn serve(instance: Arc<Instance>, listener: Listener) {
    let to_leader = async |app: State<Arc<Instance>>, request| dispatch::dispatch(&app, request).await;
    let router = table::router(health::table(), &instance, authorisation::own)
        .merge(page::router())
        .method_not_allowed_fallback(wrong_method)
        .fallback(to_leader)
        .layer(from_fn_with_state(instance.clone(), middleware::receive))
        .with_state(instance.clone());
    let (most, read_timeout) = (instance.config.max_http_connections, instance.config.http_read_timeout.0);
    let refusing = Router::new().fallback(async move || {
        ApiError::Unavailable(format!("the dashboard has its {most} connections: see max_http_connections"))
    });
    let limits = http::Limits { connections: most.get() as usize, read_timeout, refusing };
    http::serve(Incoming::new(listener, instance.tls.server.clone()), router, limits).await
}

/// The routes that only the leader answers.
pub(crate) fn leader_router(dashboard: Arc<Dashboard>, keys: IdempotencyKeys) -> Router {
    let keys = Arc::new(keys);
    let authorise = move |dashboard, entry, request, next| {
        authorisation::leading(dashboard, keys.clone(), entry, request, next)
    };
    table::router(routes::table(), &dashboard, authorise)
        .fallback(async |uri: Uri| ApiError::NotFound(format!("there is no route {}", uri.path())))
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state(dashboard)
}

async fn wrong_method(method: Method, uri: Uri) -> Response {
    let message = format!("{} does not take {method}", uri.path());
    error_response(StatusCode::METHOD_NOT_ALLOWED, code::INVALID, message)
}
