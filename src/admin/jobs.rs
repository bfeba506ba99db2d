//! `jobs`, and the commands that steer one.

use indicatif::{BinaryBytes, HumanCount};
use slotway_topology::api::{self, Job, JobAction, JobChange, JobState, RateLimit};

use super::reshard::Limits;
use super::{Target, progress};
use crate::output::{self, say, table};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the unfinished jobs and the latest that are over, as `jobs` alone does
    List,
    /// Show one job
    Show {
        /// The job's number
        id: u64,
    },
    /// Show a job's progress until it ends; exit 1 unless it is done
    Watch {
        /// The job's number
        id: u64,
    },
    /// Stop copying for now; a cut-over that is under way is completed
    Pause {
        /// The job's number
        id: u64,
    },
    /// Carry on with a job that is paused or has stopped
    Resume {
        /// The job's number
        id: u64,
    },
    /// Remove the copies that have not been cut over; slots that have been stay where they are
    Cancel {
        #[command(flatten)]
        ending: Ending,
        /// Pass over groups that cannot be cleaned
        #[arg(long)]
        force: bool,
    },
    /// End an import or an export, if both sides are the same and the source is no longer written
    Finish {
        #[command(flatten)]
        ending: Ending,
        /// Do not compare
        #[arg(long)]
        force: bool,
    },
    /// Change a job's rate limit
    #[command(mut_group("Limits", |group| group.required(true)))]
    Limit {
        /// The job's number
        id: u64,
        #[command(flatten)]
        limits: Limits,
    },
}

#[derive(clap::Args)]
struct Ending {
    /// The job's number
    id: u64,
    /// Return without waiting for the job to end
    #[arg(long)]
    detach: bool,
}

pub async fn run(Arguments { command, target }: Arguments) -> anyhow::Result<()> {
    let act = |action| JobChange { action: Some(action), ..JobChange::default() };
    let (id, change, waits) = match command {
        None | Some(Command::List) => return list(&target).await,
        Some(Command::Show { id }) => {
            let job = target.quick()?.get(&api::job_path(id)).await?;
            if !target.json {
                show(std::slice::from_ref(&job));
            }
            return output::answer(&job);
        }
        Some(Command::Watch { id }) => {
            let job = target.quick()?.get(&api::job_path(id)).await?;
            return output::answer(&progress::see_through(&target, job).await?);
        }
        Some(Command::Pause { id }) => (id, act(JobAction::Pause), false),
        Some(Command::Resume { id }) => (id, act(JobAction::Resume), false),
        Some(Command::Cancel { ending, force }) => {
            (ending.id, JobChange { force, ..act(JobAction::Cancel) }, !ending.detach)
        }
        Some(Command::Finish { ending, force }) => {
            (ending.id, JobChange { force, ..act(JobAction::Finish) }, !ending.detach)
        }
        Some(Command::Limit { id, limits }) => {
            let (keys_per_second, bytes_per_second) = (limits.key_rate_limit, limits.bytes_per_second());
            (id, JobChange { keys_per_second, bytes_per_second, ..JobChange::default() }, false)
        }
    };
    let job: Job = target.patient()?.patch(&api::job_path(id), &change).await?;
    if !waits {
        say(format_args!("Job {id} is {}{}.", job.state.name(), describe_limit(job.rate_limit)));
        return output::answer(&job);
    }
    let wanted = if job.state == JobState::Cancelling { JobState::Cancelled } else { JobState::Done };
    let has_settled = |state| !matches!(state, JobState::Cancelling | JobState::Finishing);
    let job = progress::watch(&target, job, has_settled).await?;
    progress::conclude(&job, wanted)?;
    output::answer(&job)
}

fn describe_limit(RateLimit { keys_per_second, bytes_per_second }: RateLimit) -> String {
    let keys = (keys_per_second > 0).then(|| format!("{} keys", HumanCount(keys_per_second)));
    let bytes = (bytes_per_second > 0).then(|| BinaryBytes(bytes_per_second).to_string());
    let limits: Vec<_> = keys.into_iter().chain(bytes).collect();
    if limits.is_empty() { String::new() } else { format!(", limited to {} a second", limits.join(" and ")) }
}

async fn list(target: &Target) -> anyhow::Result<()> {
    let jobs: Vec<Job> = target.quick()?.get(api::JOBS_ROUTE).await?;
    if target.json {
        return output::answer(&jobs);
    }
    if jobs.is_empty() {
        say("There are no jobs.");
    } else {
        show(&jobs);
    }
    Ok(())
}

pub(super) fn show(jobs: &[Job]) {
    let rows = jobs.iter().flat_map(|job| {
        job.parts.iter().enumerate().map(move |(index, part)| {
            let once = |text: &str| if index == 0 { text.to_owned() } else { String::new() };
            let progress = progress::describe(job.state, part, None);
            [
                once(&job.id.to_string()),
                once(&job.title),
                once(job.state.name()),
                part.source.clone(),
                progress,
            ]
        })
    });
    table(["ID", "JOB", "STATE", "SOURCE", "PROGRESS"], rows);
    for (id, note) in jobs.iter().filter_map(|job| Some((job.id, job.note.as_ref()?))) {
        say(format_args!("Job {id}: {}", output::plain(note)));
    }
}
