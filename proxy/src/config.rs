//! What an operator can set.

use std::num::NonZeroUsize;

use serde::Deserialize;
use slotway_link::Address;
use slotway_link::http::Url;
use slotway_link::units::{Duration, Size};

/// Below this, ordinary pipelines would cost clients their connections.
const MIN_BUFFER_BYTES: usize = 1 << 20;

/// A proxy's settings. It has no `Debug`, so that the password cannot reach a log.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Where clients connect.
    pub listen: Address,
    /// Where cluster-aware clients connect.
    pub cluster_listen: Option<Address>,
    /// Where `/healthz`, `/readyz` and `/metrics` are served.
    pub admin_listen: Option<Address>,
    /// The host by which others reach this proxy, if that is not the one it listens on.
    pub announce_host: Option<String>,
    /// The dashboards, tried in turn.
    pub dashboard: Vec<Url>,
    /// How many threads serve clients. By default, one for each core.
    pub threads: Option<NonZeroUsize>,
    /// What clients must give to AUTH.
    pub password: Option<String>,
    pub cross_slot: CrossSlot,
    /// How long a group may stay silent while it owes a reply.
    pub backend_timeout: Duration,
    /// How long connecting and logging in to a server may take.
    pub connect_timeout: Duration,
    /// How long a request that has not been sent waits for its group.
    pub hold_timeout: Duration,
    pub max_clients: usize,
    /// The most that one client may have waiting, in requests and replies together.
    pub client_buffer_limit: Size,
    /// The most that may wait for a client that is sent messages it did not ask for one by one.
    pub subscriber_buffer_limit: Size,
    /// The most that all buffers may hold together. Past it, the client that holds most is dropped.
    pub total_buffer_limit: Size,
}

/// What becomes of a write that spans slots and so cannot be atomic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CrossSlot {
    /// It runs, group by group.
    #[default]
    Spread,
    /// It gets a CROSSSLOT error.
    Refuse,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address::loopback(19000),
            cluster_listen: None,
            admin_listen: None,
            announce_host: None,
            dashboard: vec![Url::from(Address::loopback(18080))],
            threads: None,
            password: None,
            cross_slot: CrossSlot::default(),
            backend_timeout: Duration::from_secs(10),
            connect_timeout: Duration::from_secs(1),
            hold_timeout: Duration::from_secs(10),
            max_clients: 50_000,
            client_buffer_limit: Size(1 << 30),
            subscriber_buffer_limit: Size(32 << 20),
            total_buffer_limit: Size(4 << 30),
        }
    }
}

impl Config {
    /// Names the first setting with which a proxy could not work.
    pub fn validate(&self) -> Result<(), String> {
        for (name, timeout) in
            [("backend_timeout", self.backend_timeout), ("connect_timeout", self.connect_timeout)]
        {
            if timeout.0.is_zero() {
                return Err(format!("{name} must be longer than zero"));
            }
        }
        for (name, limit) in [
            ("client_buffer_limit", self.client_buffer_limit),
            ("subscriber_buffer_limit", self.subscriber_buffer_limit),
            ("total_buffer_limit", self.total_buffer_limit),
        ] {
            if limit.0 < MIN_BUFFER_BYTES {
                return Err(format!("{name} is {limit}, and must be at least {}", Size(MIN_BUFFER_BYTES)));
            }
        }
        if self.max_clients == 0 {
            return Err("max_clients must be at least 1".into());
        }
        if self.dashboard.is_empty() {
            return Err("dashboard must name at least one URL".into());
        }
        if self.password.as_ref().is_some_and(String::is_empty) {
            return Err("password is empty: leave it out to let clients in without one".into());
        }
        Ok(())
    }

    /// The limit on one client, which the limit on all of them also bounds.
    pub(crate) fn client_limit_bytes(&self) -> usize {
        self.client_buffer_limit.0.min(self.total_buffer_limit.0)
    }
}
