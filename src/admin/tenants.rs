//! `tenant list` and `tenant set`.

use std::collections::BTreeMap;

use indicatif::{BinaryBytes, HumanCount};
use slotway_link::units::Size;
use slotway_topology::api::{self, LimitsRequest, Tenant, Tenants};
use slotway_topology::policy::Limits;

use super::Target;
use crate::output::{answer, complain, list, say, table};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show what each user takes of all proxies together, and its limits on each
    List,
    /// Change what a user may take of each proxy; 0 lifts a limit
    Set(SetArguments),
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("limits").required(true).multiple(true))]
struct SetArguments {
    /// The name with which its clients log in
    user: String,
    /// Further logins are refused
    #[arg(long, group = "limits", value_name = "N")]
    connections: Option<u64>,
    /// Further requests wait
    #[arg(long, group = "limits", value_name = "N")]
    requests_per_second: Option<u64>,
    /// Of requests and replies together, such as 10mb; further requests wait
    #[arg(long, group = "limits", value_name = "SIZE")]
    bytes_per_second: Option<Size>,
    /// What may wait in its connections' buffers; further requests are refused
    #[arg(long, group = "limits", value_name = "SIZE")]
    memory: Option<Size>,
}

pub async fn run(Arguments { command, target }: Arguments) -> anyhow::Result<()> {
    let Command::Set(SetArguments { user, connections, requests_per_second, bytes_per_second, memory }) =
        command
    else {
        return list_all(&target).await;
    };
    let [bytes_per_second, memory_bytes] =
        [bytes_per_second, memory].map(|size| size.map(|size| size.0 as u64));
    let request = LimitsRequest { user, connections, requests_per_second, bytes_per_second, memory_bytes };
    let all: BTreeMap<String, Limits> = target.patient()?.patch(api::LIMITS_ROUTE, &request).await?;
    let own = all.get(&request.user).copied().unwrap_or_default();
    table(["USER", "LIMITS ON EACH PROXY"], [[request.user, describe(own)]]);
    answer(&own)
}

async fn list_all(target: &Target) -> anyhow::Result<()> {
    let tenants: Tenants = target.quick()?.get(api::TENANTS_ROUTE).await?;
    tenants
        .unanswered
        .iter()
        .for_each(|proxy| complain(format_args!("The proxy at {proxy} gave no figures.")));
    if target.json {
        return answer(&tenants);
    }
    if tenants.users.is_empty() {
        say("No user has connected or has limits.");
        return Ok(());
    }
    let row = |(name, Tenant { limits, usage }): (String, Tenant)| {
        let counts = [usage.connections, usage.requests, usage.errors, usage.slowed_requests];
        let [connections, requests, errors, slowed] = counts.map(|count| HumanCount(count).to_string());
        let [received, sent] =
            [usage.received_bytes, usage.sent_bytes].map(|bytes| BinaryBytes(bytes).to_string());
        [name, connections, requests, errors, slowed, received, sent, describe(limits)]
    };
    let headings =
        ["USER", "CONNECTIONS", "REQUESTS", "ERRORS", "SLOWED", "RECEIVED", "SENT", "LIMITS ON EACH PROXY"];
    table(headings, tenants.users.into_iter().map(row));
    Ok(())
}

fn describe(limits: Limits) -> String {
    let size = |bytes| Size(bytes as usize);
    let all = [
        (limits.connections, format!("{} connections", limits.connections)),
        (limits.requests_per_second, format!("{} requests a second", limits.requests_per_second)),
        (limits.bytes_per_second, format!("{} a second", size(limits.bytes_per_second))),
        (limits.memory_bytes, format!("{} of memory", size(limits.memory_bytes))),
    ];
    list(all.into_iter().filter(|(limit, _)| *limit > 0).map(|(_, text)| text))
}
