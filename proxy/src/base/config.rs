//! What an operator can set.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer};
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
    "tracking_table_limit",
    "cache_prefixes",
    "cache_hot_keys_above",
    "cache_limit",
    "overload_delay",
    "script_timeout",
    "script_memory_limit",
    "allow_unprotected",
    "shutdown_delay",
    "shutdown_timeout",
];

/// A proxy's settings.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, remote = "Self")]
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
    /// The zone that it runs in. Reads that may go to replicas stay there if they can.
    pub zone: Option<String>,
    /// How many threads serve clients. By default, one for each core.
    pub threads: Option<NonZeroUsize>,
    /// What clients must give to AUTH.
    pub password: Option<Secret>,
    /// Whether to listen beyond loopback although clients need neither a password nor a certificate.
    pub allow_unprotected: bool,
    /// Whether writes over several slots are refused. If not, they are atomic unless the setting says `spread`.
    #[serde(skip)]
    pub cross_slot: CrossSlot,
    #[serde(rename = "cross_slot")]
    cross_slot_setting: CrossSlotMode,
    /// How long a group may stay silent while it owes a reply.
    pub backend_timeout: Duration,
    /// How long connecting and logging in to a server may take.
    pub connect_timeout: Duration,
    /// How long a request that has not been sent waits for its group.
    pub hold_timeout: Duration,
    pub max_clients: usize,
    /// How many connections each thread may lend to single clients, for each group.
    pub backend_pool_size: usize,
    /// The most that one client may have waiting, in requests and replies together.
    pub client_buffer_limit: Size,
    /// The most that may wait for a client that is sent messages it did not ask for one by one.
    pub subscriber_buffer_limit: Size,
    /// The most that all buffers may hold together. Past it, the client that holds most is dropped.
    pub total_buffer_limit: Size,
    /// The most that the table of which client caches which key may take. Past it, random keys are invalidated.
    pub tracking_table_limit: Size,
    /// Reads of keys that start with one of these are cached.
    pub cache_prefixes: Vec<String>,
    /// So are reads of any key that gets more requests a second than this, unless it is 0.
    pub cache_hot_keys_above: u64,
    /// The most that this cache may take.
    pub cache_limit: Size,
    /// When requests wait this long for a thread's attention, it sheds its newest clients. With `0s` it never does.
    pub overload_delay: Duration,
    /// How long a script may run that the proxy runs itself.
    pub script_timeout: Duration,
    /// The most memory that such a script may take.
    pub script_memory_limit: Size,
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

/// What becomes of a write that spans slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CrossSlot {
    /// It runs.
    #[default]
    Spread,
    /// It gets a CROSSSLOT error.
    Refuse,
}

/// The values of the setting `cross_slot`. [`CrossSlot`] is public and exhaustive, so it cannot have a third.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum CrossSlotMode {
    /// It is all or nothing, and no client sees half of it.
    Atomic,
    /// It runs, group by group.
    Spread,
    Refuse,
}

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut config = Self::deserialize(deserializer)?;
        if config.cross_slot_setting == CrossSlotMode::Refuse {
            (config.cross_slot, config.cross_slot_setting) = (CrossSlot::Refuse, CrossSlotMode::Spread);
        }
        Ok(config)
    }
}

impl Default for Config {
    fn default() -> Self {
        // The rest of a container's memory is for the clients' own state, and for the kernel's buffers.
        let container_bytes = super::container::memory_limit_bytes().unwrap_or(usize::MAX);
        let within =
            |bytes: usize, parts: usize| Size(bytes.min((container_bytes / parts).max(MIN_BUFFER_BYTES)));
        Self {
            listen: Address::loopback(19000),
            cluster_listen: None,
            admin_listen: None,
            announce_host: None,
            dashboard: vec![Url::from(Address::loopback(18080))],
            dashboard_token: None,
            zone: None,
            threads: None,
            password: None,
            allow_unprotected: false,
            cross_slot: CrossSlot::default(),
            cross_slot_setting: CrossSlotMode::Atomic,
            backend_timeout: Duration::from_secs(10),
            connect_timeout: Duration::from_secs(1),
            hold_timeout: Duration::from_secs(10),
            max_clients: 120_000,
            backend_pool_size: 128,
            client_buffer_limit: Size(1 << 30),
            subscriber_buffer_limit: Size(32 << 20),
            total_buffer_limit: within(4 << 30, 2),
            tracking_table_limit: within(256 << 20, 16),
            cache_prefixes: Vec::new(),
            cache_hot_keys_above: 0,
            cache_limit: within(64 << 20, 16),
            overload_delay: Duration::from_millis(100),
            script_timeout: Duration::from_secs(30),
            script_memory_limit: within(256 << 20, 16),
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

    /// The mode in force, given whether every live proxy `respects_locks`.
    #[inline]
    pub(crate) fn cross_slot_mode(&self, respects_locks: bool) -> CrossSlotMode {
        match self.cross_slot_setting {
            _ if self.cross_slot == CrossSlot::Refuse => CrossSlotMode::Refuse,
            CrossSlotMode::Atomic if !respects_locks => CrossSlotMode::Spread,
            mode => mode,
        }
    }

    pub(crate) fn caches_hot_keys(&self) -> bool {
        !self.cache_prefixes.is_empty() || self.cache_hot_keys_above > 0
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
        for (name, timeout) in [
            ("backend_timeout", self.backend_timeout),
            ("connect_timeout", self.connect_timeout),
            ("script_timeout", self.script_timeout),
        ] {
            if timeout.0.is_zero() {
                return Err(format!("{name} must be longer than zero"));
            }
        }
        for (name, limit) in [
            ("client_buffer_limit", self.client_buffer_limit),
            ("subscriber_buffer_limit", self.subscriber_buffer_limit),
            ("total_buffer_limit", self.total_buffer_limit),
            ("tracking_table_limit", self.tracking_table_limit),
            ("cache_limit", self.cache_limit),
            ("script_memory_limit", self.script_memory_limit),
        ] {
            if limit.0 < MIN_BUFFER_BYTES {
                return Err(format!("{name} is {limit}, and must be at least {}", Size(MIN_BUFFER_BYTES)));
            }
        }
        if self.caches_hot_keys() && self.cross_slot_mode(true) != CrossSlotMode::Atomic {
            return Err("cache_prefixes and cache_hot_keys_above need cross_slot = \"atomic\"".into());
        }
        self.zone.as_deref().map(slotway_topology::policy::check_zone).transpose()?;
        if self.max_clients == 0 {
            return Err("max_clients must be at least 1".into());
        }
        if self.backend_pool_size == 0 {
            return Err("backend_pool_size must be at least 1".into());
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
