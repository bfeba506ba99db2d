//! The HTTP server: how requests are read, run and answered.

mod dispatch;
mod health;
mod job_metrics;
mod metrics;
mod routes;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use axum::{Json, Router};
use serde::de::DeserializeOwned;
use slotway_link::Listener;
use slotway_topology::api::{ErrorDetail, ErrorResponse, MAX_REQUEST_BYTES, code};

pub(crate) use dispatch::call;

use crate::error::ApiError;
use crate::{Dashboard, Instance};

pub(crate) async fn serve(instance: Arc<Instance>, listener: Listener) -> io::Result<()> {
    let to_leader = async |app: State<Arc<Instance>>, request| dispatch::dispatch(&app, request).await;
    let router =
        health::router().method_not_allowed_fallback(wrong_method).fallback(to_leader).with_state(instance);
    let listener = listener.into_tcp().tap_io(|socket| drop(socket.set_nodelay(true)));
    axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).await
}

/// The routes that only the leader answers.
pub(crate) fn leader_router(dashboard: Arc<Dashboard>) -> Router {
    routes::router()
        .fallback(async |uri: Uri| ApiError::NotFound(format!("there is no route {}", uri.path())))
        .method_not_allowed_fallback(wrong_method)
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .with_state(dashboard)
}

async fn wrong_method(method: Method, uri: Uri) -> Response {
    let message = format!("{} does not take {method}", uri.path());
    error_response(StatusCode::METHOD_NOT_ALLOWED, code::INVALID, message)
}

/// A JSON request body, whose faults are reported in the API's own shape.
struct Body<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Response;

    async fn from_request(request: Request, state: &S) -> Result<Self, Response> {
        match Json::from_request(request, state).await {
            Ok(Json(body)) => Ok(Self(body)),
            Err(rejection) => Err(error_response(rejection.status(), code::INVALID, rejection.body_text())),
        }
    }
}

/// The query in a URL, whose faults are reported in the API's own shape.
struct Query<T>(T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|rejection| ApiError::Invalid(rejection.body_text()))
    }
}

/// The one variable part of a route.
struct Segment(String);

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(segment)| Self(segment)).map_err(|rejection| ApiError::Invalid(rejection.body_text()))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = match self {
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, code::INVALID),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, code::NOT_FOUND),
            Self::Conflict(_) => (StatusCode::CONFLICT, code::CONFLICT),
            Self::ServerRefused(_) => (StatusCode::UNPROCESSABLE_ENTITY, code::SERVER_REFUSED),
            Self::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, code::UNAVAILABLE),
        };
        error_response(status, code, self.to_string())
    }
}

fn error_response(status: StatusCode, code: &str, message: String) -> Response {
    (status, Json(ErrorResponse { error: ErrorDetail { code: code.to_owned(), message } })).into_response()
}
