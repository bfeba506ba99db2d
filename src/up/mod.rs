//! `slotway up`: a whole cluster on this machine, each part a process of its own.

pub mod watchdog;

mod access;
mod launch;
mod layout;
mod ports;
mod processes;

use std::path::PathBuf;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use slotway_link::StopSignals;

use crate::output::{complain, say};
use processes::Processes;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many groups to create [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    groups: Option<u8>,
    /// How many replicas each group gets [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(0..=8))]
    replicas: Option<u8>,
    /// How many proxies to start
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=16))]
    proxies: u8,
    /// The data server [default: node]
    #[arg(long)]
    backend: Option<Backend>,
    /// The first proxy's port; 0 picks a free one
    #[arg(long, default_value_t = 19000)]
    port: u16,
    /// The dashboard's port; 0 picks a free one
    #[arg(long, value_name = "PORT", default_value_t = 18080)]
    http_port: u16,
    /// Where data and logs are kept. A cluster that is already there resumes
    #[arg(long, default_value = "slotway-data")]
    dir: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Backend {
    /// Slotway's built-in server
    Node,
    /// The redis-server on PATH
    Redis,
}

impl Backend {
    fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Redis => "redis",
        }
    }
}

pub async fn run(mut arguments: Arguments) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    let shown = arguments.dir.display().to_string();
    std::fs::create_dir_all(&arguments.dir).with_context(|| format!("cannot create {shown}"))?;
    arguments.dir = arguments.dir.canonicalize()?;
    let mut processes = Processes::new(&arguments.dir).await?;
    for name in processes::withheld_variables().iter().filter(|name| !access::reads(name)) {
        complain(format_args!("Ignoring {name}: it is meant for a cluster other than this one."));
    }
    let outcome = tokio::select! {
        Err(error) = supervise(&arguments, &mut processes) => Err(error),
        () = signals.received() => Ok(()),
    };
    if outcome.is_ok() {
        say("Stopping. Press Ctrl-C again to stop without saving.");
    }
    // Dropping the processes kills those that are left.
    tokio::select! {
        stopped = processes.stop() => outcome.and(stopped),
        () = signals.received() => outcome,
    }
}

/// Starts the cluster and then reports each part that ends. Parts are not restarted, since killing one is
/// how a user sees what the rest do about it.
async fn supervise(
    arguments: &Arguments,
    processes: &mut Processes,
) -> anyhow::Result<std::convert::Infallible> {
    launch::cluster(arguments, processes).await?;
    loop {
        complain(processes.next_exit().await);
    }
}
