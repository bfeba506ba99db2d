//! Taking a request to whichever dashboard leads.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{ConnectInfo, Request};
use axum::http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, TRANSFER_ENCODING, UPGRADE};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use slotway_link::http;
use slotway_topology::api::{ErrorDetail, ErrorResponse, MAX_REQUEST_BYTES, code};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tower_service::Service;

use super::parts::error_response;
use crate::Instance;
use crate::error::ApiError;
use crate::leadership::{Leader, Remote, Role};

/// The caller's IP address, on a request that a follower passes on.
const FORWARDED_FOR: HeaderName = HeaderName::from_static("slotway-forwarded-for");
/// How long a request waits for there to be a leader. It is less than a proxy waits for its answer.
const LEADER_PATIENCE: Duration = Duration::from_secs(2);
const STOPPED_LEADING: &str = "the leading dashboard changed during the request, which may have taken effect";

/// Answers as the leader, or passes the request on to it.
pub(super) async fn dispatch(instance: &Instance, mut request: Request) -> Response {
    let caller = request.headers().get(FORWARDED_FOR).and_then(|ip| ip.to_str().ok()?.parse::<IpAddr>().ok());
    if let Some(ip) = caller {
        request.extensions_mut().insert(ConnectInfo(SocketAddr::new(ip, 0)));
    }
    let (mut roles, mut deadline) = (instance.role.subscribe(), Instant::now() + LEADER_PATIENCE);
    loop {
        let role = roles.borrow_and_update().clone();
        let obstacle = match role {
            Role::Leading(leader) if !leader.dashboard.term.has_lapsed() => {
                return in_term(leader, request).await;
            }
            // A request is passed on only once, so dashboards that disagree cannot send it in circles.
            Role::Following(remote) if caller.is_none() => {
                let (head, body) = request.into_parts();
                let body = match to_bytes(body, MAX_REQUEST_BYTES).await {
                    Ok(body) => body,
                    Err(error) => {
                        return error_response(
                            StatusCode::PAYLOAD_TOO_LARGE,
                            code::INVALID,
                            error.to_string(),
                        );
                    }
                };
                // Otherwise a leader that is frozen would keep the request for ever.
                let mut changes = roles.clone();
                let outcome = tokio::select! {
                    outcome = forward(&remote, head.clone(), body.clone()) => outcome,
                    _ = changes.changed() => Err(None),
                };
                deadline = Instant::now() + LEADER_PATIENCE;
                let can_repeat = head.method.is_safe() || matches!(outcome, Err(Some(_)));
                request = Request::from_parts(head, body.into());
                match outcome {
                    Ok(response) => return response,
                    Err(_) if !can_repeat => {
                        return ApiError::Unavailable(STOPPED_LEADING.into()).into_response();
                    }
                    Err(cause) => cause.unwrap_or_else(|| format!("{} does not answer", remote.address)),
                }
            }
            Role::Waiting(cause) => cause,
            _ => "the lead is changing hands".into(),
        };
        if timeout_at(deadline, roles.changed()).await.is_err() {
            return ApiError::Unavailable(format!("no leading dashboard is in reach: {obstacle}"))
                .into_response();
        }
    }
}

/// Runs a request inside the term. A read is dropped when its client hangs up; a change runs to its end.
async fn in_term(mut leader: Leader, request: Request) -> Response {
    let is_read = request.method().is_safe();
    let handler = leader.router.call(request);
    let finished = if is_read {
        let mut task = JoinSet::new();
        task.spawn_on(handler, &leader.runtime);
        task.join_next().await.expect("a task was spawned")
    } else {
        leader.runtime.spawn(handler).await
    };
    finished.map_err(|_| ApiError::Unavailable(STOPPED_LEADING.into())).into_response()
}

/// The error has a cause if the request was certainly not sent.
async fn forward(remote: &Remote, mut head: Parts, body: Bytes) -> Result<Response, Option<String>> {
    let caller =
        head.extensions.get::<ConnectInfo<SocketAddr>>().map_or([127, 0, 0, 1].into(), |peer| peer.ip());
    head.headers
        .insert(FORWARDED_FOR, HeaderValue::try_from(caller.to_string()).expect("an address is ASCII"));
    for name in [CONNECTION, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING, UPGRADE] {
        head.headers.remove(name);
    }
    head.version = Version::HTTP_11;
    match remote.client.send(Request::from_parts(head, body)).await {
        Ok(response) => Ok(response.map(Body::from)),
        Err(error @ http::Error::Unreachable(_)) => Err(Some(error.to_string())),
        Err(_) => Err(None),
    }
}

/// Calls the API from inside this process, with the same result whether it leads or follows.
pub(crate) async fn call<T: DeserializeOwned>(
    instance: &Instance,
    method: Method,
    path: &str,
    body: serde_json::Value,
) -> Result<T, ErrorDetail> {
    let request = Request::builder().method(method).uri(path).header(CONTENT_TYPE, "application/json");
    let body = if body.is_null() { Body::empty() } else { body.to_string().into() };
    let response = dispatch(instance, request.body(body).expect("our own paths are valid")).await;
    let is_success = response.status().is_success();
    let unexpected = |message: String| ErrorDetail { code: code::UNAVAILABLE.into(), message };
    let body =
        to_bytes(response.into_body(), usize::MAX).await.map_err(|error| unexpected(error.to_string()))?;
    let outcome = match is_success {
        true => serde_json::from_slice(&body).map(Ok),
        false => serde_json::from_slice(&body).map(|ErrorResponse { error }| Err(error)),
    };
    outcome.map_err(|error| unexpected(error.to_string()))?
}
