//! `colocate add`, `remove` and `list`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{bail, ensure};
use slotway_topology::api::{self, PlacedRule, Task};
use slotway_topology::{Blob, Rule, Scope, Topology};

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
    /// The rule covers the keys that start with this, in any database; repeat it to keep several prefixes together
    #[arg(long, group = "scope")]
    prefix: Vec<OsString>,
    /// Take a * in a prefix as that character; a prefix is never a pattern
    #[arg(long, conflicts_with = "db")]
    literal: bool,
    /// The rule covers every key of this database
    #[arg(long, group = "scope", value_name = "N", value_parser = database_parser())]
    db: Option<u8>,
    #[command(flatten)]
    launch: Launch,
}

pub async fn run(Arguments { command, target }: Arguments) -> anyhow::Result<()> {
    match command {
        Command::Add(rule) => add(&target, rule).await,
        Command::Remove(rule) => {
            let tasks = rule.scopes()?.into_iter().map(|scope| Task::RemoveRule { scope });
            change(&target, api::JOBS_ROUTE, tasks, &rule.launch, ("Removed", "Would remove")).await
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

impl RuleArguments {
    fn scopes(&self) -> anyhow::Result<Vec<Scope>> {
        ensure!(
            self.prefix.len() < 2 || !self.launch.detach,
            "each prefix is a job that waits for the last, so --detach takes only one"
        );
        let prefixes = self.prefix.iter().map(|prefix| Scope::Prefix(Blob(prefix.as_bytes().to_vec())));
        Ok(prefixes.chain(self.db.map(Scope::Database)).collect())
    }
}

async fn add(target: &Target, rule: RuleArguments) -> anyhow::Result<()> {
    let star = |prefix: &OsString| prefix.as_bytes().iter().position(|&byte| byte == b'*');
    if let Some(prefix) = rule.prefix.iter().find(|prefix| !rule.literal && star(prefix).is_some()) {
        let (whole, start) =
            (Blob(prefix.as_bytes().into()), &prefix.as_bytes()[..star(prefix).unwrap_or(0)]);
        bail!(
            "a prefix is not a pattern: {whole} would cover only keys with a * in that place. Give the part before it, \
             {}, or add --literal",
            Blob(start.into())
        );
    }
    let (scopes, mut route) = (rule.scopes()?, api::JOBS_ROUTE.to_owned());
    if let [first, _, ..] = &scopes[..] {
        let rules: Vec<PlacedRule> = target.quick()?.get(api::COLOCATION_ROUTE).await?;
        let mut existing = rules.iter().map(|it| &it.rule).filter(|rule| scopes.contains(&rule.scope));
        let kept = existing.next();
        if let Some((one, other)) = kept.zip(existing.find(|rule| Some(rule.slot) != kept.map(|it| it.slot)))
        {
            bail!(
                "{} and {} have rules with different slots: remove one of them first",
                one.scope,
                other.scope
            );
        }
        route += &format!("?slot={}", kept.map_or(first.default_slot(), |rule| rule.slot));
    }
    let tasks = scopes.into_iter().map(|scope| Task::AddRule { scope });
    change(target, &route, tasks, &rule.launch, ("Added", "Would add")).await
}

/// Runs one job after another. The answer is that of the only one, or a list.
async fn change(
    target: &Target,
    route: &str,
    tasks: impl Iterator<Item = Task>,
    launch: &Launch,
    (did, would): (&str, &str),
) -> anyhow::Result<()> {
    let mut starts = Vec::new();
    for task in tasks {
        let start = starts.push_mut(launch.carry_out(target, route, task).await?);
        let Some(Rule { scope, slot }) = start.answer.plan.rule.as_ref().filter(|_| !launch.detach) else {
            continue;
        };
        ensure!(
            route == api::JOBS_ROUTE || route.ends_with(&format!("={slot}")),
            "the dashboard is too old to keep several prefixes together, and gives {scope} a slot of its own. Upgrade \
             it, remove that rule, and run this again"
        );
        let topology: Topology = target.quick()?.get(api::TOPOLOGY_ROUTE).await?;
        let owner = topology.group_of_slot(*slot).map(|group| format!(", on group {}", group.name));
        let verb = if launch.consent.dry_run { would } else { did };
        say(format_args!("{verb} the rule that keeps {scope} in slot {slot}{}.", owner.unwrap_or_default()));
    }
    if let [only] = &starts[..] { output::answer(only) } else { output::answer(&starts) }
}

pub(super) fn show(rules: &[PlacedRule]) {
    let row = |PlacedRule { rule, group }: &PlacedRule| {
        [rule.scope.to_string(), rule.slot.to_string(), list(group)]
    };
    table(["RULE", "SLOT", "GROUP"], rules.iter().map(row));
}
