//! The table of the routes that the leader answers.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::{Extension, Json};
use slotway_topology::api::{self, Changed, JobChange, JobRequest, PauseRequest, SettingsRequest};

use super::explanations;
use super::parts::{Binary, Body, Query, Segment, Upload};
use super::table::Access::{Admin, Proxy, Read};
use super::table::{Route, delete, get, patch, post, put};
use crate::drivers::{failover, proxies};
use crate::error::ApiResult;
use crate::operations::admin::{
    addresses, check, colocation, departure, fix, groups, maintenance, policy, recovery, replicas, roles,
    status,
};
use crate::operations::auth::Caller;
use crate::operations::commands::{pause, scripts, settings, users};
use crate::operations::insight;
use crate::operations::jobs::{balance, control, export, start};
use crate::state::events::explain;
use crate::util::lock;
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
        backup_routes,
        user_routes,
        policy_routes,
        client_routes,
        proxy_routes,
        super::login::routes,
    ];
    sections.into_iter().flat_map(|section| section()).collect()
}

fn reading_routes() -> Routes {
    let status = async |app: App| {
        Json(app.problems.attach(status::status(&app.proxies, &app.members.borrow()), app.problems.list()))
    };
    let problems = async |app: App| Json(app.problems.list());
    let topology = async |app: App| Json(app.cluster.state().topology.without_password_hashes());
    let epoch = async |app: App| Json(Changed { epoch: app.cluster.state().topology.epoch });
    let check = async |app: App| Json(check::check(&app.admin, &app.problems).await);
    let events = async |app: App, Query(query)| Json(app.events.list(query).await);
    let locate = async |app: App, Body(body)| status::locate(&app.cluster.state().topology, body).map(Json);
    let rules = async |app: App| Json(colocation::list(&app.cluster.state().topology));
    vec![
        get(api::STATUS_ROUTE, Read, "Show the groups, servers, proxies and dashboards", status),
        get(api::PROBLEMS_ROUTE, Read, "List what is wrong, and what to do about it", problems),
        get(api::TOPOLOGY_ROUTE, Read, "Show the topology that proxies route by", topology),
        get(api::EPOCH_ROUTE, Read, "Show the topology's epoch", epoch),
        get(api::CHECK_ROUTE, Read, "Look for faults, reading every key's name", check),
        get(api::EVENTS_ROUTE, Read, "List the event history, or wait for the next event", events),
        post(api::LOCATE_ROUTE, Read, "Find a key's slot, rule and group", locate).routine(),
        get(api::COLOCATION_ROUTE, Read, "List the colocation rules", rules),
    ]
}

fn insight_routes() -> Routes {
    let traffic = async |app: App, Query(query)| Json(insight::traffic(&app.insight, query));
    let hot_keys = async |app: App| Json(insight::hot_keys(&app.insight));
    let slow_log = async |app: App, Query(query)| Json(insight::slow_log::search(&app.insight, query).await);
    let big_keys =
        async |app: App, Query(query)| insight::big_keys::advance(&app.insight, query).await.map(Json);
    let overview = async |app: App| {
        let (state, traffic, now) = (app.cluster.state(), lock(&app.proxies.traffic), Instant::now());
        Json(api::Overview {
            keys: insight::keys(&app.insight),
            zones: policy::zones(&state),
            pins: balance::pins(&state),
            backups: app.backups.status(),
            cache: traffic.cache(now),
            across_groups: traffic.across_groups(now),
        })
    };
    vec![
        get(api::OVERVIEW_ROUTE, Read, "Show the keys, backups, caches and work across groups", overview),
        get(api::TRAFFIC_ROUTE, Read, "Show throughput, latency, errors and replication lag", traffic),
        get(api::HOT_KEYS_ROUTE, Read, "List the keys that get the most requests", hot_keys),
        get(api::SLOW_LOG_ROUTE, Read, "Search the slow commands of all servers and proxies", slow_log),
        get(api::BIG_KEYS_ROUTE, Read, "Scan for a second, and list the largest keys so far", big_keys),
    ]
}

fn group_routes() -> Routes {
    let create =
        async |app: App, Query(query), Body(body)| groups::create(&app.admin, query, body).await.map(Json);
    let add = async |app: App, Body(body)| groups::add(&app.admin, body).await.map(Json);
    let set = async |app: App, Segment(name), Query(query), Body(body)| {
        groups::set(&app.admin, &name, query, body).await.map(Json)
    };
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
    let start = async |app: App, Query(query), Body(body): Body<api::Agreed<JobRequest>>| {
        explain(explanations::task(&body.request.task));
        start::start(&app.admin, &app.jobs, query, body).await.map(Json)
    };
    let show =
        async |app: App, Segment(id), Query(query)| control::show(&app.jobs, &id, query).await.map(Json);
    let change = async |app: App, Segment(id): Segment, Body(body): Body<JobChange>| {
        explain(explanations::job_change(&id, body));
        control::change(&app.jobs, &id, body).await.map(Json)
    };
    let export = async |app: App, Body(body)| export::start(&app.admin, &app.jobs, body).await.map(Json);
    let load = async |app: App, Query(query)| balance::plan_by_load(&app.proxies, query).await.map(Json);
    let pins = async |app: App| Json(balance::pins(&app.cluster.state()));
    let pin = async |app: App, Body(body): Body<api::PinRequest>| {
        explain(format!("the slots {} were {}", body.slots, if body.pinned { "pinned" } else { "unpinned" }));
        balance::pin(&app.admin, body).await.map(Json)
    };
    vec![
        get(api::LOAD_ROUTE, Read, "Show each group's load, and the moves that would even it out", load),
        get(api::PINS_ROUTE, Read, "List the slots that no job may move", pins),
        put(api::PINS_ROUTE, Admin, "Pin slots to the groups that own them, or unpin them", pin),
        get(api::JOBS_ROUTE, Read, "List the jobs", list),
        post(api::JOBS_ROUTE, Admin, "Plan a move of data, and start its job", start),
        post(api::EXPORTS_ROUTE, Admin, "Plan a copy of the cluster to one Redis, and start its job", export),
        get(api::JOB_ROUTE, Read, "Show a job, or wait for its state to change", show),
        patch(api::JOB_ROUTE, Admin, "Steer a job", change),
    ]
}

fn backup_routes() -> Routes {
    let done = |app: &App| Json(Changed { epoch: app.cluster.state().topology.epoch });
    let back_up = async |app: App| {
        explain("a backup was begun");
        app.backups.begin_backup().await.map(Json)
    };
    let read = async |app: App, Segment(id): Segment, Body(body)| {
        app.backups.backup_page(&id, body).await.map(Binary)
    };
    let finish =
        async move |app: App, Segment(id): Segment| app.backups.finish_backup(&id).await.map(|()| done(&app));
    let abandon = async move |app: App, Segment(id): Segment| {
        app.backups.abandon(&id);
        done(&app)
    };
    let restore = async |app: App, Body(body)| app.backups.restores.begin(body).await.map(Json);
    let write = async |app: App, Segment(id): Segment, Query(query): Query<api::PageQuery>, Upload(page)| {
        app.backups.restores.page(&id, query.offset, page).await.map(Json)
    };
    let agree = async move |app: App, Segment(id): Segment| {
        app.backups.restores.agree(&id).await.map(|()| done(&app))
    };
    vec![
        post(api::BACKUPS_ROUTE, Admin, "Start a snapshot of every group, at one moment", back_up).secret(),
        post(api::BACKUP_PAGES_ROUTE, Admin, "Fetch the next bytes of a snapshot", read).routine(),
        post(api::BACKUP_ROUTE, Admin, "Record that a backup is stored", finish),
        delete(api::BACKUP_ROUTE, Admin, "Give a backup up", abandon).routine(),
        post(api::RESTORES_ROUTE, Admin, "Begin to check RDB files for a restore", restore).routine(),
        post(api::RESTORE_PAGES_ROUTE, Admin, "Send the next bytes of a restore's files", write).routine(),
        post(api::RESTORE_ROUTE, Admin, "Let a restore write what was checked", agree),
        delete(api::RESTORE_ROUTE, Admin, "Give a restore up", abandon).routine(),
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

fn policy_routes() -> Routes {
    let zones = async |app: App| Json(policy::zones(&app.cluster.state()));
    let set_zones = async |app: App, Body(body): Body<api::ZonesRequest>| {
        explain(explanations::zones(&body));
        policy::set_zones(&app.admin, body).await.map(Json)
    };
    let limits = async |app: App| Json(app.cluster.state().policy.limits.clone());
    let set_limits =
        async |app: App, Query(query): Query<api::DryRunQuery>, Body(body): Body<api::LimitsRequest>| {
            explain(format!("the limits of user {:?} were set", body.user));
            policy::set_limits(&app.admin, body, query.dry_run).await.map(Json)
        };
    let tenants = async |app: App| Json(policy::tenants(&app.admin).await);
    vec![
        get(api::ZONES_ROUTE, Read, "List the zones of servers and proxies", zones),
        patch(api::ZONES_ROUTE, Admin, "Say which zones servers are in", set_zones),
        get(api::LIMITS_ROUTE, Read, "List the users' limits", limits),
        patch(api::LIMITS_ROUTE, Admin, "Change a user's limits", set_limits),
        get(api::TENANTS_ROUTE, Read, "Show what each user takes of the proxies", tenants),
    ]
}

fn client_routes() -> Routes {
    let list = async |app: App, Body(body)| app.clients.list(body).await.map(Json);
    let kill = async |app: App, Body(body)| app.clients.kill(body).await.map(Json);
    let answer = async |app: App, Segment(id): Segment, Body(body)| {
        app.proxies.questions.receive(&id, body);
        Json(Changed { epoch: app.cluster.state().topology.epoch })
    };
    vec![
        post(api::CLIENTS_ROUTE, Read, "List the clients of all proxies", list).routine(),
        post(api::KILL_CLIENTS_ROUTE, Admin, "Close clients' connections, on all proxies", kill),
        post(api::ANSWERS_ROUTE, Proxy, "Answer a question about a proxy's clients", answer).routine(),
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
    let find = async |app: App, Body(question): Body<api::ScriptQuestion>| {
        let body = app
            .proxies
            .servers
            .scripts
            .library()
            .entries
            .get(&question.sha1)
            .map(|it| it.script.body.clone());
        Ok(Json(api::ScriptAnswer { body }))
    };
    let end_pause = async |app: App| changed(pause::end(&app.proxies).await);
    vec![
        post(api::SYNC_ROUTE, Proxy, "Register a proxy, and wait for the next topology", sync).routine(),
        delete(api::PROXY_ROUTE, Proxy, "Withdraw a proxy that is exiting", withdraw),
        post(api::REPORTS_ROUTE, Proxy, "Report the primaries that an observer suspects", report).routine(),
        put(api::SETTINGS_ROUTE, Proxy, "Change data settings on every server", set),
        post(api::SCRIPTS_ROUTE, Proxy, "Remember scripts for new and restarted servers", remember).routine(),
        post(api::FIND_SCRIPT_ROUTE, Proxy, "Find a remembered script by its SHA-1", find).routine(),
        delete(api::SCRIPTS_ROUTE, Proxy, "Flush every script", flush),
        put(api::PAUSE_ROUTE, Proxy, "Pause every proxy's clients", start_pause),
        delete(api::PAUSE_ROUTE, Proxy, "End the pause of clients", end_pause),
    ]
}

fn changed(epoch: ApiResult<u64>) -> ApiResult<Json<Changed>> {
    epoch.map(|epoch| Json(Changed { epoch }))
}
