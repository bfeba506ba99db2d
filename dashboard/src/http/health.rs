//! The routes that each dashboard answers for itself, whether or not it leads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus::{IntCounter, IntGauge, Registry, TEXT_FORMAT, TextEncoder};

use crate::Instance;

type App = State<Arc<Instance>>;

pub(super) fn router() -> Router<Arc<Instance>> {
    let metrics = async |app: App| {
        ([(CONTENT_TYPE, TEXT_FORMAT)], metrics(&app).expect("the metrics' names and labels are valid"))
    };
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
}

async fn readiness(app: App) -> (StatusCode, String) {
    match app.role.borrow().obstacle() {
        None => (StatusCode::OK, "ready\n".into()),
        Some(obstacle) => (StatusCode::SERVICE_UNAVAILABLE, format!("{obstacle}\n")),
    }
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
