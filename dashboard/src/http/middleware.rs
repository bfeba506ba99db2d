//! What every request goes through on the dashboard that receives it, whether or not that one leads.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::{CACHE_CONTROL, ORIGIN, SET_COOKIE, X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use slotway_topology::api::{MAX_REQUEST_BYTES, code};
use tokio::time::timeout;

use super::dispatch::{FORWARDED_BY, FORWARDED_FOR};
use super::parts::{error_response, try_again};
use super::{authorisation, site};
use crate::wiring::Instance;

/// Load balancers ask for these under any name, and they tell nothing.
const PROBE_PATHS: [&str; 2] = ["/healthz", "/readyz"];
/// All that is read from a caller who has not logged in.
const MAX_STRANGER_BODY_BYTES: usize = 64 * 1024;
/// A follower that has only just joined may call before the leader has read the list of members.
const MEMBER_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn receive(State(instance): State<Arc<Instance>>, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let is_api = path.starts_with("/api/") || path == "/metrics";
    let is_https =
        request.headers().get(ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let mut response = match admit(&instance, request, is_api).await {
        Ok(request) => next.run(request).await,
        Err(refusal) => *refusal,
    };
    let headers = response.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    if is_api {
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    // Only the browser's word shows HTTPS that ends at a reverse proxy, or at a follower.
    if let Some(cookie) = headers.get_mut(SET_COOKIE).filter(|_| is_https) {
        *cookie = HeaderValue::try_from([cookie.as_bytes(), b"; Secure"].concat()).expect("both are valid");
    }
    response
}

async fn admit(instance: &Instance, request: Request, is_api: bool) -> Result<Request, Box<Response>> {
    let (mut head, body) = request.into_parts();
    if !PROBE_PATHS.contains(&head.uri.path()) {
        site::check_host(&instance.configs.borrow(), &head.headers).map_err(IntoResponse::into_response)?;
    }
    if is_api {
        site::check_origin(&head.headers).map_err(IntoResponse::into_response)?;
    }
    if head.headers.contains_key(FORWARDED_FOR) {
        let stranger =
            || try_again("the request was passed on by a dashboard that is not on this store".into());
        let address = forwarded_address(instance, &head).await.ok_or_else(stranger)?;
        head.extensions.insert(ConnectInfo(SocketAddr::new(address, 0)));
    }
    let body = read_body(instance, &head, body).await?;
    Ok(Request::from_parts(head, body.into()))
}

/// Only another dashboard may say whose request it is, since the address limits logins and goes into events.
async fn forwarded_address(instance: &Instance, head: &Parts) -> Option<IpAddr> {
    let token = head.headers.get(FORWARDED_BY)?.to_str().ok()?;
    timeout(MEMBER_TIMEOUT, async {
        let mut members = instance.members.subscribe();
        while !instance.authenticator.is_member(token) && members.changed().await.is_ok() {}
    })
    .await
    .ok()?;
    head.headers.get(FORWARDED_FOR)?.to_str().ok()?.parse().ok()
}

/// Reading it here bounds its size and time in one place, and no change starts on half a request.
async fn read_body(instance: &Instance, head: &Parts, body: Body) -> Result<Bytes, Box<Response>> {
    let is_known = authorisation::identify(&instance.authenticator, head).session.role.is_some();
    let limit = if is_known { MAX_REQUEST_BYTES } else { MAX_STRANGER_BODY_BYTES };
    let max_wait = instance.config.http_read_timeout;
    let (status, message) = match timeout(max_wait.0, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => return Ok(body.to_bytes()),
        Ok(Err(error)) if !error.is::<LengthLimitError>() => {
            (StatusCode::BAD_REQUEST, format!("cannot read the body: {error}"))
        }
        Ok(Err(_)) if !is_known => return Err(authorisation::unauthorized(head).into_response().into()),
        Ok(Err(_)) => (StatusCode::PAYLOAD_TOO_LARGE, format!("a body has at most {limit} bytes")),
        Err(_) => (StatusCode::REQUEST_TIMEOUT, format!("the body did not arrive within {max_wait}")),
    };
    Err(error_response(status, code::INVALID, message).into())
}
