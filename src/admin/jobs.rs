//! `jobs`, and the commands that steer one.

use slotway_topology::api::{self, Job, JobAction, JobChange, JobState};

use super::reshard::Limits;
use super::{Target, progress};
use crate::output::{self, say, table};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show a job's progress until it ends; exit 1 unless it is done
    Watch { id: u64 },
    /// Stop copying for now; a cut-over that is under way is completed
    Pause { id: u64 },
    /// Carry on with a job that is paused or has stopped
    Resume { id: u64 },
    /// Remove the copies that have not been cut over; slots that have been stay where they are
    Cancel {
        #[command(flatten)]
        ending: Ending,
        /// Pass over groups that cannot be cleaned
        #[arg(long)]
        force: bool,
    },
    /// End an import, if both sides are the same and the source is no longer written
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
        id: u64,
        #[command(flatten)]
        limits: Limits,
    },
}

#[derive(clap::Args)]
struct Ending {
    id: u64,
    /// Return without waiting for the job to end
    #[arg(long)]
    detach: bool,
}

pub async fn run(Arguments { command, json, target }: Arguments) -> anyhow::Result<()> {
    let act = |action| JobChange { action: Some(action), ..JobChange::default() };
    let (id, change, waits) = match command {
        None => return list(&target, json).await,
        Some(Command::Watch { id }) => {
            return progress::see_through(&target, target.quick().get(&api::job_path(id)).await?).await;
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
    let job: Job = target.patient().patch(&api::job_path(id), &change).await?;
    if !waits {
        say(format_args!("Job {id} is {}.", job.state.name()));
        return Ok(());
    }
    let wanted = if job.state == JobState::Cancelling { JobState::Cancelled } else { JobState::Done };
    let has_settled = |state| !matches!(state, JobState::Cancelling | JobState::Finishing);
    progress::conclude(&progress::watch(&target, job, has_settled).await?, wanted)
}

async fn list(target: &Target, json: bool) -> anyhow::Result<()> {
    let jobs: Vec<Job> = target.quick().get(api::JOBS_ROUTE).await?;
    if json {
        return output::json(&jobs);
    }
    if jobs.is_empty() {
        say("There are no jobs.");
        return Ok(());
    }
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
        say(format_args!("Job {id}: {note}"));
    }
    Ok(())
}
