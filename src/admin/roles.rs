//! `failover`, `replica add` and `replica remove`.

use slotway_link::Address;
use slotway_topology::Group;
use slotway_topology::api::{self, Agreed, Failover, FailoverRequest, ReplicaRequest, WithLosses};

use super::{Consent, Target, groups, show_losses};
use crate::output::{answer, count, say};

#[derive(clap::Args)]
pub struct FailoverArguments {
    /// The group's name
    group: String,
    /// The server that should be the primary [default: the best replica]
    #[arg(long, value_name = "ADDR")]
    to: Option<Address>,
    /// For a group that is down: serve from a copy that may be stale or empty, and overwrite the others
    #[arg(long)]
    accept_data_loss: bool,
    /// Return as soon as the failover has begun
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ReplicaArguments {
    #[command(subcommand)]
    command: ReplicaCommand,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum ReplicaCommand {
    /// Make an empty server a replica of a group
    Add(Replica),
    /// Take a replica out of its group; it keeps its data
    Remove(Replica),
}

#[derive(clap::Args)]
struct Replica {
    /// The group's name
    group: String,
    /// The replica's host:port
    #[arg(value_name = "ADDR")]
    address: Address,
    /// Return without waiting for the replicas to sync
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    consent: Consent,
}

pub async fn failover(arguments: FailoverArguments) -> anyhow::Result<()> {
    let FailoverArguments { group, to, accept_data_loss, detach, consent, target } = arguments;
    let (client, path) = (target.patient()?, api::failover_path(&group));
    let request = FailoverRequest { to: to.map(String::from), accept_data_loss, dry_run: true, detach };
    let plan: WithLosses<Failover> = client.post(&path, &request).await?;
    let Failover { from, to, keys, .. } = plan.answer.clone();
    if accept_data_loss {
        say(format_args!(
            "{to}, which holds {}, will be the primary of {group}. Clients no longer see whatever it lacks. A \
             server that comes back later with data is put in quarantine.",
            count(keys as usize, "key", "keys")
        ));
        show_losses(plan.losses.as_deref().unwrap_or_default());
    } else {
        say(format_args!(
            "{to} will take over from {from} as the primary of {group}, without losing a write."
        ));
    }
    if consent.dry_run {
        return answer(&plan);
    }
    consent.confirm()?;
    // The server that was agreed to, even if another has become the best meanwhile.
    let request = FailoverRequest { to: Some(to), dry_run: false, ..request };
    let made: WithLosses<Failover> =
        client.post(&path, &Agreed { request, agreed_losses: plan.losses }).await?;
    say(if detach {
        "The failover has begun.".into()
    } else {
        format!("{} is the primary of {group}.", made.answer.to)
    });
    answer(&made)
}

/// Neither takes a role from a server that clients write to, nor deletes anything, so there is nothing to ask.
pub async fn replica(ReplicaArguments { command, target }: ReplicaArguments) -> anyhow::Result<()> {
    let (path, verb, Replica { address, detach, consent, .. }) = match command {
        ReplicaCommand::Add(replica) => (api::replicas_path(&replica.group), "Added", replica),
        ReplicaCommand::Remove(replica) => (api::replicas_remove_path(&replica.group), "Removed", replica),
    };
    let request = ReplicaRequest { address: address.into(), dry_run: consent.dry_run, detach };
    let group: Group = target.patient()?.post(&path, &request).await?;
    groups::show(std::slice::from_ref(&group));
    if !consent.dry_run {
        say(format_args!("{verb} {}.", request.address));
    }
    answer(&group)
}
