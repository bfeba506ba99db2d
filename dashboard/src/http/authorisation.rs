//! What stands before each route: the check of the caller's role and, for a change, its record.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::body::to_bytes;
use axum::extract::{ConnectInfo, Query, Request};
use axum::http::header::{AUTHORIZATION, COOKIE};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use serde::Deserialize;
use slotway_topology::api::{SESSION_COOKIE, Subject};

use super::dispatch::LOGIN_REQUIRED;
use super::idempotency::{Attempt, IdempotencyKeys};
use super::table::{Access, Effect, Entry};
use crate::error::{ApiError, ApiResult};
use crate::operations::auth::{Authenticator, Caller, Presented};
use crate::state::events::{self, Kind};
use crate::wiring::{Dashboard, Instance};

const MAX_COOKIES: usize = 64;

/// For the routes that each dashboard answers itself, none of which changes anything.
pub(super) async fn own(
    instance: Arc<Instance>,
    entry: Entry,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let (head, body) = request.into_parts();
    authorize(&instance.authenticator, entry.access, &head)?;
    Ok(next.run(Request::from_parts(head, body)).await)
}

/// For the leader's routes.
pub(super) async fn leading(
    dashboard: Arc<Dashboard>,
    keys: Arc<IdempotencyKeys>,
    entry: Entry,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let (mut head, body) = request.into_parts();
    let caller = authorize(&dashboard.credentials.authenticator, entry.access, &head)?;
    head.extensions.insert(caller.clone());
    if entry.effect == Effect::None {
        return Ok(next.run(Request::from_parts(head, body)).await);
    }
    let body = to_bytes(body, usize::MAX).await.expect("the body is in memory");
    let (actor, is_dry_run) = (caller.actor(), is_dry_run(&entry, &head, &body));
    let attempt = Attempt::of(&actor.name, entry.effect, &head, &body)?;
    let fallback = format!("{}: {} {}", entry.summary, head.method, head.uri.path());
    let handling = next.run(Request::from_parts(head, body.into()));
    if is_dry_run {
        return Ok(handling.await);
    }
    let change = events::on_behalf(actor, async {
        events::explain(fallback);
        let response = handling.await;
        if response.status().is_success() {
            if let Some(text) = events::unrecorded() {
                dashboard.events.record(Kind::Changed, Subject::Cluster, text);
            }
            // So that no change is acknowledged whose record a crash could lose. A failure is tried again,
            // and logged, by the task that saves all other events.
            let _ = dashboard.events.save().await;
        }
        response
    });
    Ok(match attempt {
        Some(attempt) => keys.run_once(attempt, change).await,
        None => change.await,
    })
}

fn authorize(authenticator: &Authenticator, access: Access, head: &Parts) -> ApiResult<Caller> {
    let caller = identify(authenticator, head);
    match caller.session.role {
        _ if access == Access::Public => Ok(caller),
        Some(role) if access.roles().contains(&role) => Ok(caller),
        Some(role) => Err(ApiError::Forbidden(format!(
            "{} has the role {role}, and this takes {}",
            caller.actor().name,
            access.roles().iter().map(|role| role.name()).collect::<Vec<_>>().join(" or "),
        ))),
        None => Err(unauthorized(head)),
    }
}

pub(super) fn identify(authenticator: &Authenticator, head: &Parts) -> Caller {
    let peer = head.extensions.get::<ConnectInfo<SocketAddr>>();
    let address = peer.map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.ip().to_canonical());
    let must_log_in = head.headers.contains_key(LOGIN_REQUIRED);
    authenticator.identify(&Presented { token: token(head), cookies: cookies(head), address, must_log_in })
}

pub(super) fn unauthorized(head: &Parts) -> ApiError {
    ApiError::Unauthorized(match (token(head), cookies(head).first()) {
        (Some(_), _) => "the dashboard does not know this token, or it has expired".into(),
        (None, Some(_)) => "the session has ended: log in again".into(),
        (None, None) => "the dashboard requires a login or a token".into(),
    })
}

fn token(head: &Parts) -> Option<&str> {
    let (scheme, token) = head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Other programs on the host set cookies too, which need not be text.
fn cookies(head: &Parts) -> Vec<&str> {
    let cookies =
        head.headers.get_all(COOKIE).into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    cookies
        .filter_map(|cookie| {
            Some(str::from_utf8(cookie).ok()?.trim().strip_prefix(SESSION_COOKIE)?.split_once('=')?.1)
        })
        .take(MAX_COOKIES)
        .collect()
}

/// The flag counts only where the route reads it. Otherwise adding it would hide a real change.
fn is_dry_run(entry: &Entry, head: &Parts, body: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Flag {
        dry_run: bool,
    }
    let in_query = || Query::<Flag>::try_from_uri(&head.uri).is_ok_and(|query| query.dry_run);
    // A struct can also be read from an array, in which the first item is not this flag.
    let in_body = || {
        body.trim_ascii_start().starts_with(b"{")
            && serde_json::from_slice::<Flag>(body).is_ok_and(|flag| flag.dry_run)
    };
    let places = super::openapi::dry_run_places(entry);
    (places.query && in_query()) || (places.body && in_body())
}
