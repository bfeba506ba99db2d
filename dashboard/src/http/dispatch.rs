//! Taking a request to whichever dashboard leads.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::body::{Body, Bytes, to_bytes};
use axum::extract::{ConnectInfo, Request};
use axum::http::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, ORIGIN, TRANSFER_ENCODING, UPGRADE,
};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, Uri, Version};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use slotway_link::http;
use slotway_topology::api::{ErrorDetail, ErrorResponse, code};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tower_service::Service;

use super::parts::try_again;
use super::site::FETCH_SITE;
use crate::wiring::{Instance, Leader, Remote, Role};

/// The caller's IP address, on a request that a follower passes on.
pub(super) const FORWARDED_FOR: HeaderName = HeaderName::from_static("slotway-forwarded-for");
/// That follower's own token. The caller's stays where it was, for the leader to judge.
pub(super) const FORWARDED_BY: HeaderName = HeaderName::from_static("slotway-forwarded-by");
/// Set by a follower that requires a login, so that a leader without credentials does not open its port.
pub(super) const LOGIN_REQUIRED: HeaderName = HeaderName::from_static("slotway-login-required");
/// How long a request waits for there to be a leader. It is less than a proxy waits for its answer.
const LEADER_TIMEOUT: Duration = Duration::from_secs(2);
const STOPPED_LEADING: &str = "the leading dashboard changed during the request, which may have taken effect";

/// Answers as the leader, or passes the request on to it.
pub(super) async fn dispatch(instance: &Instance, mut request: Request) -> Response {
    let is_forwarded = request.headers().contains_key(FORWARDED_FOR);
    let (mut roles, mut deadline) = (instance.role.subscribe(), Instant::now() + LEADER_TIMEOUT);
    loop {
        let role = roles.borrow_and_update().clone();
        let obstacle = match role {
            Role::Leading(leader) if !leader.dashboard.cluster.term.has_lapsed() => {
                return in_term(leader, request).await;
            }
            // A request is passed on only once, so dashboards that disagree cannot send it in circles.
            Role::Following(remote) if !is_forwarded => {
                let (head, body) = request.into_parts();
                let body = to_bytes(body, usize::MAX).await.expect("the body is in memory");
                // Otherwise a leader that is frozen would keep the request for ever.
                let mut changes = roles.clone();
                let outcome = tokio::select! {
                    outcome = forward(instance, &remote, head.clone(), body.clone()) => outcome,
                    _ = changes.changed() => Err(None),
                };
                deadline = Instant::now() + LEADER_TIMEOUT;
                let can_repeat = head.method.is_safe() || matches!(outcome, Err(Some(_)));
                request = Request::from_parts(head, body.into());
                match outcome {
                    Ok(response) => return response,
                    Err(_) if !can_repeat => return try_again(STOPPED_LEADING.into()),
                    Err(cause) => cause.unwrap_or_else(|| format!("{} does not answer", remote.address)),
                }
            }
            Role::Waiting(cause) => cause,
            _ => "the lead is changing hands".into(),
        };
        if timeout_at(deadline, roles.changed()).await.is_err() {
            return try_again(format!("no leading dashboard is in reach: {obstacle}"));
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
    finished.map_or_else(|_| try_again(STOPPED_LEADING.into()), IntoResponse::into_response)
}

/// The error has a cause if the request was certainly not sent.
async fn forward(
    instance: &Instance,
    remote: &Remote,
    mut head: Parts,
    body: Bytes,
) -> Result<Response, Option<String>> {
    let caller =
        head.extensions.get::<ConnectInfo<SocketAddr>>().map_or([127, 0, 0, 1].into(), |peer| peer.ip());
    head.headers
        .insert(FORWARDED_FOR, HeaderValue::try_from(caller.to_string()).expect("an address is ASCII"));
    head.headers.insert(
        FORWARDED_BY,
        HeaderValue::try_from(instance.authenticator.own_token.expose()).expect("a token is ASCII"),
    );
    if instance.authenticator.has_configured_admin() {
        head.headers.insert(LOGIN_REQUIRED, HeaderValue::from_static("true"));
    }
    // The name and the origin were checked here, and the leader may go by other names.
    for name in [CONNECTION, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING, UPGRADE, HOST, ORIGIN, FETCH_SITE] {
        head.headers.remove(name);
    }
    // A URI in absolute form would name this dashboard too.
    head.uri = head.uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    head.version = Version::HTTP_11;
    match remote.client.send(Request::from_parts(head, body)).await {
        Ok(response) => Ok(response.map(Body::from)),
        Err(error @ http::Error::Unreachable(_)) => Err(Some(error.to_string())),
        Err(_) => Err(None),
    }
}

/// For whom the process calls its own API.
#[derive(Clone, Copy)]
pub(crate) struct LocalCaller {
    pub address: IpAddr,
    /// Whether this dashboard answers for it. Otherwise it is anyone who has not logged in.
    pub is_trusted: bool,
}

impl LocalCaller {
    /// The dashboard itself.
    pub(crate) const OWN: Self = Self { address: IpAddr::V4(Ipv4Addr::LOCALHOST), is_trusted: true };
}

/// Calls the API from inside this process, with the same result whether it leads or follows.
pub(crate) async fn call<T: DeserializeOwned>(
    instance: &Instance,
    caller: LocalCaller,
    method: Method,
    path: &str,
    body: serde_json::Value,
) -> Result<T, ErrorDetail> {
    let request = Request::builder().method(method).uri(path).header(CONTENT_TYPE, "application/json");
    let mut request = request.extension(ConnectInfo(SocketAddr::new(caller.address, 0)));
    if caller.is_trusted {
        request =
            request.header(AUTHORIZATION, format!("Bearer {}", instance.authenticator.own_token.expose()));
    }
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
