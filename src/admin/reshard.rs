//! `move`, `rebalance`, `group drain`, `import` and `export`: commands that show a plan and start a job.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use indicatif::{BinaryBytes, HumanCount};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use slotway_link::Secret;
use slotway_link::units::Size;
use slotway_topology::api::{
    self, Agreed, ExportRequest, GroupLoad, JobRequest, JobStart, LoadPlan, Measure, Plan, RateLimit, Task,
    Transfer, WithLosses,
};
use slotway_topology::plan::Move;
use slotway_topology::{SlotRange, SlotSet};

use super::{Consent, Target, progress, show_losses};
use crate::output::{self, complain, say, table};

/// The flags of every command that starts a job.
#[derive(clap::Args)]
pub struct Launch {
    #[command(flatten)]
    pub(super) consent: Consent,
    /// Return once the job has started; `slotway jobs` shows it
    #[arg(long)]
    pub(super) detach: bool,
    #[command(flatten)]
    limits: Limits,
}

/// The flags of every command that moves slots.
#[derive(clap::Args)]
pub struct MoveLaunch {
    #[command(flatten)]
    pub(super) launch: Launch,
    /// For a cache: let the groups that get slots evict keys, their own or the new ones, when they are full
    #[arg(long)]
    accept_eviction: bool,
}

#[derive(clap::Args)]
pub struct Limits {
    /// Copy at most this much a second, such as 20mb; 0 is no limit
    #[arg(long, value_name = "SIZE")]
    rate_limit: Option<Size>,
    /// Copy at most this many keys a second; 0 is no limit
    #[arg(long, value_name = "N")]
    pub(super) key_rate_limit: Option<u64>,
}

impl Limits {
    pub(super) fn bytes_per_second(&self) -> Option<u64> {
        self.rate_limit.map(|size| size.0 as u64)
    }

    fn rate_limit(&self) -> RateLimit {
        let (keys, bytes) = (self.key_rate_limit, self.bytes_per_second());
        RateLimit { keys_per_second: keys.unwrap_or(0), bytes_per_second: bytes.unwrap_or(0) }
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true))]
pub struct MoveArguments {
    /// The slots, such as 0-999,5000; those that the group owns already are passed over
    #[arg(long, group = "which", value_name = "A-B", value_delimiter = ',')]
    slots: Vec<SlotRange>,
    /// So many slots, from each source in proportion to what it has
    #[arg(long, group = "which", value_name = "N")]
    count: Option<usize>,
    /// The sources for --count [default: all other groups]
    #[arg(long, conflicts_with = "slots", value_name = "GROUP", value_delimiter = ',')]
    from: Vec<String>,
    /// The group that gets the slots
    #[arg(long, value_name = "GROUP")]
    to: String,
    #[command(flatten)]
    launch: MoveLaunch,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct RebalanceArguments {
    /// What the groups get their weighted shares of
    #[arg(long, default_value = "slots")]
    by: By,
    /// Move nothing while every group is within this percentage of its share [default: 2]. By load, move nothing unless
    /// the busiest group gains so much [default: 10]
    #[arg(long, value_name = "PERCENT", value_parser = parse_percentage)]
    threshold: Option<f64>,
    #[command(flatten)]
    launch: MoveLaunch,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ImportArguments {
    /// A Redis, or any server of a Redis Cluster: redis[s]://[user@]host[:port][/database]
    #[arg(env = "SLOTWAY_IMPORT_URL", hide_env_values = true)]
    url: String,
    /// Holds the source's password, unless that is in SLOTWAY_IMPORT_PASSWORD
    #[arg(long, value_name = "FILE", env = "SLOTWAY_IMPORT_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// Overwrite keys and libraries that the cluster has already
    #[arg(long)]
    replace: bool,
    /// Copy once, instead of following the source's changes until `slotway jobs finish`
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    launch: Launch,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct ExportArguments {
    /// A Redis without keys: redis[s]://[user@]host[:port]
    #[arg(env = "SLOTWAY_EXPORT_URL", hide_env_values = true)]
    url: String,
    /// Holds its password, unless that is in SLOTWAY_EXPORT_PASSWORD
    #[arg(long, value_name = "FILE", env = "SLOTWAY_EXPORT_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    launch: Launch,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum By {
    Slots,
    Memory,
    Load,
}

fn parse_percentage(text: &str) -> Result<f64, &'static str> {
    let number = text.trim_end_matches('%').parse().ok().filter(|number| (0.0..=100.0).contains(number));
    number.ok_or("a percentage is a number from 0 to 100")
}

pub async fn move_slots(arguments: MoveArguments) -> anyhow::Result<()> {
    let MoveArguments { slots, count, from, to, launch, target } = arguments;
    let task = match count {
        Some(count) => Task::MoveCount { count, from, to },
        None => Task::MoveSlots { slots: SlotSet::of(&slots), to },
    };
    launch.run(&target, task).await.map(drop)
}

pub async fn rebalance(
    RebalanceArguments { by, threshold, launch, target }: RebalanceArguments,
) -> anyhow::Result<()> {
    let measure = if by == By::Memory { Measure::Memory } else { Measure::Slots };
    let task = Task::Rebalance { by: measure, threshold_percent: threshold };
    if by != By::Load {
        return launch.run(&target, task).await.map(drop);
    }
    let query = threshold.map(|percent| format!("?threshold_percent={percent}")).unwrap_or_default();
    let load: LoadPlan = target.patient()?.get(&format!("{}{query}", api::LOAD_ROUTE)).await?;
    let row = |it: &GroupLoad| {
        [it.group.clone(), HumanCount(it.before).to_string(), HumanCount(it.after).to_string()]
    };
    table(["GROUP", "REQUESTS A MINUTE", "AFTERWARDS"], load.groups.iter().map(row));
    load.note.iter().for_each(|note| say(format_args!("Note that {note}.")));
    let mut answer = serde_json::to_value(launch.carry_out(&target, task, Some(load.moves.clone())).await?)?;
    answer["load"] = serde_json::to_value(load)?;
    output::answer(&answer)
}

pub async fn import(arguments: ImportArguments) -> anyhow::Result<()> {
    let ImportArguments { url, password_file, replace, once, launch, target } = arguments;
    let url = complete_url(url, password_file.as_deref(), "SLOTWAY_IMPORT_PASSWORD")?;
    launch.run(&target, Task::Import { url, replace, once }).await.map(drop)
}

pub async fn export(
    ExportArguments { url, password_file, launch, target }: ExportArguments,
) -> anyhow::Result<()> {
    let url = complete_url(url, password_file.as_deref(), "SLOTWAY_EXPORT_PASSWORD")?;
    let (client, consent) = (target.patient()?, &launch.consent);
    let mut request = ExportRequest { url, dry_run: true, rate_limit: launch.limits.rate_limit() };
    let mut start: JobStart = client.post(api::EXPORTS_ROUTE, &request).await?;
    show(&start.plan);
    if !consent.dry_run {
        consent.confirm()?;
        request.dry_run = false;
        start = client.post(api::EXPORTS_ROUTE, &request).await?;
        launch.attend(&target, &mut start, Some("the cluster's")).await?;
    }
    output::answer(&start)
}

/// Adds the password that is in `file` or in the environment's `variable`, if there is one.
pub(super) fn complete_url(url: String, file: Option<&Path>, variable: &str) -> anyhow::Result<String> {
    let url = match Secret::from_file_or_variable(file, variable).map_err(|cause| anyhow!(cause))? {
        Some(password) => with_password(&url, &password),
        None => url,
    };
    if url.contains('@') && std::env::args_os().any(|argument| argument == *url) {
        complain("warning: a password in the URL shows in the process list; use --password-file");
    }
    Ok(url)
}

/// Keeps the URL's user, if it names one.
fn with_password(url: &str, password: &Secret) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("redis", url));
    let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
    let user = login.split_once(':').map_or(login, |(user, _)| user);
    format!("{scheme}://{user}:{}@{place}", utf8_percent_encode(password.expose(), NON_ALPHANUMERIC))
}

impl MoveLaunch {
    /// As [`Launch::run`].
    pub(super) async fn run(&self, target: &Target, task: Task) -> anyhow::Result<Plan> {
        let start = self.carry_out(target, task, None).await?;
        output::answer(&start).map(|()| start.answer.plan)
    }

    /// As [`Launch::carry_out`]. Any `moves` stand in for the dashboard's own plan.
    pub(super) async fn carry_out(
        &self,
        target: &Target,
        task: Task,
        moves: Option<Vec<Move>>,
    ) -> anyhow::Result<WithLosses<JobStart>> {
        if self.accept_eviction {
            say("The groups that get slots may evict any number of keys.");
        }
        let query = if self.accept_eviction { "?accept_eviction=true" } else { "" };
        self.launch.carry_out_moves(target, &format!("{}{query}", api::JOBS_ROUTE), task, moves).await
    }
}

impl Launch {
    /// [`Self::carry_out`] as the whole of a command, whose answer is the plan and the job.
    pub(super) async fn run(&self, target: &Target, task: Task) -> anyhow::Result<Plan> {
        let start = self.carry_out(target, api::JOBS_ROUTE, task).await?;
        output::answer(&start).map(|()| start.answer.plan)
    }

    /// Shows the plan, asks if it moves or destroys anything, starts the job and waits for it, all as the flags say.
    pub(super) async fn carry_out(
        &self,
        target: &Target,
        route: &str,
        task: Task,
    ) -> anyhow::Result<WithLosses<JobStart>> {
        self.carry_out_moves(target, route, task, None).await
    }

    async fn carry_out_moves(
        &self,
        target: &Target,
        route: &str,
        task: Task,
        agreed_moves: Option<Vec<Move>>,
    ) -> anyhow::Result<WithLosses<JobStart>> {
        let client = target.patient()?;
        let rate_limit = self.limits.rate_limit();
        let is_preview = self.consent.dry_run || !self.consent.yes;
        let request = JobRequest { task, dry_run: is_preview, agreed_moves, rate_limit };
        let mut body = Agreed { request, agreed_losses: None };
        let mut start: WithLosses<JobStart> = client.post(route, &body).await?;
        let (plan, losses) = (&start.answer.plan, start.losses.as_deref().unwrap_or_default());
        show(plan);
        show_losses(losses);
        if is_preview && !self.consent.dry_run {
            if !plan.transfers.is_empty() || plan.estimated || !losses.is_empty() {
                self.consent.confirm()?;
            }
            (body.request.dry_run, body.request.agreed_moves) = (false, Some(moves(plan)));
            // A dashboard that states no losses would refuse the field.
            body.agreed_losses = start.losses;
            start = client.post(route, &body).await?;
        }
        let followed =
            matches!(body.request.task, Task::Import { once: false, .. }).then_some("the source's");
        self.attend(target, &mut start.answer, followed).await?;
        Ok(start)
    }

    /// Waits for the job, unless told not to. `followed` says whose writers it follows until it is told to finish.
    async fn attend(
        &self,
        target: &Target,
        start: &mut JobStart,
        followed: Option<&str>,
    ) -> anyhow::Result<()> {
        let Some(job) = &mut start.job else { return Ok(()) };
        say(format_args!("Started job {}.", job.id));
        if let Some(whose) = followed {
            say(format_args!(
                "Once it has caught up, stop {whose} writers and run `slotway jobs finish {}`.",
                job.id
            ));
        }
        if !self.detach {
            *job = progress::see_through(target, job.clone()).await?;
        }
        Ok(())
    }
}

fn moves(plan: &Plan) -> Vec<Move> {
    let transfers = plan.transfers.iter().cloned();
    transfers.map(|Transfer { from, to, slots, .. }| Move { from, to, slots }).collect()
}

fn show(plan: &Plan) {
    if plan.transfers.is_empty() {
        return say(if plan.estimated {
            "A sample shows no key that has to move."
        } else {
            "Nothing has to move."
        });
    }
    let about = if plan.estimated { "~" } else { "" };
    let row = |Transfer { from, to, slots, keys, bytes }: &Transfer| {
        let (count, ranges) = if slots.is_empty() {
            ("-".into(), "-".into())
        } else {
            (slots.len().to_string(), slots.to_string())
        };
        let (keys, bytes) =
            (format!("{about}{}", HumanCount(*keys)), format!("{about}{}", BinaryBytes(*bytes)));
        [from.clone(), to.clone(), count, keys, bytes, ranges]
    };
    table(["FROM", "TO", "SLOTS", "KEYS", "BYTES", "RANGES"], plan.transfers.iter().map(row));
}
