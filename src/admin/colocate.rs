//! `colocate add`, `remove` and `list`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use slotway_topology::api::{self, PlacedRule, RuleRequest};
use slotway_topology::{Blob, Scope};

use super::inspect::database_parser;
use super::{Consent, Target};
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
    /// Add a rule; refused if existing keys would end up out of reach
    Add(RuleArguments),
    /// Remove a rule; refused if existing keys would end up out of reach
    Remove(RuleArguments),
    /// Show the rules, in the order in which they are tried
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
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
    consent: Consent,
}

pub async fn run(Arguments { command, target }: Arguments) -> anyhow::Result<()> {
    match command {
        Command::Add(rule) => change(&target, api::COLOCATION_ROUTE, rule, ("Added", "Would add")).await,
        Command::Remove(rule) => {
            change(&target, api::COLOCATION_REMOVE_ROUTE, rule, ("Removed", "Would remove")).await
        }
        Command::List { json } => {
            let rules: Vec<PlacedRule> = target.quick().get(api::COLOCATION_ROUTE).await?;
            if json {
                return output::json(&rules);
            }
            show(&rules);
            Ok(())
        }
    }
}

async fn change(
    target: &Target,
    route: &str,
    arguments: RuleArguments,
    (did, would): (&str, &str),
) -> anyhow::Result<()> {
    let prefix = arguments.prefix.map(|prefix| Scope::Prefix(Blob(prefix.into_vec())));
    let scope = prefix.or(arguments.db.map(Scope::Database)).expect("clap requires one of the two");
    let request = RuleRequest { scope, dry_run: arguments.consent.dry_run };
    let PlacedRule { rule, group } = target.patient().post(route, &request).await?;
    let verb = if request.dry_run { would } else { did };
    let owner = group.map(|group| format!(", on group {group}")).unwrap_or_default();
    say(format_args!("{verb} the rule that keeps {} in slot {}{owner}.", rule.scope, rule.slot));
    Ok(())
}

pub(super) fn show(rules: &[PlacedRule]) {
    let row = |PlacedRule { rule, group }: &PlacedRule| {
        [rule.scope.to_string(), rule.slot.to_string(), list(group)]
    };
    table(["RULE", "SLOT", "GROUP"], rules.iter().map(row));
}
