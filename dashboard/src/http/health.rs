//! The routes that each dashboard answers for itself, whether or not it leads.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use axum::Json;
use axum::extract::State;
use prometheus::{IntCounter, IntGauge, Registry, TextEncoder};
use slotway_topology::api;

use super::parts::Text;
use super::table::Access::{Public, Read};
use super::table::{Route, get};
use super::{openapi, routes};
use crate::error::{ApiError, ApiResult};
use crate::wiring::Instance;

type App = State<Arc<Instance>>;

static DOCUMENT: LazyLock<serde_json::Value> = LazyLock::new(|| {
    let own = table().into_iter().map(|route| route.entry);
    openapi::document(own.chain(routes::table().into_iter().map(|route| route.entry)))
});

pub(super) fn table() -> Vec<Route<Instance>> {
    vec![
        get("/healthz", Public, "Say that this dashboard runs", async || Text("ok\n".into())),
        get("/readyz", Public, "Say whether this dashboard leads or reaches the leader", readiness),
        get("/metrics", Read, "Give the metrics in Prometheus's text format", async |app: App| {
            Text(metrics(&app).expect("the metrics' names and labels are valid"))
        }),
        get(api::OPENAPI_ROUTE, Public, "Give this document", async || {
            Json(DOCUMENT.as_object().expect("it is an object"))
        }),
    ]
}

async fn readiness(app: App) -> ApiResult<Text> {
    app.role.borrow().obstacle().map_or(Ok(Text("ready\n".into())), |cause| Err(ApiError::Unavailable(cause)))
}

/// Only the leader adds the cluster's figures, so that a sum over all dashboards counts each once.
fn metrics(instance: &Instance) -> prometheus::Result<String> {
    let (registry, role) = (Registry::new(), instance.role.borrow().clone());
    let leader = role.leader();
    for (name, help, value) in [
        ("slotway_dashboard_leader", "1 if this dashboard leads.", usize::from(leader.is_some())),
        (
            "slotway_dashboard_ready",
            "1 if it leads or reaches the leader.",
            usize::from(role.obstacle().is_none()),
        ),
        ("slotway_dashboard_members", "Dashboards last seen on the store.", instance.members.borrow().len()),
    ] {
        let gauge = IntGauge::new(name, help)?;
        gauge.set(value as i64);
        registry.register(Box::new(gauge))?;
    }
    let counter = |name: &str, help: &str, value: &AtomicU64| {
        let counter = IntCounter::new(name, help)?;
        counter.inc_by(value.load(Ordering::Relaxed));
        registry.register(Box::new(counter))
    };
    let Instance { terms_begun, leaders_seen, webhook, .. } = instance;
    counter("slotway_dashboard_terms_total", "Times that this dashboard took the lead.", terms_begun)?;
    counter("slotway_dashboard_leader_changes_total", "Terms that it has led or followed.", leaders_seen)?;
    counter(
        "slotway_dashboard_webhook_delivered_total",
        "Events that the webhook took.",
        &webhook.delivered,
    )?;
    counter(
        "slotway_dashboard_webhook_dropped_total",
        "Events given up on for the webhook.",
        &webhook.dropped,
    )?;
    let cluster = leader.map(|leader| super::metrics::encode(&leader.dashboard)).transpose()?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())? + &cluster.unwrap_or_default())
}
