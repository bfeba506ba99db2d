//! The dashboard's configuration.

use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::Deserialize;
use slotway_link::units::Duration;
use slotway_link::{Address, Credentials};
use slotway_topology::api::SYNC_HOLD_MS;

use crate::store::{EtcdAccess, Location};

/// The shortest lease that etcd grants with its default timing.
const MIN_LEADER_LEASE: Duration = Duration::from_secs(2);
/// A healthy proxy is silent for as long as its request is held, so the limit must be well above that.
const MIN_PROXY_TIMEOUT: Duration = Duration::from_millis(2 * SYNC_HOLD_MS);

/// Servers are probed ten times a second, so a shorter silence would be routine.
const MIN_DOWN_AFTER: Duration = Duration::from_millis(200);
const MAX_DOWN_AFTER: Duration = Duration::from_secs(24 * 3600);

/// Applies to the dashboard's value and to a group's.
pub(crate) fn check_down_after(down_after: Duration) -> Result<(), String> {
    if !(MIN_DOWN_AFTER..=MAX_DOWN_AFTER).contains(&down_after) {
        return Err(format!("down_after must be from {MIN_DOWN_AFTER} to {MAX_DOWN_AFTER}"));
    }
    Ok(())
}

/// The keys of the dashboard's configuration file. It has no `Debug`, since it holds a password.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Where the HTTP API is served.
    pub listen: Address,
    /// Where other dashboards reach this one, if that is not [`Self::listen`].
    pub advertise: Option<Address>,
    /// How long a request's head may take to arrive, and then its body. It also ends idle connections.
    pub http_read_timeout: Duration,
    /// How many HTTP connections may be open.
    pub max_http_connections: NonZeroU32,
    /// The folder or the etcd URL that holds the cluster's state. It has no default.
    pub store: Option<String>,
    /// A leader that etcd has not heard from for this long is replaced.
    pub leader_lease: Duration,
    /// The leader has etcd forget values that were replaced longer ago than this. Zero leaves that to etcd.
    pub etcd_history: Duration,
    /// The authorities that vouch for etcd.
    pub etcd_ca_file: Option<PathBuf>,
    /// The certificate that is shown to etcd.
    pub etcd_cert_file: Option<PathBuf>,
    /// That certificate's key.
    pub etcd_key_file: Option<PathBuf>,
    /// The user as which the dashboard logs in to etcd.
    pub etcd_user: Option<String>,
    /// That user's password.
    pub etcd_password: Option<String>,
    /// Where Sentinel's protocol is served.
    pub sentinel_listen: Option<Address>,
    /// The name that stands for a live proxy on the Sentinel port.
    pub cluster_name: String,
    /// Where each event is posted.
    pub webhook_url: Option<String>,
    /// The authorities that vouch for the webhook's server.
    pub webhook_ca_file: Option<PathBuf>,
    /// A server that is silent for this long is down.
    pub down_after: Duration,
    /// How many observers must agree that a primary is down. By default, a majority of those that are live.
    pub quorum: Option<u16>,
    /// A group gives away a replica only if it keeps this many that work.
    pub migration_barrier: u16,
    /// Whether proxies refuse every key while any group is down.
    pub require_full_coverage: bool,
    /// Whether a primary that restarts without its data serves again when no replica has the data either.
    pub resume_empty: bool,
    /// A proxy that is silent for this long is no longer live.
    pub proxy_timeout: Duration,
    /// A proxy that is silent for this long, and connected to no server, loses its users.
    pub proxy_expiry: Duration,
    /// Data that a live proxy has had in transit for this long is given back.
    pub transit_timeout: Duration,
    /// The user as which the dashboard connects to the servers.
    pub backend_user: Option<String>,
    /// That user's password.
    pub backend_password: Option<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address::loopback(18080),
            advertise: None,
            http_read_timeout: Duration::from_secs(30),
            max_http_connections: NonZeroU32::new(4096).expect("it is not zero"),
            store: None,
            leader_lease: Duration::from_secs(5),
            etcd_history: Duration::from_secs(3600),
            etcd_ca_file: None,
            etcd_cert_file: None,
            etcd_key_file: None,
            etcd_user: None,
            etcd_password: None,
            sentinel_listen: None,
            cluster_name: "slotway".into(),
            webhook_url: None,
            webhook_ca_file: None,
            down_after: Duration::from_secs(5),
            quorum: None,
            migration_barrier: 1,
            require_full_coverage: false,
            resume_empty: false,
            proxy_timeout: Duration::from_secs(5),
            proxy_expiry: Duration::from_secs(600),
            transit_timeout: Duration::from_secs(60),
            backend_user: None,
            backend_password: None,
        }
    }
}

impl Config {
    /// Checks the values against each other and returns where the store is.
    pub(crate) fn validate(&self) -> Result<Location, String> {
        if self.backend_user.is_some() && self.backend_password.is_none() {
            return Err("backend_user needs backend_password".into());
        }
        check_down_after(self.down_after)?;
        if self.quorum == Some(0) {
            return Err("quorum must be at least 1; leave it out for a majority".into());
        }
        if self.transit_timeout.0.is_zero() {
            return Err("transit_timeout must be longer than zero".into());
        }
        if self.http_read_timeout.0.is_zero() {
            return Err("http_read_timeout must be longer than zero".into());
        }
        if self.proxy_timeout < MIN_PROXY_TIMEOUT {
            return Err(format!("proxy_timeout must be at least {MIN_PROXY_TIMEOUT}"));
        }
        if self.proxy_expiry < self.proxy_timeout {
            return Err("proxy_expiry must be at least as long as proxy_timeout".into());
        }
        if self.leader_lease < MIN_LEADER_LEASE || self.leader_lease.0.subsec_nanos() != 0 {
            return Err(format!("leader_lease must be whole seconds, and at least {MIN_LEADER_LEASE}"));
        }
        if self.cluster_name.is_empty() || !self.cluster_name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("cluster_name must be visible ASCII characters, without spaces".into());
        }
        match self.store.as_deref() {
            None | Some("") => Err("the dashboard needs a folder for its state: pass --store DIR".into()),
            Some(store) => store.parse(),
        }
    }

    pub(crate) fn etcd_access(&self) -> EtcdAccess {
        EtcdAccess {
            ca_file: self.etcd_ca_file.clone(),
            cert_file: self.etcd_cert_file.clone(),
            key_file: self.etcd_key_file.clone(),
            user: self.etcd_user.clone(),
            password: self.etcd_password.clone(),
        }
    }

    pub(crate) fn credentials(&self) -> Option<Credentials> {
        Some(Credentials { user: self.backend_user.clone(), password: self.backend_password.clone()? })
    }
}
