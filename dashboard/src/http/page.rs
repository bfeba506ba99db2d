//! The web page: the files in `web/`, as they are. Every dashboard serves them, leading or not, to anyone.
//! They hold nothing of the cluster, which the page reads through the API.

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY};
use axum::routing::{MethodRouter, get};

/// Only the page's own files run or load, and no script can turn a string into markup or code.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($path:literal,)*) => {
        &[$(($path, include_str!(concat!("../../web/", $path))),)*]
    };
}

const ASSETS: &[(&str, &str)] = files![
    "actions/clients.js",
    "actions/dialog.js",
    "actions/fields.js",
    "actions/groups.js",
    "actions/jobs.js",
    "actions/recovery.js",
    "actions/remedies.js",
    "actions/repair.js",
    "actions/reshard.js",
    "actions/roles.js",
    "actions/runbook.js",
    "api.js",
    "choices.js",
    "data.js",
    "dom.js",
    "feed.js",
    "format.js",
    "frame.js",
    "headline.js",
    "icon.svg",
    "main.js",
    "parts/chart.js",
    "parts/icons.js",
    "parts/prose.js",
    "parts/servers.js",
    "parts/slot-map.js",
    "parts/widgets.js",
    "runbooks.md",
    "session.js",
    "styles/base.css",
    "styles/graphics.css",
    "styles/layout.css",
    "styles/parts.css",
    "theme.js",
    "views/backups.js",
    "views/clients.js",
    "views/events.js",
    "views/groups.js",
    "views/jobs.js",
    "views/keys.js",
    "views/load.js",
    "views/overview.js",
    "views/placement.js",
    "views/proxies.js",
    "views/slow-log.js",
];

pub(super) fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let index = Router::new().route("/", file("index.html", include_str!("../../web/index.html")));
    ASSETS
        .iter()
        .fold(index, |router, (path, text)| router.route(&format!("/assets/{path}"), file(path, text)))
}

fn file<S: Clone + Send + Sync + 'static>(path: &str, text: &'static str) -> MethodRouter<S> {
    let content_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("md") => "text/markdown; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => unreachable!("{path} has no known type"),
    };
    let headers = [
        (CONTENT_TYPE, content_type),
        // After an upgrade, no browser may mix old modules with new ones.
        (CACHE_CONTROL, "no-cache"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "same-origin"),
    ];
    get((headers, text))
}
