//! The dashboard's configuration.

mod credentials;
mod live;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::Deserialize;
use slotway_link::units::Duration;
use slotway_link::{Address, ClientCertificates, ClientTls, Credentials, Secret, Tls, TlsFiles, TlsSettings};
use slotway_topology::api::SYNC_HOLD_MS;

pub(crate) use credentials::check_password;
pub(crate) use live::{Limits, LiveConfig};

use crate::store::{EtcdAccess, Gateway, Location};
use crate::webhook::Webhook;

/// The shortest lease that etcd grants with its default timing.
const MIN_LEADER_LEASE: Duration = Duration::from_secs(2);
/// A healthy proxy is silent for as long as its request is held, so the limit must be well above that.
const MIN_PROXY_TIMEOUT: Duration = Duration::from_millis(2 * SYNC_HOLD_MS);

/// Servers are probed ten times a second, so a shorter silence would be routine.
pub const MIN_DOWN_AFTER: Duration = Duration::from_millis(200);
/// The longest `down_after`, of the dashboard or of a group.
pub const MAX_DOWN_AFTER: Duration = Duration::from_secs(24 * 3600);

/// A cookie's lifetime is in whole seconds.
const MIN_SESSION_LIFETIME: Duration = Duration::from_secs(1);

fn is_host_pattern(pattern: &str) -> bool {
    pattern == "*"
        || format!("{}:0", pattern.strip_prefix("*.").unwrap_or(pattern)).parse::<Address>().is_ok()
}

/// Applies to the dashboard's value and to a group's.
pub(crate) fn check_down_after(down_after: Duration) -> Result<(), String> {
    if !(MIN_DOWN_AFTER..=MAX_DOWN_AFTER).contains(&down_after) {
        return Err(format!("down_after must be from {MIN_DOWN_AFTER} to {MAX_DOWN_AFTER}"));
    }
    Ok(())
}

/// The settings that SIGHUP changes, besides certificates.
const RELOADABLE: &[&str] = &[
    "down_after",
    "quorum",
    "migration_barrier",
    "require_full_coverage",
    "resume_empty",
    "proxy_timeout",
    "proxy_expiry",
    "transit_timeout",
    "import_ca_file",
    "import_cert_file",
    "import_key_file",
    "allowed_hosts",
];

/// The keys of the dashboard's configuration file.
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
    /// The names under which the HTTP port may be called, besides IP addresses, `localhost` and its own.
    pub allowed_hosts: Vec<String>,
    /// The password of the account `admin`.
    pub admin_password: Option<Secret>,
    /// A token with the admin role.
    pub admin_token: Option<Secret>,
    /// A token with the read-only role.
    pub read_only_token: Option<Secret>,
    /// A token with the proxy role.
    pub proxy_token: Option<Secret>,
    /// How long a login lasts.
    pub session_lifetime: Duration,
    /// Whether to listen beyond loopback although callers need neither a login nor a certificate.
    pub allow_unprotected: bool,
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
    pub etcd_password: Option<Secret>,
    /// Where Sentinel's protocol is served.
    pub sentinel_listen: Option<Address>,
    /// What clients of the Sentinel port must give to AUTH.
    pub sentinel_password: Option<Secret>,
    /// The name that stands for a live proxy on the Sentinel port.
    pub cluster_name: String,
    /// Where each event is posted. Such a URL often holds a token.
    pub webhook_url: Option<Secret>,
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
    pub backend_password: Option<Secret>,
    /// The certificate of this server's ports. With it, they all speak only TLS.
    pub tls_cert_file: Option<PathBuf>,
    /// That certificate's key.
    pub tls_key_file: Option<PathBuf>,
    /// The authorities that vouch for clients.
    pub tls_ca_file: Option<PathBuf>,
    pub tls_client_certificates: ClientCertificates,
    /// Whether the data servers are dialled with TLS.
    pub backend_tls: bool,
    /// The authorities that vouch for the data servers.
    pub backend_tls_ca_file: Option<PathBuf>,
    /// The certificate that is shown to the data servers.
    pub backend_tls_cert_file: Option<PathBuf>,
    /// That certificate's key.
    pub backend_tls_key_file: Option<PathBuf>,
    /// The authorities that vouch for the dashboards.
    pub dashboard_ca_file: Option<PathBuf>,
    /// The certificate that is shown to dashboards, if not [`Self::tls_cert_file`].
    pub dashboard_cert_file: Option<PathBuf>,
    /// That certificate's key.
    pub dashboard_key_file: Option<PathBuf>,
    /// The authorities that vouch for the source of a `rediss` import.
    pub import_ca_file: Option<PathBuf>,
    /// The certificate that is shown to it.
    pub import_cert_file: Option<PathBuf>,
    /// That certificate's key.
    pub import_key_file: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address::loopback(18080),
            advertise: None,
            http_read_timeout: Duration::from_secs(30),
            max_http_connections: NonZeroU32::new(4096).expect("it is not zero"),
            allowed_hosts: Vec::new(),
            admin_password: None,
            admin_token: None,
            read_only_token: None,
            proxy_token: None,
            session_lifetime: Duration::from_secs(12 * 3600),
            allow_unprotected: false,
            store: None,
            leader_lease: Duration::from_secs(5),
            etcd_history: Duration::from_secs(3600),
            etcd_ca_file: None,
            etcd_cert_file: None,
            etcd_key_file: None,
            etcd_user: None,
            etcd_password: None,
            sentinel_listen: None,
            sentinel_password: None,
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
            tls_cert_file: None,
            tls_key_file: None,
            tls_ca_file: None,
            tls_client_certificates: ClientCertificates::Ignored,
            backend_tls: false,
            backend_tls_ca_file: None,
            backend_tls_cert_file: None,
            backend_tls_key_file: None,
            dashboard_ca_file: None,
            dashboard_cert_file: None,
            dashboard_key_file: None,
            import_ca_file: None,
            import_cert_file: None,
            import_key_file: None,
        }
    }
}

impl Config {
    /// Names the first setting with which a dashboard could not start, reading the certificates to find out.
    pub fn check(&self) -> Result<(), String> {
        if let Location::Etcd(etcd) = self.validate()? {
            Gateway::new(&etcd, self.etcd_access())?;
        }
        self.webhook()?;
        if self.import_tls() != TlsFiles::default() {
            ClientTls::load(self.import_tls()).map_err(|error| error.to_string())?;
        }
        Tls::load(&self.tls()).map(drop).map_err(|error| error.to_string())
    }

    /// Whether a dashboard that runs with these settings can take on the value that `key` has in `new`.
    pub fn can_reload(&self, new: &Self, key: &str) -> bool {
        RELOADABLE.contains(&key)
            || self.can_reload_secret(new, key)
            || self.tls().can_reload(&new.tls(), key)
    }

    pub(crate) fn tls(&self) -> TlsSettings {
        TlsSettings {
            own: TlsFiles::new(&self.tls_ca_file, &self.tls_cert_file, &self.tls_key_file),
            clients: self.tls_client_certificates,
            has_backend_tls: self.backend_tls,
            backend: TlsFiles::new(
                &self.backend_tls_ca_file,
                &self.backend_tls_cert_file,
                &self.backend_tls_key_file,
            ),
            has_dashboard_tls: self.tls_cert_file.is_some() && self.has_peers(),
            dashboard: TlsFiles::new(
                &self.dashboard_ca_file,
                &self.dashboard_cert_file,
                &self.dashboard_key_file,
            ),
        }
    }

    /// Whether other dashboards can share the store.
    fn has_peers(&self) -> bool {
        matches!(self.store.as_deref().map(str::parse), Some(Ok(Location::Etcd(_))))
    }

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
        if self.has_peers() && is_every_interface(self.advertise.as_ref().unwrap_or(&self.listen)) {
            return Err("other dashboards need an address at which to reach this one: set advertise".into());
        }
        if self.session_lifetime < MIN_SESSION_LIFETIME {
            return Err(format!("session_lifetime must be at least {MIN_SESSION_LIFETIME}"));
        }
        if let Some(pattern) = self.allowed_hosts.iter().find(|pattern| !is_host_pattern(pattern)) {
            return Err(format!(
                "allowed_hosts has {pattern:?}: write a name without scheme or port, *.example.com or *"
            ));
        }
        self.validate_credentials()?;
        match self.store.as_deref() {
            None | Some("") => Err("the dashboard needs a folder for its state: pass --store DIR".into()),
            Some(store) => store.parse(),
        }
    }

    pub(crate) fn import_tls(&self) -> TlsFiles {
        TlsFiles::new(&self.import_ca_file, &self.import_cert_file, &self.import_key_file)
    }

    pub(crate) fn webhook(&self) -> Result<Option<Webhook>, String> {
        self.webhook_url
            .as_ref()
            .map(|url| Webhook::new(url.expose(), self.webhook_ca_file.as_deref()))
            .transpose()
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
        Some(Credentials {
            user: self.backend_user.clone(),
            password: self.backend_password.as_ref()?.expose().to_owned(),
        })
    }
}

pub(crate) fn is_every_interface(address: &Address) -> bool {
    address.host().parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
}
