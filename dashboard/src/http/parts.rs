//! What handlers take and give. Each reports its faults in the API's own shape, and knows its place in the
//! OpenAPI document.

use std::net::SocketAddr;

use axum::body::Bytes;
use axum::extract::{ConnectInfo, FromRequest, FromRequestParts, Path, Request, State};
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use slotway_topology::api::{ErrorDetail, ErrorResponse, code};

use super::operation::Operation;
use crate::error::{ApiError, ApiResult};
use crate::operations::auth::Caller;

/// An argument or the result of a handler.
pub(super) trait Part {
    fn describe(_: &mut Operation) {}
}

impl<S> Part for State<S> {}
impl Part for Extension<Caller> {}
impl Part for ConnectInfo<SocketAddr> {}

impl<T: JsonSchema> Part for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.answers::<T>();
    }
}

impl<T: Part> Part for ApiResult<T> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

/// An answer in plain text. Its type is the one that Prometheus asks for, which suits any text.
pub(super) struct Text(pub String);

impl IntoResponse for Text {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.0).into_response()
    }
}

impl Part for Text {
    fn describe(operation: &mut Operation) {
        operation.answers_text();
    }
}

/// An answer that is not JSON.
pub(super) struct Binary(pub Bytes);

impl IntoResponse for Binary {
    fn into_response(self) -> Response {
        self.0.into_response()
    }
}

/// A request's body that is not JSON.
pub(super) struct Upload(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for Upload {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> ApiResult<Self> {
        let body = Bytes::from_request(request, state).await;
        body.map(Self).map_err(|rejection| ApiError::Invalid(rejection.body_text()))
    }
}

impl Part for Binary {
    fn describe(operation: &mut Operation) {
        operation.answers_bytes();
    }
}

impl Part for Upload {
    fn describe(operation: &mut Operation) {
        operation.takes_bytes();
    }
}

/// A JSON request body.
pub(super) struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Response;

    async fn from_request(request: Request, state: &S) -> Result<Self, Response> {
        match Json::from_request(request, state).await {
            Ok(Json(body)) => Ok(Self(body)),
            Err(rejection) => Err(error_response(rejection.status(), code::INVALID, rejection.body_text())),
        }
    }
}

impl<T: JsonSchema> Part for Body<T> {
    fn describe(operation: &mut Operation) {
        operation.takes_body::<T>();
    }
}

/// The query in a URL.
pub(super) struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|rejection| ApiError::Invalid(rejection.body_text()))
    }
}

impl<T: JsonSchema> Part for Query<T> {
    fn describe(operation: &mut Operation) {
        operation.takes_query::<T>();
    }
}

/// The one variable part of a route.
pub(super) struct Segment(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(segment)| Self(segment)).map_err(|rejection| ApiError::Invalid(rejection.body_text()))
    }
}

impl Part for Segment {}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = match self {
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, code::INVALID),
            Self::Unauthorized(_) => (StatusCode::UNAUTHORIZED, code::UNAUTHORIZED),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, code::FORBIDDEN),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, code::NOT_FOUND),
            Self::Conflict(_) => (StatusCode::CONFLICT, code::CONFLICT),
            Self::ServerRefused(_) => (StatusCode::UNPROCESSABLE_ENTITY, code::SERVER_REFUSED),
            Self::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, code::UNAVAILABLE),
            Self::TooManyAttempts(_) => (StatusCode::TOO_MANY_REQUESTS, code::TOO_MANY_ATTEMPTS),
        };
        let mut response = error_response(status, code, self.to_string());
        response.headers_mut().extend(match self {
            Self::Unauthorized(_) => Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            Self::TooManyAttempts(wait) => Some((RETRY_AFTER, (wait.as_secs() + 1).into())),
            _ => None,
        });
        response
    }
}

pub(super) fn error_response(status: StatusCode, code: &str, message: String) -> Response {
    (status, Json(ErrorResponse { error: ErrorDetail { code: code.to_owned(), message } })).into_response()
}

/// A failure that is not the answer of the route itself, so that the same `Idempotency-Key` may fare better.
pub(super) fn try_again(message: String) -> Response {
    ([(RETRY_AFTER, "1")], ApiError::Unavailable(message)).into_response()
}
