//! `server zone`, `server ready` and `server hand-over`, which whatever starts and stops a server can call.

use std::collections::BTreeMap;

use anyhow::ensure;
use slotway_link::Address;
use slotway_link::units::Duration;
use slotway_topology::api::{self, Failover, FailoverRequest, ServerState, Status, Zones, ZonesRequest};

use super::Target;
use super::patience::{NotYet, keep_trying};
use crate::output::{answer, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say which zone servers are in, whether or not they have joined a group
    Zone {
        /// The zone's name, or "" for none
        zone: String,
        /// The servers' host:port
        #[arg(required = true, value_name = "ADDR")]
        addresses: Vec<Address>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Exit 1 if a server is in a group, and is not yet a copy that the group could fail over to
    Ready {
        /// The server's host:port
        #[arg(value_name = "ADDR")]
        address: Address,
    },
    /// Before a server stops: if it is a primary, make a replica take over without losing a write
    HandOver {
        /// The server's host:port
        #[arg(value_name = "ADDR")]
        address: Address,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(clap::Args)]
pub struct Wait {
    /// How long to keep trying while the dashboard or a replica is away
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    wait: Duration,
}

pub async fn run(command: Command, target: &Target) -> anyhow::Result<()> {
    match command {
        Command::Zone { zone, addresses, wait } => {
            let servers = BTreeMap::from_iter(addresses.into_iter().map(|it| (it.into(), zone.clone())));
            let (client, request) = (target.patient()?, ZonesRequest { servers });
            let zones: Zones =
                keep_trying(wait.wait.0, async || Ok(client.patch(api::ZONES_ROUTE, &request).await?))
                    .await?;
            say(if zone.is_empty() {
                "Their zone is not known now.".into()
            } else {
                format!("They are in zone {zone}.")
            });
            answer(&zones)
        }
        Command::Ready { address } => {
            let status: Status = target.quick()?.get(api::STATUS_ROUTE).await?;
            let listed = status.servers.iter().find(|server| server.address == address.to_string());
            if let Some(server) = listed {
                let (state, problems) = (server.state.name(), server.problems.join("; "));
                ensure!(
                    server.state == ServerState::Up && problems.is_empty(),
                    "{address} is {state}: {problems}"
                );
            }
            say(format_args!("{address} is {}.", if listed.is_some() { "ready" } else { "in no group" }));
            answer(&listed)
        }
        Command::HandOver { address, wait } => {
            answer(&keep_trying(wait.wait.0, async || hand_over(target, &address.to_string()).await).await?)
        }
    }
}

async fn hand_over(target: &Target, address: &String) -> anyhow::Result<Option<Failover>> {
    let status: Status = target.quick()?.get(api::STATUS_ROUTE).await?;
    let mut groups = status.groups.iter().zip(&status.health);
    let own = groups.find(|(group, _)| group.servers().any(|server| server == address));
    match own {
        Some((group, health)) if health.in_progress => {
            Err(NotYet(format!("{} is failing over", group.name)).into())
        }
        Some((group, _)) if group.primary == *address && !group.replicas.is_empty() => {
            let made: Failover =
                target.patient()?.post(&api::failover_path(&group.name), &FailoverRequest::default()).await?;
            say(format_args!("{} is the primary of {}.", made.to, made.group));
            Ok(Some(made))
        }
        _ => {
            say(format_args!("{address} is not a primary with replicas."));
            Ok(None)
        }
    }
}
