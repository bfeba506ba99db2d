//! The table of the routes that the leader answers.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use slotway_topology::api::{
    self, Changed, JobChange, JobRequest, PauseRequest, SettingsRequest, WithProblems,
};

use super::explanations;
use super::parts::{Body, Query, Segment};
use super::table::Access::{Admin, Proxy, Read};
use super::table::{Route, delete, get, patch, post, put};
use crate::drivers::{failover, proxies};
use crate::error::ApiResult;
use crate::operations::admin::{
    addresses, check, colocation, departure, fix, groups, maintenance, recovery, replicas, roles, status,
};
use crate::operations::auth::Caller;
use crate::operations::commands::{pause, scripts, settings, users};
use crate::operations::insight;
use crate::operations::jobs::{control, start};
use crate::state::events::explain;
use crate::wiring::Dashboard;

type App = State<Arc<Dashboard>>;
type Routes = Vec<Route<Dashboard>>;

pub(super) fn table() -> Routes {
    let sections = [
        reading_routes,
        insight_routes,
        group_routes,
        role_routes,
        recovery_routes,
        job_routes,
        user_routes,
        proxy_routes,
        super::login::routes,
    ];
    sections.into_iter().flat_map(|section| section()).collect()
}

fn reading_routes() -> Routes {
    let status = async |app: App| {
        Json(WithProblems {
            answer: status::status(&app.proxies, &app.members.borrow()),
            problems: app.problems.list(),
        })
    };
    let problems = async |app: App| Json(app.problems.list());
    let topology = async |app: App| Json(app.cluster.state().topology.without_password_hashes());
    let check = async |app: App| Json(check::check(&app.admin, &app.problems).await);
    let events = async |app: App, Query(query)| Json(app.events.list(query).await);
    let locate = async |app: App, Body(body)| status::locate(&app.cluster.state().topology, body).map(Json);
    let rules = async |app: App| Json(colocation::list(&app.cluster.state().topology));
    vec![
        get(api::STATUS_ROUTE, Read, "Show the groups, servers, proxies and dashboards", status),
        get(api::PROBLEMS_ROUTE, Read, "List what is wrong, and what to do about it", problems),
        get(api::TOPOLOGY_ROUTE, Read, "Show the topology that proxies route by", topology),
        get(api::CHECK_ROUTE, Read, "Look for faults, reading every key's name", check),
        get(api::EVENTS_ROUTE, Read, "List the event history, or wait for the next event", events),
        post(api::LOCATE_ROUTE, Read, "Find a key's slot, rule and group", locate).routine(),
        get(api::COLOCATION_ROUTE, Read, "List the colocation rules", rules),
    ]
}

fn insight_routes() -> Routes {
    let traffic = async |app: App, Query(query)| Json(insight::traffic(&app.insight, query));
    let hot_keys = async |app: App| Json(insight::hot_keys(&app.insight));
    let slow_log = async |app: App, Query(query)| Json(insight::slow_log::read(&app.insight, query).await);
    let big_keys =
        async |app: App, Query(query)| insight::big_keys::advance(&app.insight, query).await.map(Json);
    vec![
        get(api::TRAFFIC_ROUTE, Read, "Show throughput, latency, errors and replication lag", traffic),
        get(api::HOT_KEYS_ROUTE, Read, "List the keys that get the most requests", hot_keys),
        get(api::SLOW_LOG_ROUTE, Read, "List the commands that the servers found slow", slow_log),
        get(api::BIG_KEYS_ROUTE, Read, "Scan for a second, and list the largest keys so far", big_keys),
    ]
}

fn group_routes() -> Routes {
    let create = async |app: App, Body(body)| groups::create(&app.admin, body).await.map(Json);
    let add = async |app: App, Body(body)| groups::add(&app.admin, body).await.map(Json);
    let set =
        async |app: App, Segment(name), Body(body)| groups::set(&app.admin, &name, body).await.map(Json);
    let remove = async |app: App, Segment(name), Query(query)| {
        changed(departure::remove_group(&app.admin, &name, query).await)
    };
    let fix = async |app: App| fix::fix(&app.admin, &app.problems).await.map(Json);
    vec![
        post(api::CLUSTER_ROUTE, Admin, "Make the first groups", create),
        post(api::GROUPS_ROUTE, Admin, "Add a group without slots", add),
        patch(api::GROUP_ROUTE, Admin, "Change a group's options", set),
        delete(api::GROUP_ROUTE, Admin, "Remove a group that owns no slots", remove),
        post(api::FIX_ROUTE, Admin, "Repair what can be repaired without loss", fix),
    ]
}

fn role_routes() -> Routes {
    let fail_over =
        async |app: App, Segment(name), Body(body)| roles::fail_over(&app.admin, &name, body).await.map(Json);
    let add =
        async |app: App, Segment(name), Body(body)| replicas::add(&app.admin, &name, body).await.map(Json);
    let remove =
        async |app: App, Segment(name), Body(body)| replicas::remove(&app.admin, &name, body).await.map(Json);
    vec![
        post(api::FAILOVER_ROUTE, Admin, "Make a replica the primary", fail_over),
        post(api::REPLICAS_ROUTE, Admin, "Add a replica", add),
        post(api::REPLICAS_REMOVE_ROUTE, Admin, "Remove a replica", remove),
    ]
}

fn recovery_routes() -> Routes {
    let recover = async |app: App, Body(body)| recovery::recover(&app.admin, body).await.map(Json);
    let move_server = async |app: App, Body(body)| addresses::move_server(&app.admin, body).await.map(Json);
    let wipe = async |app: App, Body(body)| addresses::wipe(&app.admin, body).await.map(Json);
    let maintain = async |app: App, Segment(name), Body(body)| {
        let members = app.members.borrow().clone();
        maintenance::set(&app.admin, &members, &name, body).await.map(Json)
    };
    let release = async |app: App, Segment(name), Body(body)| {
        departure::release(&app.admin, &name, body).await.map(Json)
    };
    vec![
        post(api::RECOVER_ROUTE, Admin, "Rebuild a lost or old store from the servers", recover),
        post(api::SERVER_MOVE_ROUTE, Admin, "Follow a server's data to a new address", move_server),
        post(api::SERVER_WIPE_ROUTE, Admin, "Overwrite a replica that is in quarantine", wipe),
        put(api::MAINTENANCE_ROUTE, Admin, "Begin or end a group's maintenance", maintain),
        post(api::RELEASE_ROUTE, Admin, "Give a group's servers back, with their data", release),
    ]
}

fn job_routes() -> Routes {
    let list = async |app: App| Json(control::list(&app.jobs));
    let start = async |app: App, Body(body): Body<api::Agreed<JobRequest>>| {
        explain(explanations::task(&body.request.task));
        start::start(&app.admin, &app.jobs, body).await.map(Json)
    };
    let show =
        async |app: App, Segment(id), Query(query)| control::show(&app.jobs, &id, query).await.map(Json);
    let change = async |app: App, Segment(id): Segment, Body(body): Body<JobChange>| {
        explain(explanations::job_change(&id, body));
        control::change(&app.jobs, &id, body).await.map(Json)
    };
    vec![
        get(api::JOBS_ROUTE, Read, "List the jobs", list),
        post(api::JOBS_ROUTE, Admin, "Plan a move of data, and start its job", start),
        get(api::JOB_ROUTE, Read, "Show a job, or wait for its state to change", show),
        patch(api::JOB_ROUTE, Admin, "Steer a job", change),
    ]
}

fn user_routes() -> Routes {
    let set = async |app: App, Body(body)| changed(users::set(&app.proxies, body).await);
    let remove = async |app: App, Body(body)| users::remove(&app.proxies, body).await.map(Json);
    vec![
        put(api::USERS_ROUTE, Proxy, "Create or change a user of the proxies", set).secret(),
        post(api::USERS_REMOVE_ROUTE, Proxy, "Remove users of the proxies", remove),
    ]
}

fn proxy_routes() -> Routes {
    let sync = async |app: App, Segment(id): Segment, caller: Extension<Caller>, Body(body)| {
        let answer = proxies::sync(&app.proxies, &id, caller.address, body).await?;
        if caller.session.name.is_none() {
            app.credentials.note_tokenless(id);
        }
        ApiResult::Ok(Json(answer))
    };
    let withdraw = async |app: App, Segment(id)| changed(proxies::withdraw(&app.proxies, &id).await);
    let report = async |app: App, Body(body)| changed(failover::receive(&app.proxies, body));
    let set = async |app: App, Body(body): Body<SettingsRequest>| {
        explain(explanations::settings(&body));
        changed(settings::set(&app.servers, body).await)
    };
    let remember = async |app: App, Body(body)| changed(scripts::remember(&app.servers, body).await);
    let flush = async |app: App| changed(scripts::flush(&app.proxies).await);
    let start_pause = async |app: App, Body(body): Body<PauseRequest>| {
        explain(explanations::pause(body));
        changed(pause::start(&app.proxies, body).await)
    };
    let end_pause = async |app: App| changed(pause::end(&app.proxies).await);
    vec![
        post(api::SYNC_ROUTE, Proxy, "Register a proxy, and wait for the next topology", sync).routine(),
        delete(api::PROXY_ROUTE, Proxy, "Withdraw a proxy that is exiting", withdraw),
        post(api::REPORTS_ROUTE, Proxy, "Report the primaries that an observer suspects", report).routine(),
        put(api::SETTINGS_ROUTE, Proxy, "Change data settings on every server", set),
        post(api::SCRIPTS_ROUTE, Proxy, "Remember scripts for new and restarted servers", remember).routine(),
        delete(api::SCRIPTS_ROUTE, Proxy, "Flush every script", flush),
        put(api::PAUSE_ROUTE, Proxy, "Pause every proxy's clients", start_pause),
        delete(api::PAUSE_ROUTE, Proxy, "End the pause of clients", end_pause),
    ]
}

fn changed(epoch: ApiResult<u64>) -> ApiResult<Json<Changed>> {
    epoch.map(|epoch| Json(Changed { epoch }))
}
