//! The commands that run one server in this process.

use std::io::{self, IsTerminal};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use slotway_link::Address;
use slotway_link::units::Duration;
use tracing::level_filters::LevelFilter;

use crate::config::{self, Common};

/// Soft limits on open files to try, in order. Some systems report no hard limit and yet enforce one.
const DESCRIPTOR_LIMITS: [u64; 2] = [1 << 20, 10_240];

#[derive(clap::Args, Serialize)]
pub struct DashboardArguments {
    /// Where the HTTP API is served [default: 127.0.0.1:18080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// The folder that holds the cluster's state, created on the first start
    #[arg(long, value_name = "DIR")]
    store: Option<String>,
    /// How long a data server may be silent before it counts as down [default: 5s]
    #[arg(long, value_name = "DURATION")]
    down_after: Option<Duration>,
    /// How long a proxy may be silent before changes stop waiting for it [default: 5s]
    #[arg(long, value_name = "DURATION")]
    proxy_timeout: Option<Duration>,
    /// How long a proxy that is connected to no server may be silent before it loses its users [default: 10m]
    #[arg(long, value_name = "DURATION")]
    proxy_expiry: Option<Duration>,
    /// How long a live proxy may have data in transit between groups before it is given back [default: 60s]
    #[arg(long, value_name = "DURATION")]
    transit_timeout: Option<Duration>,
    /// The user as which the dashboard and the replicas log in to the data servers
    #[arg(long, value_name = "USER")]
    backend_user: Option<String>,
    /// The data servers' password. SLOTWAY_BACKEND_PASSWORD keeps it out of the process list
    #[arg(long, value_name = "PASSWORD")]
    backend_password: Option<String>,
    #[command(flatten)]
    #[serde(skip)]
    common: Common,
}

pub fn dashboard(arguments: DashboardArguments) -> anyhow::Result<()> {
    let (config, log_level) = config::load(&arguments.common, &arguments)?;
    prepare_process(log_level);
    Ok(slotway_dashboard::run(config)?)
}

/// Sets up logging to standard error, and allows as many connections as the system will.
fn prepare_process(log_level: LevelFilter) {
    tracing_subscriber::fmt()
        .with_max_level(log_level)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .init();
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    for wanted in DESCRIPTOR_LIMITS.map(|limit| limit.min(maximum.unwrap_or(limit))) {
        let is_enough = current.is_none_or(|current| current >= wanted);
        if is_enough || setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
            break;
        }
    }
}
