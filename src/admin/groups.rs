//! `create` and `group`.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use slotway_link::Address;
use slotway_link::units::Duration;
use slotway_topology::api::{
    self, AddGroupRequest, Changed, CreateRequest, GroupOptions, NewGroups, Status, Task,
};
use slotway_topology::{Durability, Group, SlotSet};

use super::reshard::MoveLaunch;
use super::{Consent, Target};
use crate::output::{answer, count, list, say, table};

#[derive(clap::Args)]
pub struct CreateArguments {
    /// Empty servers: the primaries, then the replicas, which are dealt out in turn
    #[arg(required = true, value_name = "ADDR")]
    servers: Vec<Address>,
    /// How many replicas each group gets
    #[arg(long, value_name = "N", default_value_t = 0)]
    replicas: usize,
    /// Keep the first server's data, and make it the only group; `group add` and `rebalance` then split it
    #[arg(long)]
    adopt: bool,
    /// Return without waiting for the replicas to sync
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct GroupArguments {
    #[command(subcommand)]
    command: GroupCommand,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum GroupCommand {
    /// Show each group's servers, slots and options
    List,
    /// Add a group, without slots, out of empty servers
    Add(AddArguments),
    /// Change a group's options
    Set(SetArguments),
    /// Set a group's weight to 0 and move its slots to the others
    Drain {
        /// The group's name
        name: String,
        #[command(flatten)]
        launch: MoveLaunch,
    },
    /// Take a group that owns no slots out of the cluster; its servers keep running
    Remove {
        /// The group's name
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(clap::Args)]
struct AddArguments {
    /// The new group's name: letters, digits, - and _
    name: String,
    /// The primary's host:port
    primary: Address,
    /// The replicas' host:port
    #[arg(value_name = "REPLICA")]
    replicas: Vec<Address>,
    /// Return without waiting for the replicas to sync
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    consent: Consent,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("options").required(true).multiple(true))]
struct SetArguments {
    /// The group's name
    name: String,
    /// The group's share of the slots, relative to the other groups' weights
    #[arg(long, group = "options", value_name = "W", allow_negative_numbers = true)]
    #[arg(value_parser = parse_weight)]
    weight: Option<f64>,
    /// Whether reads go to replicas even for clients that did not send READONLY
    #[arg(long, group = "options")]
    #[arg(value_parser = PossibleValuesParser::new(["on", "off"]).map(|word| word == "on"))]
    replica_reads: Option<bool>,
    /// A replica that is further behind than this serves no reads
    #[arg(long, group = "options", value_name = "DURATION")]
    max_replica_lag: Option<Duration>,
    /// Whether a write is acknowledged when the primary has it, or only when a replica has it too
    #[arg(long, group = "options")]
    #[arg(value_parser = PossibleValuesParser::new(["async", "replicated"]).map(parse_durability))]
    durability: Option<Durability>,
    /// Refuse writes with fewer replicas in touch; with replicated durability, wait for as many copies
    #[arg(long, group = "options", value_name = "N")]
    min_replicas_to_write: Option<u8>,
    /// How long the group's servers may be silent before they count as down; 0s for the dashboard's value
    #[arg(long, group = "options", value_name = "DURATION")]
    down_after: Option<Duration>,
    /// How many dashboards and proxies must agree that the primary is down; 0 for the dashboard's value
    #[arg(long, group = "options", value_name = "N")]
    quorum: Option<u16>,
    /// How many replicas that hold data may sync with a new primary at one time
    #[arg(long, group = "options", value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    parallel_syncs: Option<u8>,
}

fn parse_durability(word: String) -> Durability {
    if word == "replicated" { Durability::Replicated } else { Durability::Async }
}

fn parse_weight(text: &str) -> Result<f64, &'static str> {
    let weight = text.parse().ok().filter(|weight: &f64| weight.is_finite() && *weight >= 0.0);
    weight.ok_or("a weight is a number that is not negative")
}

pub async fn create(arguments: CreateArguments) -> anyhow::Result<()> {
    let CreateArguments { servers, replicas, adopt, detach, consent, target } = arguments;
    let servers = servers.into_iter().map(String::from).collect();
    let request = CreateRequest { servers, replicas, adopt, dry_run: true, detach };
    let client = target.patient()?;
    let plan: NewGroups = client.post(api::CLUSTER_ROUTE, &request).await?;
    show(&plan.groups);
    if consent.dry_run {
        return answer(&plan);
    }
    consent.confirm()?;
    report(&client.post(api::CLUSTER_ROUTE, &CreateRequest { dry_run: false, ..request }).await?)
}

pub async fn group(GroupArguments { command, target }: GroupArguments) -> anyhow::Result<()> {
    match command {
        GroupCommand::List => list_all(&target).await,
        GroupCommand::Add(arguments) => add(arguments, &target).await,
        GroupCommand::Set(arguments) => set(arguments, &target).await,
        GroupCommand::Drain { name, launch } => {
            launch.run(&target, Task::Drain { group: name }).await.map(drop)
        }
        GroupCommand::Remove { name, consent } => remove(&name, &consent, &target).await,
    }
}

/// An empty group moves no data and takes no role from a serving server, so there is nothing to ask.
async fn add(arguments: AddArguments, target: &Target) -> anyhow::Result<()> {
    let request = AddGroupRequest {
        name: arguments.name,
        primary: arguments.primary.into(),
        replicas: arguments.replicas.into_iter().map(String::from).collect(),
        dry_run: arguments.consent.dry_run,
        detach: arguments.detach,
    };
    let added: NewGroups = target.patient()?.post(api::GROUPS_ROUTE, &request).await?;
    show(&added.groups);
    if request.dry_run {
        return answer(&added);
    }
    report(&added)?;
    say("It has no slots yet: `slotway rebalance` gives it its share.");
    Ok(())
}

async fn list_all(target: &Target) -> anyhow::Result<()> {
    let Status { groups, .. } = target.quick()?.get(api::STATUS_ROUTE).await?;
    if target.json {
        return answer(&groups);
    }
    if groups.is_empty() {
        say("There are no groups yet: run `slotway create`.");
        return Ok(());
    }
    show(&groups);
    say("");
    show_all_options(&groups);
    Ok(())
}

/// A group without slots has no data and no clients, so there is nothing to ask.
async fn remove(name: &str, consent: &Consent, target: &Target) -> anyhow::Result<()> {
    let path = format!("{}?dry_run={}", api::group_path(name), consent.dry_run);
    let Changed { epoch } = target.patient()?.delete(&path).await?;
    say(if consent.dry_run {
        format!("Would remove {name}.")
    } else {
        format!("Removed {name} in epoch {epoch}.")
    });
    answer(&Changed { epoch })
}

async fn set(arguments: SetArguments, target: &Target) -> anyhow::Result<()> {
    let options = GroupOptions {
        weight: arguments.weight,
        replica_reads: arguments.replica_reads,
        max_replica_lag_ms: arguments.max_replica_lag.map(|lag| lag.0.as_millis() as u64),
        durability: arguments.durability,
        min_replicas_to_write: arguments.min_replicas_to_write,
        down_after_ms: arguments.down_after.map(|silence| silence.0.as_millis() as u64),
        quorum: arguments.quorum,
        parallel_syncs: arguments.parallel_syncs,
    };
    let group: Group = target.patient()?.patch(&api::group_path(&arguments.name), &options).await?;
    show_all_options(std::slice::from_ref(&group));
    answer(&group)
}

pub(super) fn show(groups: &[Group]) {
    let row =
        |group: &Group| [group.name.clone(), group.primary.clone(), list(&group.replicas), ranges(group)];
    table(["GROUP", "PRIMARY", "REPLICAS", "SLOTS"], groups.iter().map(row));
}

pub(super) fn show_options(groups: &[Group]) {
    let row = |group: &Group| {
        [
            group.name.clone(),
            group.weight.to_string(),
            if group.durability == Durability::Async { "async" } else { "replicated" }.to_owned(),
            group.min_replicas_to_write.to_string(),
            if group.replica_reads { "on" } else { "off" }.to_owned(),
            Duration::from_millis(group.max_replica_lag_ms).to_string(),
            group.slot_count().to_string(),
            ranges(group),
        ]
    };
    table(
        ["GROUP", "WEIGHT", "DURABILITY", "MIN REPLICAS", "REPLICA READS", "MAX LAG", "SLOTS", "RANGES"],
        groups.iter().map(row),
    );
}

/// The options that `status` shows, and then those of failover.
fn show_all_options(groups: &[Group]) {
    show_options(groups);
    say("");
    let row = |group: &Group| {
        let own = |value: Option<String>| value.unwrap_or_else(|| "default".into());
        [
            group.name.clone(),
            own(group.down_after_ms.map(|silence| Duration::from_millis(silence).to_string())),
            own(group.quorum.map(|quorum| quorum.to_string())),
            group.parallel_syncs.to_string(),
        ]
    };
    table(["GROUP", "DOWN AFTER", "QUORUM", "PARALLEL SYNCS"], groups.iter().map(row));
}

/// A group may own thousands of ranges, which only `--json` lists in full.
fn ranges(group: &Group) -> String {
    if group.slots.is_empty() { "-".into() } else { SlotSet::of(&group.slots).to_string() }
}

fn report(added: &NewGroups) -> anyhow::Result<()> {
    say(format_args!("Added {} in epoch {}.", count(added.groups.len(), "group", "groups"), added.epoch));
    answer(added)
}
