//! The part of the API that concerns zones and tenants.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::policy::Limits;

/// `GET` answers [`Zones`]. `PATCH` takes [`ZonesRequest`], and answers the same.
pub const ZONES_ROUTE: &str = "/api/v1/zones";
/// `GET` answers each user's [`Limits`] by name. `PATCH` takes [`LimitsRequest`] and [`super::DryRunQuery`], and
/// answers the same once the live proxies have the change.
pub const LIMITS_ROUTE: &str = "/api/v1/limits";
/// `GET` answers [`Tenants`].
pub const TENANTS_ROUTE: &str = "/api/v1/tenants";

/// The query of a request to [create the cluster](super::CreateRequest).
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct CreateQuery {
    /// The groups' names, with commas between them. The default is `g1,g2,…`.
    pub names: Option<String>,
}

/// The zones that are known, by address.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Zones {
    pub servers: BTreeMap<String, String>,
    /// Of the live ones.
    pub proxies: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ZonesRequest {
    /// By address. An empty name takes a server's zone away.
    pub servers: BTreeMap<String, String>,
}

/// New values for some of a user's [`Limits`].
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct LimitsRequest {
    pub user: String,
    pub connections: Option<u64>,
    pub requests_per_second: Option<u64>,
    pub bytes_per_second: Option<u64>,
    pub memory_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Tenants {
    /// By name: every user that has limits or has connected.
    pub users: BTreeMap<String, Tenant>,
    /// The addresses of the proxies whose share is missing.
    pub unanswered: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    pub limits: Limits,
    /// Of all proxies together.
    pub usage: Usage,
}

/// What a user takes. The counts run from each proxy's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Usage {
    pub connections: u64,
    pub memory_bytes: u64,
    pub requests: u64,
    pub errors: u64,
    /// How many requests had to wait for a limit on a rate.
    pub slowed_requests: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// The sum of the requests' latencies.
    pub latency_us: u64,
    /// As in [`super::Load::latency_counts`].
    pub latency_counts: Vec<u64>,
}

impl Usage {
    pub fn add(&mut self, other: &Self) {
        self.latency_counts.resize(super::LATENCY_BOUNDS_US.len() + 1, 0);
        let counts = [
            (&mut self.connections, &other.connections),
            (&mut self.memory_bytes, &other.memory_bytes),
            (&mut self.requests, &other.requests),
            (&mut self.errors, &other.errors),
            (&mut self.slowed_requests, &other.slowed_requests),
            (&mut self.received_bytes, &other.received_bytes),
            (&mut self.sent_bytes, &other.sent_bytes),
            (&mut self.latency_us, &other.latency_us),
        ];
        let buckets = self.latency_counts.iter_mut().zip(&other.latency_counts);
        counts.into_iter().chain(buckets).for_each(|(own, more)| *own = own.saturating_add(*more));
    }
}
