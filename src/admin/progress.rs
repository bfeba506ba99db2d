//! Watching a job or a transfer: bars on a terminal, and a line now and then anywhere else.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::bail;
use indicatif::{BinaryBytes, HumanCount, HumanDuration, MultiProgress, ProgressBar, ProgressStyle};
use slotway_link::http::{self, Client};
use slotway_topology::api::{self, Job, JobPart, JobState, code};

use super::Target;
use crate::output::{complain, say};

const POLL_MS: u64 = 200;
const LINE_INTERVAL: Duration = Duration::from_secs(5);
/// A job outlives a dashboard, so watching it outlasts a restart or an election.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(120);
const TEMPLATE: &str = "{prefix:>10} [{bar:20}] {wide_msg}";

/// Shows how many bytes have passed.
pub(super) struct Meter {
    bar: ProgressBar,
    last_line: Cell<Instant>,
}

impl Meter {
    pub(super) fn new(step: &'static str, total_bytes: Option<u64>) -> Self {
        let (bar, template) = match total_bytes {
            Some(bytes) => {
                (ProgressBar::new(bytes), "{prefix:>10} [{bar:20}] {bytes}, {bytes_per_sec}, {eta} left")
            }
            None => (ProgressBar::no_length(), "{prefix:>10} {bytes}, {bytes_per_sec}"),
        };
        let style = ProgressStyle::with_template(template).expect("it is valid").progress_chars("=> ");
        Self { bar: bar.with_style(style).with_prefix(step), last_line: Instant::now().into() }
    }

    pub(super) fn add(&self, bytes: usize) {
        self.bar.inc(bytes as u64);
        if self.bar.is_hidden() && self.last_line.get().elapsed() >= LINE_INTERVAL {
            complain(format_args!("{}: {}", self.bar.prefix(), BinaryBytes(self.bar.position())));
            self.last_line.set(Instant::now());
        }
    }
}

/// Waits for a job to end, and fails unless it is done.
pub(super) async fn see_through(target: &Target, job: Job) -> anyhow::Result<Job> {
    let job = watch(target, job, |state| state.is_over() || state == JobState::Stopped).await?;
    conclude(&job, JobState::Done).map(|()| job)
}

/// Says how a job has ended, and fails unless that is as `wanted`.
pub(super) fn conclude(job: &Job, wanted: JobState) -> anyhow::Result<()> {
    let (id, note) = (job.id, job.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default());
    match job.state {
        JobState::Stopped => {
            bail!("job {id} has stopped{note}\n`slotway jobs resume {id}` or `cancel {id}` decides what next")
        }
        state if state != wanted && state != JobState::Done => bail!("job {id} is {}{note}", state.name()),
        JobState::Done => {
            let sum = |count: fn(&JobPart) -> u64| job.parts.iter().map(count).sum();
            let seconds = job.ended_unix_ms.unwrap_or(0).saturating_sub(job.started_unix_ms) as f64 / 1000.0;
            let (keys, bytes) =
                (sum(|part| part.progress.keys_copied), sum(|part| part.progress.bytes_copied));
            say(format_args!(
                "Job {id} is done: {} keys, {} in {seconds:.1} s.",
                HumanCount(keys),
                BinaryBytes(bytes)
            ));
            job.note.iter().for_each(|note| say(format_args!("Note that {note}.")));
        }
        state => say(format_args!("Job {id} is {}{note}.", state.name())),
    }
    Ok(())
}

/// Shows a job until its state `is_final`.
pub(super) async fn watch(
    target: &Target,
    mut job: Job,
    is_final: fn(JobState) -> bool,
) -> anyhow::Result<Job> {
    let (client, display) = (target.quick()?, MultiProgress::new());
    let style = ProgressStyle::with_template(TEMPLATE)?.progress_chars("=> ");
    let bar = |part: &JobPart| {
        display.add(ProgressBar::no_length().with_style(style.clone()).with_prefix(part.source.clone()))
    };
    let bars: Vec<_> = job.parts.iter().map(bar).collect();
    let (mut last_line, mut last_note) = (Instant::now(), None);
    while !is_final(job.state) {
        let is_line_due = display.is_hidden() && last_line.elapsed() >= LINE_INTERVAL;
        for (bar, part) in bars.iter().zip(&job.parts) {
            bar.set_length(part.progress.bytes_total.max(part.progress.bytes_copied).max(1));
            bar.set_position(part.progress.bytes_copied);
            bar.set_message(describe(job.state, part, Some(bar)));
            if is_line_due {
                complain(format_args!("{}: {}", part.source, bar.message()));
                last_line = Instant::now();
            }
        }
        if let Some(note) = job.note.as_ref().filter(|_| job.note != last_note) {
            display.suspend(|| complain(format_args!("job {}: {note}", job.id)));
        }
        last_note = job.note;
        job = poll(&client, job.id).await?;
    }
    bars.iter().for_each(ProgressBar::finish_and_clear);
    Ok(job)
}

async fn poll(client: &Client, id: u64) -> anyhow::Result<Job> {
    let (path, started) = (format!("{}?wait_ms={POLL_MS}", api::job_path(id)), Instant::now());
    loop {
        match client.get(&path).await {
            Err(http::Error::Api { code, message, .. }) if code != code::UNAVAILABLE => bail!(message),
            Err(_) if started.elapsed() < OUTAGE_PATIENCE => {
                tokio::time::sleep(Duration::from_millis(POLL_MS)).await
            }
            outcome => return Ok(outcome?),
        }
    }
}

/// A part's step and counts and, given the bar that has been watching it, its rate and the time left.
pub(super) fn describe(state: JobState, part: &JobPart, bar: Option<&ProgressBar>) -> String {
    let progress = part.progress;
    let step = if state == JobState::Paused { "paused".into() } else { part.step.replace('_', " ") };
    let mut text = format!("{step}, {}", HumanCount(progress.keys_copied));
    if part.step == "copy" {
        text += &format!(" of {}", HumanCount(progress.keys_total.max(progress.keys_copied)));
    }
    text += &format!(" keys, {}", BinaryBytes(progress.bytes_copied));
    match (part.step.as_str(), bar) {
        ("copy", Some(bar)) if state == JobState::Running => {
            text + &format!(", {}/s, {:#} left", BinaryBytes(bar.per_sec() as u64), HumanDuration(bar.eta()))
        }
        ("follow", _) => {
            text + &format!(", lag {} keys, {} ms", HumanCount(progress.lag_keys), progress.lag_ms)
        }
        ("catch_up" | "cut_over" | "hand_over", _) if part.slots_total == 0 => {
            text + &format!(", {} behind", HumanCount(progress.lag_keys))
        }
        ("catch_up" | "cut_over" | "hand_over", _) => {
            let JobPart { slots_moved, slots_total, .. } = part;
            text + &format!(
                ", {} behind, {slots_moved} of {slots_total} slots",
                HumanCount(progress.lag_keys)
            )
        }
        _ => text,
    }
}
