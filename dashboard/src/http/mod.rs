//! The HTTP server: how requests are read, run and answered.

mod metrics;
mod routes;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Json;
use axum::extract::{DefaultBodyLimit, FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use serde::de::DeserializeOwned;
use slotway_link::Listener;
use slotway_topology::api::{ErrorDetail, ErrorResponse, MAX_REQUEST_BYTES, code};

use crate::Dashboard;
use crate::error::ApiError;

pub(crate) async fn serve(dashboard: Arc<Dashboard>, listener: Listener) -> io::Result<()> {
    let router = routes::router()
        .fallback(async |uri: Uri| ApiError::NotFound(format!("there is no route {}", uri.path())))
        .method_not_allowed_fallback(async |method: Method, uri: Uri| {
            let message = format!("{} does not take {method}", uri.path());
            error_response(StatusCode::METHOD_NOT_ALLOWED, code::INVALID, message)
        })
        .layer(DefaultBodyLimit::max(MAX_REQUEST_BYTES))
        .layer(middleware::from_fn(finish_changes))
        .with_state(dashboard);
    let listener = listener.into_tcp().tap_io(|socket| drop(socket.set_nodelay(true)));
    axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).await
}

/// A handler is normally dropped when its client hangs up. A change runs to its end instead.
async fn finish_changes(request: Request, next: Next) -> Response {
    if request.method().is_safe() {
        return next.run(request).await;
    }
    let finished = tokio::spawn(next.run(request)).await;
    finished.unwrap_or_else(|error| ApiError::Unavailable(error.to_string()).into_response())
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
