//! `colocate add`, `remove` and `list`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use slotway_topology::api::{self, PlacedRule, Task};
use slotway_topology::{Blob, Scope, Topology};

use super::Target;
use super::inspect::database_parser;
use super::reshard::Launch;
use crate::output::{self, list, say, table};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add a rule, and move the keys that it gives another group
    Add(RuleArguments),
    /// Remove a rule, and move the keys that then belong to another group
    Remove(RuleArguments),
    /// Show the rules, in the order in which they are tried
    List,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("scope").required(true))]
struct RuleArguments {
    /// The rule covers the keys that start with this, in any database
    #[arg(long, group = "scope")]
    prefix: Option<OsString>,
    /// The rule covers every key of this database
    #[arg(long, group = "scope", value_name = "N", value_parser = database_parser())]
    db: Option<u8>,
    #[command(flatten)]
    launch: Launch,
}

pub async fn run(Arguments { command, target }: Arguments) -> anyhow::Result<()> {
    match command {
        Command::Add(rule) => {
            change(&target, |scope| Task::AddRule { scope }, rule, ("Added", "Would add")).await
        }
        Command::Remove(rule) => {
            change(&target, |scope| Task::RemoveRule { scope }, rule, ("Removed", "Would remove")).await
        }
        Command::List => {
            let rules: Vec<PlacedRule> = target.quick()?.get(api::COLOCATION_ROUTE).await?;
            if target.json {
                return output::answer(&rules);
            }
            if rules.is_empty() {
                say("There are no rules.")
            } else {
                show(&rules)
            }
            Ok(())
        }
    }
}

async fn change(
    target: &Target,
    task: fn(Scope) -> Task,
    arguments: RuleArguments,
    (did, would): (&str, &str),
) -> anyhow::Result<()> {
    let prefix = arguments.prefix.map(|prefix| Scope::Prefix(Blob(prefix.into_vec())));
    let scope = prefix.or(arguments.db.map(Scope::Database)).expect("clap requires one of the two");
    let launch = arguments.launch;
    if let (Some(rule), false) = (launch.run(target, task(scope)).await?.rule, launch.detach) {
        let topology: Topology = target.quick()?.get(api::TOPOLOGY_ROUTE).await?;
        let owner = topology.group_of_slot(rule.slot).map(|group| format!(", on group {}", group.name));
        let verb = if launch.consent.dry_run { would } else { did };
        say(format_args!(
            "{verb} the rule that keeps {} in slot {}{}.",
            rule.scope,
            rule.slot,
            owner.unwrap_or_default()
        ));
    }
    Ok(())
}

pub(super) fn show(rules: &[PlacedRule]) {
    let row = |PlacedRule { rule, group }: &PlacedRule| {
        [rule.scope.to_string(), rule.slot.to_string(), list(group)]
    };
    table(["RULE", "SLOT", "GROUP"], rules.iter().map(row));
}
