//! `apply` and `describe`.
//!
//! `apply` keeps no state. It looks at the cluster, takes the first step of what is missing, and looks again. So it
//! goes on wherever an earlier run stopped, and another that runs meanwhile only leaves it less to do.

mod carry_out;
mod file;
mod plan;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{bail, ensure};
use slotway_link::http::Client;
use slotway_link::units::Duration;
use slotway_topology::api::{self, Job, Pin, ServerState, Status, Zones};
use slotway_topology::{SlotSet, plan as shares};

use self::file::{Shape, WantedRule};
use self::plan::Step;
use super::patience::{NotYet, keep_trying};
use super::{Consent, Target, progress};
use crate::output::{self, say};

/// A step that has succeeded so often and is still needed is being undone.
const MAX_REPEATS: usize = 3;

#[derive(clap::Args)]
pub struct Arguments {
    /// A TOML file such as `slotway describe` prints
    file: PathBuf,
    /// Drain and remove the groups that the file does not have
    #[arg(long)]
    remove_groups: bool,
    /// Only take out the groups and servers that the file does not have, and add or change nothing
    #[arg(long)]
    only_removals: bool,
    /// How long to keep trying a step that cannot be taken yet, as while servers are starting
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    wait: Duration,
    #[command(flatten)]
    consent: Consent,
    #[command(flatten)]
    target: Target,
}

/// One look at the cluster.
struct Look {
    shape: Shape,
    status: Status,
    /// An unfinished job of a kind that `apply` starts.
    job: Option<Job>,
}

pub async fn describe(target: Target) -> anyhow::Result<()> {
    let text = look(&target.quick()?).await?.shape.to_toml()?;
    if target.json {
        return output::answer(&text.parse::<toml::Table>()?);
    }
    say(text.trim_end());
    Ok(())
}

pub async fn apply(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { remove_groups, only_removals, wait, consent, target, .. } = &arguments;
    let (wanted, client) = (Shape::read(&arguments.file)?, target.quick()?);
    let steps = |look: &Look| {
        let steps = plan::steps(&look.shape, &wanted).into_iter();
        Vec::from_iter(steps.filter(|step| !only_removals || step.removes_servers()))
    };
    let first = keep_trying(wait.0, async || look(&client).await).await?;
    let agreed = steps(&first);
    if let Some(goal) = wanted.groups.iter().find(|goal| {
        plan::find(&first.shape.groups, &goal.name).is_none()
            && goal.servers().all(|address| first.status.servers.iter().any(|it| it.address == *address))
    }) {
        bail!(
            "the servers of {} are in other groups. A group cannot be renamed: give it its present name",
            goal.name
        );
    }
    agreed
        .iter()
        .enumerate()
        .for_each(|(at, step)| say(format_args!("{}. {}", at + 1, output::plain(&step.to_string()))));
    if let Some(Step::RemoveGroup(name)) = agreed.iter().find(|step| matches!(step, Step::RemoveGroup(_))) {
        ensure!(
            *remove_groups,
            "the file does not have group {name}, so nothing was changed; --remove-groups removes it"
        );
    }
    let answer = serde_json::json!({"steps": Vec::from_iter(agreed.iter().map(Step::to_string))});
    if agreed.is_empty() && first.job.is_none() {
        say("Nothing differs.");
        return output::answer(&answer);
    }
    if consent.dry_run {
        return output::answer(&answer);
    }
    if !agreed.is_empty() {
        consent.confirm()?;
    }

    let (started, mut done) = (Instant::now(), Vec::new());
    let mut advance = async || {
        let now = look(&client).await?;
        if let Some(job) = &now.job {
            return progress::see_through(target, job.clone()).await.map(|_| true);
        }
        let Some(step) = steps(&now).into_iter().next() else {
            let added = agreed
                .iter()
                .filter_map(|it| if let Step::AddReplica { group, .. } = it { Some(group) } else { None });
            return added.into_iter().try_for_each(|group| now.require_whole(&wanted, group)).map(|()| false);
        };
        let is_new_removal = matches!(step, Step::RemoveGroup(_) | Step::RemoveReplica { .. })
            && !agreed.contains(&step)
            || matches!(&step, Step::Drain(name) if !agreed.contains(&Step::RemoveGroup(name.clone())));
        let is_undone = done.iter().filter(|it| **it == step).count() >= MAX_REPEATS;
        ensure!(
            !is_new_removal && !is_undone,
            "somebody else is changing the cluster, so it has to {step}: run this again"
        );
        match &step {
            Step::SetOptions(goal) if goal.required_copies().max(goal.min_replicas_to_write) > 0 => {
                now.require_whole(&wanted, &goal.name)?
            }
            Step::HandOver { group, .. } | Step::RemoveReplica { group, .. } => {
                now.require_whole(&wanted, group)?
            }
            _ => {}
        }
        carry_out::step(target, &step, &now.shape.groups).await?;
        say(format_args!("Done: {}.", output::plain(&step.to_string())));
        done.push(step);
        Ok(true)
    };
    while keep_trying(wait.0, &mut advance).await? {}
    say(format_args!("Applied in {:.1} s.", started.elapsed().as_secs_f64()));
    output::answer(&answer)
}

impl Look {
    /// Fails for now unless those of the group's servers that are to stay are in sync.
    fn require_whole(&self, wanted: &Shape, group: &str) -> anyhow::Result<()> {
        let stays = |address: &String| wanted.groups.iter().any(|it| it.servers().any(|own| own == address));
        let mut staying = self.status.servers.iter().filter(|it| it.group == group && stays(&it.address));
        match staying.find(|server| server.state != ServerState::Up) {
            Some(server) => Err(NotYet(format!("{} is {}", server.address, server.state.name())).into()),
            None => Ok(()),
        }
    }
}

async fn look(client: &Client) -> anyhow::Result<Look> {
    // Before the rest, so that a job which ends in between is not taken for one that never ran.
    let jobs: Vec<Job> = client.get(api::JOBS_ROUTE).await?;
    let is_own = |job: &Job| ["rebalance", "drain ", "colocate "].iter().any(|it| job.title.starts_with(it));
    let status: Status = client.get(api::STATUS_ROUTE).await?;
    let (zones, pins): (Zones, Vec<Pin>) =
        (client.get(api::ZONES_ROUTE).await?, client.get(api::PINS_ROUTE).await?);
    let pinned = pins.iter().fold(SlotSet::default(), |all, pin| all.with(&pin.slots));
    let moves =
        shares::rebalance_around(&status.groups, None, shares::DEFAULT_THRESHOLD_PERCENT / 100.0, &pinned);
    let mut rules = BTreeMap::<u16, Vec<_>>::new();
    status
        .colocation
        .iter()
        .for_each(|it| rules.entry(it.rule.slot).or_default().push(it.rule.scope.clone()));
    let shape = Shape {
        groups: status.groups.clone(),
        is_balanced: moves.is_ok_and(|moves| moves.is_empty()) || status.groups.is_empty(),
        zones: zones.servers,
        settings: status.settings.clone(),
        rules: Some(
            rules.into_iter().map(|(slot, scopes)| WantedRule { scopes, slot: Some(slot) }).collect(),
        ),
        limits: Some(client.get(api::LIMITS_ROUTE).await?),
    };
    Ok(Look { shape, status, job: jobs.into_iter().find(|job| !job.state.is_over() && is_own(job)) })
}
