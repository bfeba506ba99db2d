//! `recover`, `server`, `maintenance` and `release`.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use slotway_link::Address;
use slotway_topology::Group;
use slotway_topology::api::{
    self, Agreed, Maintenance, MaintenanceRequest, MoveServerRequest, MovedServers, RecoverRequest, Recovery,
    ReleaseRequest, Released, WipeRequest, WithLosses,
};

use super::{Consent, Target, groups, show_losses};
use crate::output::{answer, count, list, say};

#[derive(clap::Args)]
pub struct RecoverArguments {
    /// The data servers, in any order: at least one of every group
    #[arg(required = true, value_name = "ADDR")]
    servers: Vec<Address>,
    /// Go on although a group is missing, or two claim the same slots
    #[arg(long)]
    accept_data_loss: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ServerArguments {
    #[command(subcommand)]
    command: ServerCommand,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum ServerCommand {
    #[command(flatten)]
    Lifecycle(super::lifecycle::Command),
    /// Say that a server's data is now at another address
    Move {
        /// The address that its group lists
        old: Address,
        /// Where it is now. If a group lists this address too, the two exchange their places
        new: Address,
        #[command(flatten)]
        consent: Consent,
    },
    /// Overwrite a replica that is in quarantine with its group's data
    Wipe {
        /// The replica's host:port
        #[arg(value_name = "ADDR")]
        address: Address,
        /// Return without waiting for the replica to sync
        #[arg(long)]
        detach: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(clap::Args)]
pub struct MaintenanceArguments {
    /// The group's name
    group: String,
    /// While it is on, no server of the group is promoted, repointed or overwritten
    #[arg(action = clap::ArgAction::Set, value_name = "on|off", hide_possible_values = true)]
    #[arg(value_parser = PossibleValuesParser::new(["on", "off"]).map(|word| word == "on"))]
    on: bool,
    /// With off: the server whose data the group goes on with [default: its primary]
    #[arg(long, value_name = "ADDR")]
    primary: Option<Address>,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ReleaseArguments {
    /// The group's name
    group: String,
    /// Go on although the other groups are left with only part of the slots
    #[arg(long)]
    abandon_slots: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

pub async fn recover(arguments: RecoverArguments) -> anyhow::Result<()> {
    let RecoverArguments { servers, accept_data_loss, consent, target } = arguments;
    let servers = servers.into_iter().map(String::from).collect();
    let (client, request) = (target.patient()?, RecoverRequest { servers, accept_data_loss, dry_run: true });
    let plan: WithLosses<Recovery> = client.post(api::RECOVER_ROUTE, &request).await?;
    let Recovery { cluster_id, groups, colocation, notes, .. } = &plan.answer;
    say(format_args!(
        "The stamps describe cluster {cluster_id}, with {}:\n",
        count(colocation.len(), "rule", "rules")
    ));
    groups::show(groups);
    say("");
    notes.iter().for_each(say);
    show_losses(plan.losses.as_deref().unwrap_or_default());
    if consent.dry_run {
        return answer(&plan);
    }
    consent.confirm()?;
    let request =
        Agreed { request: RecoverRequest { dry_run: false, ..request }, agreed_losses: plan.losses };
    let done: WithLosses<Recovery> = client.post(api::RECOVER_ROUTE, &request).await?;
    say(format_args!(
        "Recovered {} in epoch {}.",
        count(done.answer.groups.len(), "group", "groups"),
        done.answer.epoch
    ));
    answer(&done)
}

pub async fn server(ServerArguments { command, target }: ServerArguments) -> anyhow::Result<()> {
    match command {
        ServerCommand::Lifecycle(command) => super::lifecycle::run(command, &target).await,
        ServerCommand::Move { old, new, consent } => {
            move_server(old.into(), new.into(), &consent, &target).await
        }
        ServerCommand::Wipe { address, detach, consent } => {
            wipe(WipeRequest { address: address.into(), dry_run: true, detach }, &consent, &target).await
        }
    }
}

async fn move_server(from: String, to: String, consent: &Consent, target: &Target) -> anyhow::Result<()> {
    let (client, request) = (target.patient()?, MoveServerRequest { from, to, dry_run: true });
    let plan: MovedServers = client.post(api::SERVER_MOVE_ROUTE, &request).await?;
    groups::show(&plan.groups);
    if consent.dry_run {
        return answer(&plan);
    }
    consent.confirm()?;
    let request = MoveServerRequest { dry_run: false, ..request };
    let moved: MovedServers = client.post(api::SERVER_MOVE_ROUTE, &request).await?;
    say(format_args!("The server that was at {} is now known as {}.", request.from, request.to));
    answer(&moved)
}

async fn wipe(request: WipeRequest, consent: &Consent, target: &Target) -> anyhow::Result<()> {
    let client = target.patient()?;
    let plan: WithLosses<Group> = client.post(api::SERVER_WIPE_ROUTE, &request).await?;
    show_losses(plan.losses.as_deref().unwrap_or_default());
    if consent.dry_run {
        return answer(&plan);
    }
    consent.confirm()?;
    let agreed = Agreed { request: WipeRequest { dry_run: false, ..request }, agreed_losses: plan.losses };
    let wiped: WithLosses<Group> = client.post(api::SERVER_WIPE_ROUTE, &agreed).await?;
    let state = if agreed.request.detach { "is becoming" } else { "is" };
    say(format_args!("{} {state} a replica of {}.", agreed.request.address, wiped.answer.name));
    answer(&wiped)
}

/// It asks only if one server's data is about to replace the others'.
pub async fn maintenance(arguments: MaintenanceArguments) -> anyhow::Result<()> {
    let MaintenanceArguments { group, on, primary, consent, target } = arguments;
    let (client, path) = (target.patient()?, api::maintenance_path(&group));
    let request = MaintenanceRequest { on, primary: primary.map(String::from), dry_run: true };
    let plan: WithLosses<Maintenance> = client.put(&path, &request).await?;
    let losses = plan.losses.as_deref().unwrap_or_default();
    if let Some(chosen) = &plan.answer.chosen {
        let keys = count(plan.answer.keys as usize, "key", "keys");
        say(format_args!(
            "{chosen}, which holds {keys}, will be the primary of {group}, and the others will copy it."
        ));
        show_losses(losses);
    }
    if consent.dry_run {
        say(format_args!("Would {} the maintenance of {group}.", if on { "begin" } else { "end" }));
        return answer(&plan);
    }
    if !losses.is_empty() {
        consent.confirm()?;
    }
    let request =
        Agreed { request: MaintenanceRequest { dry_run: false, ..request }, agreed_losses: plan.losses };
    let done: WithLosses<Maintenance> = client.put(&path, &request).await?;
    say(match on {
        true => format!(
            "{group} is in maintenance: nothing is promoted, repointed or overwritten there until you end it."
        ),
        false => format!("{group} is not in maintenance."),
    });
    answer(&done)
}

pub async fn release(arguments: ReleaseArguments) -> anyhow::Result<()> {
    let ReleaseArguments { group: name, abandon_slots, consent, target } = arguments;
    let (client, path) = (target.patient()?, api::release_path(&name));
    let request = ReleaseRequest { abandon_slots, dry_run: true };
    let plan: Released = client.post(&path, &request).await?;
    let Released { group, keys } = &plan;
    say(format_args!(
        "{name} will leave the cluster with {} and {}. Its servers keep their data, and no longer fail over.",
        count(*keys as usize, "key", "keys"),
        count(group.slot_count(), "slot", "slots")
    ));
    if !group.slots.is_empty() {
        say("Requests for those slots will fail at the proxies.");
    }
    if consent.dry_run {
        return answer(&plan);
    }
    consent.confirm()?;
    let released: Released = client.post(&path, &ReleaseRequest { dry_run: false, ..request }).await?;
    let Group { primary, replicas, .. } = &released.group;
    say(format_args!("{primary} is an ordinary primary, with the replicas: {}.", list(replicas)));
    answer(&released)
}
