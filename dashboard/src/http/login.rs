//! The routes of sessions, accounts and tokens.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::SET_COOKIE;
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::{Extension, Json};
use slotway_topology::api::{self, Login, SESSION_COOKIE, Session};

use super::operation::Operation;
use super::parts::{Body, Part, Query, Segment};
use super::table::Access::{Admin, Public};
use super::table::{Route, delete, get, patch, post};
use crate::error::ApiResult;
use crate::operations::auth::{Caller, accounts, sessions};
use crate::util::sha256_hex;
use crate::wiring::Dashboard;

type App = State<Arc<Dashboard>>;

pub(super) fn routes() -> Vec<Route<Dashboard>> {
    let session = async |Extension(caller): Extension<Caller>| Json(caller.session);
    let accounts = async |app: App| Json(accounts::accounts(&app.credentials));
    let add_account =
        async |app: App, Body(body)| accounts::add_account(&app.credentials, body).await.map(Json);
    let set_account = async |app: App, Segment(name), Body(body)| {
        accounts::set_account(&app.credentials, &name, body).await.map(Json)
    };
    let remove_account = async |app: App, Segment(name), Query(query)| {
        accounts::remove_account(&app.credentials, &name, query).await.map(Json)
    };
    let tokens = async |app: App| Json(accounts::tokens(&app.credentials));
    let add_token = async |app: App, Body(body)| accounts::add_token(&app.credentials, body).await.map(Json);
    let remove_token = async |app: App, Segment(name), Query(query)| {
        accounts::remove_token(&app.credentials, &name, query).await.map(Json)
    };
    vec![
        get(api::SESSION_ROUTE, Public, "Say who the caller is, and whether a login is required", session),
        post(api::SESSION_ROUTE, Public, "Log in, and set the session's cookie", log_in).routine(),
        delete(api::SESSION_ROUTE, Public, "Log out", log_out).routine(),
        get(api::ACCOUNTS_ROUTE, Admin, "List the accounts", accounts),
        post(api::ACCOUNTS_ROUTE, Admin, "Add an account", add_account).secret(),
        patch(api::ACCOUNT_ROUTE, Admin, "Change an account's role or password", set_account).secret(),
        delete(api::ACCOUNT_ROUTE, Admin, "Remove an account, and end its sessions", remove_account),
        get(api::TOKENS_ROUTE, Admin, "List the tokens", tokens),
        post(api::TOKENS_ROUTE, Admin, "Add a token", add_token).secret(),
        delete(api::TOKEN_ROUTE, Admin, "Remove a token", remove_token),
    ]
}

async fn log_in(
    app: App,
    Extension(caller): Extension<Caller>,
    Body(login): Body<Login>,
) -> ApiResult<WithCookie> {
    let (session, cookie) = sessions::log_in(&app.credentials, caller, login).await?;
    Ok(WithCookie {
        session,
        cookie,
        cluster_id: app.cluster.state().topology.cluster_id.clone(),
        lifetime_seconds: app.servers.config.now().session_lifetime.0.as_secs(),
    })
}

async fn log_out(app: App, Extension(caller): Extension<Caller>) -> ApiResult<WithCookie> {
    Ok(WithCookie {
        session: sessions::log_out(&app.credentials, caller).await?,
        cookie: String::new(),
        cluster_id: app.cluster.state().topology.cluster_id.clone(),
        lifetime_seconds: 0,
    })
}

struct WithCookie {
    session: Session,
    cookie: String,
    cluster_id: String,
    lifetime_seconds: u64,
}

impl IntoResponse for WithCookie {
    fn into_response(self) -> Response {
        let Self { session, cookie, cluster_id, lifetime_seconds } = self;
        // Cookies know no ports, so a login to another cluster's dashboard on this host replaces the first of these.
        let names = [
            SESSION_COOKIE.to_owned(),
            format!("{SESSION_COOKIE}_{}", &sha256_hex(cluster_id.as_bytes())[..12]),
        ];
        let header =
            |name| format!("{name}={cookie}; Max-Age={lifetime_seconds}; Path=/; HttpOnly; SameSite=Strict");
        (AppendHeaders(names.map(|name| (SET_COOKIE, header(name)))), Json(session)).into_response()
    }
}

impl Part for WithCookie {
    fn describe(operation: &mut Operation) {
        operation.answers::<Session>();
    }
}
