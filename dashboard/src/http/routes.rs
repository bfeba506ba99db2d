//! Which function answers which route.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{ConnectInfo, State};
use axum::routing::{delete, get, patch, post, put};
use axum::{Json, Router};
use slotway_topology::api::{self, Changed};

use super::{Body, Query, Segment};
use crate::admin::{check, colocation, fix, groups, removal, roles, status};
use crate::error::ApiResult;
use crate::migration::{control, start};
use crate::{Dashboard, failover, pause, proxies, scripts, settings};

type App = State<Arc<Dashboard>>;

pub(super) fn router() -> Router<Arc<Dashboard>> {
    Router::new()
        .merge(reading_routes())
        .merge(admin_routes())
        .merge(role_routes())
        .merge(job_routes())
        .merge(proxy_routes())
}

fn reading_routes() -> Router<Arc<Dashboard>> {
    let locate = async |app: App, Body(body)| status::locate(&app.cluster.state().topology, body).map(Json);
    let rules = async |app: App| Json(colocation::list(&app.cluster.state().topology));
    Router::new()
        .route(api::STATUS_ROUTE, get(async |app: App| Json(status::status(&app))))
        .route(api::TOPOLOGY_ROUTE, get(async |app: App| Json(app.cluster.state().topology.clone())))
        .route(api::CHECK_ROUTE, get(async |app: App| Json(check::check(&app).await)))
        .route(api::EVENTS_ROUTE, get(async |app: App, Query(query)| Json(app.events.list(query).await)))
        .route(api::LOCATE_ROUTE, post(locate))
        .route(api::COLOCATION_ROUTE, get(rules))
}

fn admin_routes() -> Router<Arc<Dashboard>> {
    let create = async |app: App, Body(body)| groups::create(&app, body).await.map(Json);
    let add_group = async |app: App, Body(body)| groups::add(&app, body).await.map(Json);
    let set_group =
        async |app: App, Segment(name), Body(body)| groups::set(&app, &name, body).await.map(Json);
    Router::new()
        .route(api::CLUSTER_ROUTE, post(create))
        .route(api::GROUPS_ROUTE, post(add_group))
        .route(api::GROUP_ROUTE, patch(set_group))
}

fn job_routes() -> Router<Arc<Dashboard>> {
    let list = async |app: App| Json(control::list(&app));
    let start = async |app: App, Body(body)| start::start(&app, body).await.map(Json);
    let show = async |app: App, Segment(id), Query(query)| control::show(&app, &id, query).await.map(Json);
    let change = async |app: App, Segment(id), Body(body)| control::change(&app, &id, body).await.map(Json);
    let remove_group = async |app: App, Segment(name), Query(query)| {
        changed(removal::remove_group(&app, &name, query).await)
    };
    Router::new()
        .route(api::JOBS_ROUTE, get(list).post(start))
        .route(api::JOB_ROUTE, get(show).patch(change))
        .route(api::GROUP_ROUTE, delete(remove_group))
}

fn role_routes() -> Router<Arc<Dashboard>> {
    let fail_over =
        async |app: App, Segment(name), Body(body)| roles::fail_over(&app, &name, body).await.map(Json);
    let add =
        async |app: App, Segment(name), Body(body)| roles::add_replica(&app, &name, body).await.map(Json);
    let remove =
        async |app: App, Segment(name), Body(body)| roles::remove_replica(&app, &name, body).await.map(Json);
    let report = async |app: App, Body(body)| changed(failover::receive(&app, body));
    Router::new()
        .route(api::FAILOVER_ROUTE, post(fail_over))
        .route(api::REPLICAS_ROUTE, post(add))
        .route(api::REPLICAS_REMOVE_ROUTE, post(remove))
        .route(api::FIX_ROUTE, post(async |app: App| Json(fix::fix(&app).await)))
        .route(api::REPORTS_ROUTE, post(report))
}

fn proxy_routes() -> Router<Arc<Dashboard>> {
    let sync = async |app: App, Segment(id), peer: ConnectInfo<SocketAddr>, Body(body)| {
        proxies::sync(&app, &id, peer.ip(), body).await.map(Json)
    };
    let withdraw = async |app: App, Segment(id)| changed(proxies::withdraw(&app, &id).await);
    let set = async |app: App, Body(body)| changed(settings::set(&app, body).await);
    let remember = async |app: App, Body(body)| changed(scripts::remember(&app, body).await);
    let flush = async |app: App| changed(scripts::flush(&app).await);
    let start_pause = async |app: App, Body(body)| changed(pause::start(&app, body).await);
    let end_pause = async |app: App| changed(pause::end(&app).await);
    Router::new()
        .route(api::SYNC_ROUTE, post(sync))
        .route(api::PROXY_ROUTE, delete(withdraw))
        .route(api::SETTINGS_ROUTE, put(set))
        .route(api::SCRIPTS_ROUTE, post(remember).delete(flush))
        .route(api::PAUSE_ROUTE, put(start_pause).delete(end_pause))
}

fn changed(epoch: ApiResult<u64>) -> ApiResult<Json<Changed>> {
    epoch.map(|epoch| Json(Changed { epoch }))
}
