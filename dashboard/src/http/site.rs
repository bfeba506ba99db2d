//! Keeping other sites' pages away from the API.
//!
//! A browser lets any page send requests here, and says where they come from. A page can also have its own
//! name resolve to this address (DNS rebinding), and then looks like the dashboard's own in all but `Host`.

use std::net::IpAddr;

use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderMap, HeaderName};

use crate::config::Config;
use crate::error::{ApiError, ApiResult};

pub(super) const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// A request without `Host` is not a browser's.
pub(super) fn check_host(config: &Config, headers: &HeaderMap) -> ApiResult<()> {
    let Some(authority) = header(headers, HOST) else { return Ok(()) };
    let host = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => authority.split(':').next(),
    };
    let host = host.unwrap_or_default().trim_end_matches('.');
    let own = [Some(&config.listen), config.advertise.as_ref()].into_iter().flatten().map(|own| own.host());
    let mut known = own.chain(["localhost"]).chain(config.allowed_hosts.iter().map(String::as_str));
    if host.parse::<IpAddr>().is_ok() || known.any(|pattern| matches(pattern, host)) {
        return Ok(());
    }
    Err(ApiError::Forbidden(format!("{host:?} is not a name of this dashboard: add it to allowed_hosts")))
}

fn matches(pattern: &str, host: &str) -> bool {
    let pattern = pattern.trim_end_matches('.').to_ascii_lowercase();
    pattern.strip_prefix('*').map_or(pattern == host, |suffix| host.ends_with(suffix))
}

/// `Sec-Fetch-Site` comes first because it stays true behind a reverse proxy that rewrites `Host`. Browsers
/// send it only to HTTPS and loopback.
pub(super) fn check_origin(headers: &HeaderMap) -> ApiResult<()> {
    let is_own = match (header(headers, FETCH_SITE), header(headers, ORIGIN)) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => header(headers, HOST).is_some_and(|host| is_origin_of(&origin, &host)),
        (None, None) => true,
    };
    if is_own { Ok(()) } else { Err(ApiError::Forbidden("another site's page may not use this API".into())) }
}

fn is_origin_of(origin: &str, host: &str) -> bool {
    [("http://", ":80"), ("https://", ":443")].into_iter().any(|(scheme, default_port)| {
        origin.strip_prefix(scheme) == Some(host.strip_suffix(default_port).unwrap_or(host))
    })
}

/// Bytes that are not text still count as a value, which then matches nothing.
fn header(headers: &HeaderMap, name: HeaderName) -> Option<String> {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase())
}
