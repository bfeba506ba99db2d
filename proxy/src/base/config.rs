//! What an operator can set.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::Deserialize;
use slotway_link::http::Url;
use slotway_link::units::{Duration, Size};
use slotway_link::{Address, ClientCertificates, Secret, Tls, TlsFiles, TlsSettings};

/// Below this, ordinary pipelines would cost clients their connections.
const MIN_BUFFER_BYTES: usize = 1 << 20;

/// The settings that SIGHUP changes, besides certificates.
const RELOADABLE: &[&str] = &[
    "password",
    "cross_slot",
    "backend_timeout",
    "connect_timeout",
    "hold_timeout",
    "max_clients",
    "client_buffer_limit",
    "subscriber_buffer_limit",
    "total_buffer_limit",
    "allow_unprotected",
    "shutdown_delay",
    "shutdown_timeout",
];

/// A proxy's settings.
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
    /// What is sent to the dashboards as a token.
    pub dashboard_token: Option<Secret>,
    /// How many threads serve clients. By default, one for each core.
    pub threads: Option<NonZeroUsize>,
    /// What clients must give to AUTH.
    pub password: Option<Secret>,
    /// Whether to listen beyond loopback although clients need neither a password nor a certificate.
    pub allow_unprotected: bool,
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
    /// Whether a busy thread may pause for a moment, to serve more requests at once.
    pub adaptive_batching: bool,
    /// Whether to replace a proxy that runs on the same address, keeping its ports and its clients.
    pub takeover: bool,
    /// How long new clients are still served after a stopping proxy has left discovery.
    pub shutdown_delay: Duration,
    /// How long a stopping proxy waits for its clients to finish what they have begun.
    pub shutdown_timeout: Duration,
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
            dashboard_token: None,
            threads: None,
            password: None,
            allow_unprotected: false,
            cross_slot: CrossSlot::default(),
            backend_timeout: Duration::from_secs(10),
            connect_timeout: Duration::from_secs(1),
            hold_timeout: Duration::from_secs(10),
            max_clients: 50_000,
            client_buffer_limit: Size(1 << 30),
            subscriber_buffer_limit: Size(32 << 20),
            total_buffer_limit: Size(4 << 30),
            adaptive_batching: true,
            takeover: false,
            shutdown_delay: Duration::from_secs(0),
            shutdown_timeout: Duration::from_secs(10),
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
        }
    }
}

impl Config {
    /// Names the first setting with which a proxy could not start, reading the certificates to find out.
    pub fn check(&self) -> Result<(), String> {
        self.validate()?;
        Tls::load(&self.tls()).map(drop).map_err(|error| error.to_string())
    }

    /// Whether a proxy that runs with these settings can take on the value that `key` has in `new`.
    pub fn can_reload(&self, new: &Self, key: &str) -> bool {
        RELOADABLE.contains(&key) || self.tls().can_reload(&new.tls(), key)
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
            has_dashboard_tls: self.dashboard.iter().any(|url| url.is_tls),
            dashboard: TlsFiles::new(
                &self.dashboard_ca_file,
                &self.dashboard_cert_file,
                &self.dashboard_key_file,
            ),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), String> {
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
        if self.password.as_ref().is_some_and(|password| password.expose().is_empty()) {
            return Err("password is empty: leave it out to let clients in without one".into());
        }
        let TlsSettings { has_dashboard_tls, dashboard, .. } = self.tls();
        if !has_dashboard_tls && dashboard != TlsFiles::default() {
            return Err(
                "certificates for the dashboard are given, but http:// has no TLS: write https://".into()
            );
        }
        let is_protected =
            self.password.is_some() || self.tls_client_certificates == ClientCertificates::Required;
        let mut ports = std::iter::once(&self.listen).chain(&self.cluster_listen);
        if !is_protected
            && !self.allow_unprotected
            && let Some(open) = ports.find(|port| !port.is_loopback())
        {
            return Err(format!(
                "anyone who can reach {open} could read and write all data: set password_file, require client \
                 certificates, or set allow_unprotected"
            ));
        }
        Ok(())
    }

    /// Past this many buffered bytes in all, spare capacity is freed and then the largest client is dropped.
    pub(crate) fn shedding_threshold_bytes(&self) -> usize {
        self.total_buffer_limit.0 / 8 * 7
    }

    /// The limit on one client, which the limit on all of them also bounds.
    pub(crate) fn client_limit_bytes(&self) -> usize {
        self.client_buffer_limit.0.min(self.total_buffer_limit.0)
    }
}
