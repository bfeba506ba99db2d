//! The commands that run one server in this process.

use std::path::PathBuf;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use slotway_link::Address;
use slotway_link::units::{Duration, Size};

use crate::config::{Layers, reload};

/// Soft limits on open files to try, in order. Some systems report no hard limit and yet enforce one.
const DESCRIPTOR_LIMITS: [u64; 2] = [1 << 20, 10_240];

/// The flags that both servers take. A secret has no flag but that of its file, since flags show in the
/// process list.
#[derive(clap::Args, Serialize)]
struct Common {
    /// A TOML file of settings, which flags and SLOTWAY_* variables override. SIGHUP reads it again
    #[arg(long, value_name = "FILE", env = "SLOTWAY_CONFIG")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// The least important level to log [default: info]
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    #[arg(value_parser = ["off", "error", "warn", "info", "debug", "trace"])]
    log_level: Option<String>,
    /// How the log is written to standard error [default: text]
    #[arg(long, value_name = "FORMAT", value_parser = ["text", "json"])]
    log_format: Option<String>,
    /// The certificate of this server's ports. With it, they all speak only TLS
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_key_file: Option<PathBuf>,
    /// The authorities that vouch for clients
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_ca_file: Option<PathBuf>,
    /// Whether clients must show a certificate [default: ignored]
    #[arg(long, value_name = "MODE", help_heading = "TLS", value_parser = ["ignored", "optional", "required"])]
    tls_client_certificates: Option<String>,
    /// Dial the data servers with TLS
    #[arg(long, value_name = "BOOL", help_heading = "TLS", num_args = 0..=1, default_missing_value = "true")]
    backend_tls: Option<bool>,
    /// The authorities that vouch for the data servers [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    backend_tls_ca_file: Option<PathBuf>,
    /// The certificate to show to the data servers
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    backend_tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    backend_tls_key_file: Option<PathBuf>,
    /// The authorities that vouch for the dashboards [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    dashboard_ca_file: Option<PathBuf>,
    /// The certificate to show to a dashboard that asks for one [default: --tls-cert-file]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    dashboard_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    dashboard_key_file: Option<PathBuf>,
}

#[derive(clap::Args, Serialize)]
pub struct DashboardArguments {
    /// Where the HTTP API is served [default: 127.0.0.1:18080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// Where other dashboards reach this one [default: the address that it listens on]
    #[arg(long, value_name = "ADDR")]
    advertise: Option<Address>,
    /// Holds the cluster's state, created on the first start: a folder, or etcd[s]://HOST:PORT[,…][/PREFIX]
    #[arg(long, value_name = "DIR|URL")]
    store: Option<String>,
    /// How long the leading dashboard may be silent before the next takes over [default: 5s]
    #[arg(long, value_name = "DURATION")]
    leader_lease: Option<Duration>,
    /// How long etcd keeps replaced values; 0s leaves compaction to etcd's operator [default: 1h]
    #[arg(long, value_name = "DURATION")]
    etcd_history: Option<Duration>,
    /// The authorities that vouch for etcd [default: the system's]
    #[arg(long, value_name = "FILE")]
    etcd_ca_file: Option<PathBuf>,
    /// The certificate to show to etcd
    #[arg(long, value_name = "FILE")]
    etcd_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE")]
    etcd_key_file: Option<PathBuf>,
    /// The user as which to log in to etcd
    #[arg(long, value_name = "USER")]
    etcd_user: Option<String>,
    /// Holds that user's password
    #[arg(long, value_name = "FILE")]
    etcd_password_file: Option<PathBuf>,
    /// Where to serve Redis Sentinel's protocol
    #[arg(long, value_name = "ADDR")]
    sentinel_listen: Option<Address>,
    /// The name that stands for a live proxy on the Sentinel port [default: slotway]
    #[arg(long, value_name = "NAME")]
    cluster_name: Option<String>,
    /// Holds the URL to which each event is posted, as JSON
    #[arg(long, value_name = "FILE")]
    webhook_url_file: Option<PathBuf>,
    /// The authorities that vouch for the webhook's server [default: the system's]
    #[arg(long, value_name = "FILE")]
    webhook_ca_file: Option<PathBuf>,
    /// How long a data server may be silent before it counts as down [default: 5s]
    #[arg(long, value_name = "DURATION")]
    down_after: Option<Duration>,
    /// How many dashboards and proxies must agree that a primary is down [default: a majority of those live]
    #[arg(long, value_name = "N")]
    quorum: Option<u16>,
    /// How many working replicas a group keeps when it gives one to a group that has none [default: 1]
    #[arg(long, value_name = "N")]
    migration_barrier: Option<u16>,
    /// Refuse every key while any group is down
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    require_full_coverage: Option<bool>,
    /// Let a primary that restarts without its data serve again, if no replica has the data either
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    resume_empty: Option<bool>,
    /// How long a proxy may be silent before changes stop waiting for it [default: 5s]
    #[arg(long, value_name = "DURATION")]
    proxy_timeout: Option<Duration>,
    /// How long a proxy that is connected to no server may be silent before it loses its users [default: 10m]
    #[arg(long, value_name = "DURATION")]
    proxy_expiry: Option<Duration>,
    /// How long a live proxy may have data in transit between groups before it is given back [default: 60s]
    #[arg(long, value_name = "DURATION")]
    transit_timeout: Option<Duration>,
    /// The user as which the dashboard logs in to the data servers
    #[arg(long, value_name = "USER")]
    backend_user: Option<String>,
    /// Holds the data servers' password
    #[arg(long, value_name = "FILE")]
    backend_password_file: Option<PathBuf>,
    /// The authorities that vouch for the source of a rediss:// import [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    import_ca_file: Option<PathBuf>,
    /// The certificate to show to it
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    import_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    import_key_file: Option<PathBuf>,
    /// Holds the password of the account `admin`, and makes a login necessary
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    admin_password_file: Option<PathBuf>,
    /// Holds a token with the admin role, and makes a login necessary
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    admin_token_file: Option<PathBuf>,
    /// Holds a token with the read-only role
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    read_only_token_file: Option<PathBuf>,
    /// Holds a token with the proxy role
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    proxy_token_file: Option<PathBuf>,
    /// Holds what clients of the Sentinel port must give to AUTH
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    sentinel_password_file: Option<PathBuf>,
    /// How long a login lasts [default: 12h]
    #[arg(long, value_name = "DURATION", help_heading = "Access")]
    session_lifetime: Option<Duration>,
    /// The names in the dashboard's URLs, besides IP addresses, localhost and its own; *.example.com takes many
    #[arg(long, value_name = "NAME[,NAME]", help_heading = "Access", value_delimiter = ',')]
    allowed_hosts: Option<Vec<String>>,
    /// Listen beyond loopback although callers need neither a login nor a certificate
    #[arg(long, value_name = "BOOL", help_heading = "Access", num_args = 0..=1, default_missing_value = "true")]
    allow_unprotected: Option<bool>,
    /// How long a request's head may take to arrive, and then its body [default: 30s]
    #[arg(long, value_name = "DURATION", help_heading = "Access")]
    http_read_timeout: Option<Duration>,
    /// How many HTTP connections may be open [default: 4096]
    #[arg(long, value_name = "N", help_heading = "Access")]
    max_http_connections: Option<std::num::NonZeroU32>,
    #[command(flatten)]
    #[serde(flatten)]
    common: Common,
}

pub fn dashboard(arguments: DashboardArguments) -> anyhow::Result<()> {
    let configs = reload::start(Layers::new(arguments.common.config.clone(), &arguments)?)?;
    raise_descriptor_limit();
    Ok(slotway_dashboard::run(configs)?)
}

#[derive(clap::Args, Serialize)]
pub struct ProxyArguments {
    /// Where clients connect [default: 127.0.0.1:19000]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// The dashboards, tried in turn [default: http://127.0.0.1:18080]
    #[arg(long, value_name = "URL[,URL]", value_delimiter = ',')]
    dashboard: Option<Vec<slotway_link::http::Url>>,
    /// Holds the token to send to the dashboards
    #[arg(long, value_name = "FILE")]
    dashboard_token_file: Option<PathBuf>,
    /// How many threads serve clients [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<std::num::NonZeroUsize>,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<Address>,
    /// Where cluster-aware clients connect
    #[arg(long, value_name = "ADDR")]
    cluster_listen: Option<Address>,
    /// The host by which others reach this proxy [default: the one it listens on]
    #[arg(long, value_name = "HOST")]
    announce_host: Option<String>,
    /// Holds what clients must give to AUTH
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Listen beyond loopback although clients need neither a password nor a certificate
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    allow_unprotected: Option<bool>,
    /// Whether writes across groups are atomic, spread group by group, or refused [default: atomic]
    #[arg(long, value_name = "MODE", value_parser = ["atomic", "spread", "refuse"])]
    cross_slot: Option<String>,
    /// How long a script across groups may run [default: 30s]
    #[arg(long, value_name = "DURATION")]
    script_timeout: Option<Duration>,
    /// The most memory that a script across groups may take [default: 256mb]
    #[arg(long, value_name = "SIZE")]
    script_memory_limit: Option<Size>,
    /// How long a group may stay silent while it owes a reply [default: 10s]
    #[arg(long, value_name = "DURATION")]
    backend_timeout: Option<Duration>,
    /// How long connecting and logging in to a data server may take [default: 1s]
    #[arg(long, value_name = "DURATION")]
    connect_timeout: Option<Duration>,
    /// How long a request that has not been sent waits for its group [default: 10s]
    #[arg(long, value_name = "DURATION")]
    hold_timeout: Option<Duration>,
    /// How many clients may be connected [default: 120000]
    #[arg(long, value_name = "N")]
    max_clients: Option<u32>,
    /// How many connections each thread may lend for WATCH, WAIT and large values, for each group [default: 128]
    #[arg(long, value_name = "N")]
    backend_pool_size: Option<u32>,
    /// The most that one client may have waiting, in requests and replies [default: 1gb]
    #[arg(long, value_name = "SIZE")]
    client_buffer_limit: Option<Size>,
    /// The most that may wait for a subscriber, monitor or tracking client [default: 32mb]
    #[arg(long, value_name = "SIZE")]
    subscriber_buffer_limit: Option<Size>,
    /// The most that all buffers may hold; past it the largest client is dropped [default: 4gb]
    #[arg(long, value_name = "SIZE")]
    total_buffer_limit: Option<Size>,
    /// The most that the table of tracked keys may take; past it random keys are invalidated [default: 256mb]
    #[arg(long, value_name = "SIZE")]
    tracking_table_limit: Option<Size>,
    /// Cache reads of the keys that start with one of these, which have commas between them [default: none]
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    cache_prefixes: Option<Vec<String>>,
    /// Cache reads of any key that gets over so many requests a second [default: 0, which is never]
    #[arg(long, value_name = "N")]
    cache_hot_keys_above: Option<u64>,
    /// The most that the cache of hot keys may take [default: 64mb]
    #[arg(long, value_name = "SIZE")]
    cache_limit: Option<Size>,
    /// The zone that it runs in; reads that may go to replicas stay there if they can [default: none]
    #[arg(long)]
    zone: Option<String>,
    /// When requests wait this long for a thread, it holds back its newest clients; 0s is never [default: 100ms]
    #[arg(long, value_name = "DURATION")]
    overload_delay: Option<Duration>,
    /// Whether a busy thread may pause for up to 0.8 ms, to serve more requests at once [default: true]
    #[arg(long, value_name = "BOOL")]
    adaptive_batching: Option<bool>,
    /// Replace the proxy that runs on the same address, keeping its ports and its clients
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    takeover: Option<bool>,
    /// How long a stopping proxy still takes new clients after it has left discovery [default: 0s]
    #[arg(long, value_name = "DURATION")]
    shutdown_delay: Option<Duration>,
    /// How long a stopping proxy waits for clients to finish what they have begun [default: 10s]
    #[arg(long, value_name = "DURATION")]
    shutdown_timeout: Option<Duration>,
    #[command(flatten)]
    #[serde(flatten)]
    common: Common,
}

pub fn proxy(arguments: ProxyArguments) -> anyhow::Result<()> {
    let configs = reload::start(Layers::new(arguments.common.config.clone(), &arguments)?)?;
    raise_descriptor_limit();
    Ok(slotway_proxy::run(configs, slotway_node::release_free_pages)?)
}

/// Allows as many connections as the system will.
fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    for wanted in DESCRIPTOR_LIMITS.map(|limit| limit.min(maximum.unwrap_or(limit))) {
        let is_enough = current.is_none_or(|current| current >= wanted);
        if is_enough || setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
            break;
        }
    }
}
