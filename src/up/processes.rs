//! Starting, watching and stopping the parts.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{Instant, sleep};

use super::watchdog::{self, Watchdog};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const WATCH_INTERVAL: Duration = Duration::from_millis(200);
/// Long enough for a server to load or save a large snapshot.
const START_TIMEOUT: Duration = Duration::from_secs(300);
const STOP_TIMEOUT: Duration = Duration::from_secs(120);
/// Lets the parts of an `up` that was just killed finish saving.
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const LOG_LINES_SHOWN: usize = 5;

/// A `SLOTWAY_*` variable with one of these words in its name is meant for a cluster of the user's own, and
/// would lock the parts of this one out of each other.
const WITHHELD_WORDS: [&str; 6] = ["CONFIG", "FILE", "PASSWORD", "TLS", "TOKEN", "USER"];

/// The names of the variables that are set, and that no part inherits.
pub fn withheld_variables() -> Vec<String> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let is_withheld = |name: &String| {
        name.starts_with("SLOTWAY_") && name.split('_').any(|word| WITHHELD_WORDS.contains(&word))
    };
    names.filter(is_withheld).collect()
}

/// What a part is, in the order of stopping: each kind needs the later ones until it has gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Proxy,
    Dashboard,
    Server,
}

pub struct Part {
    pub name: String,
    pub port: u16,
    kind: Kind,
    log: PathBuf,
    child: Child,
}

impl Part {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Only `try_wait` and `Drop` collect the child, so its id cannot have been given to another process.
    fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    fn log_ending(&self) -> String {
        let log = std::fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
        format!("{} ends:\n  {}", self.log.display(), last.join("\n  "))
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.child.wait();
    }
}

pub struct Processes {
    folder: PathBuf,
    parts: Vec<Part>,
    /// Every part holds this too, so the folder stays locked until the last of them has ended.
    lock: File,
    watchdog: Watchdog,
}

impl Processes {
    /// Locks the folder.
    pub async fn new(folder: &Path) -> anyhow::Result<Self> {
        let lock = watchdog::lock_folder(folder, LOCK_TIMEOUT).await?.with_context(|| {
            format!(
                "{} is in use by another `slotway up`, or by servers that are still saving",
                folder.display()
            )
        })?;
        std::fs::create_dir_all(folder.join("logs"))?;
        Ok(Self { folder: folder.to_owned(), parts: Vec::new(), lock, watchdog: Watchdog::start(folder)? })
    }

    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// Starts a part, with its output appended to its log.
    pub fn start(&mut self, kind: Kind, name: &str, port: u16, mut command: Command) -> io::Result<()> {
        let log = self.folder.join("logs").join(format!("{name}.log"));
        let output = OpenOptions::new().create(true).append(true).open(&log)?;
        for variable in withheld_variables() {
            if !command.get_envs().any(|(given, _)| given == &*variable) {
                command.env_remove(variable);
            }
        }
        command.stdin(self.lock.try_clone()?).stdout(output.try_clone()?).stderr(output);
        // Outside the terminal's process group, Ctrl-C reaches only `up`, which then stops them in order.
        let child = command.process_group(self.watchdog.group()).spawn()?;
        self.parts.push(Part { name: name.to_owned(), port, kind, log, child });
        Ok(())
    }

    /// Repeats `probe` until it succeeds. It fails at once if any part has ended.
    pub async fn wait_for<T>(
        &mut self,
        what: &str,
        probe: impl AsyncFn() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let outcome = probe().await;
            if let Some((part, status)) = self.take_ended() {
                bail!("{} ended while starting ({status}). {}", part.name, part.log_ending());
            }
            if outcome.is_ok() || Instant::now() > deadline {
                return outcome.with_context(|| format!("timed out waiting for {what}"));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits for a part to end, and describes that.
    pub async fn next_exit(&mut self) -> String {
        loop {
            if let Some((part, status)) = self.take_ended() {
                let (name, log) = (&part.name, part.log.display());
                return format!("{name} ended ({status}); see {log}. It returns with the next `slotway up`.");
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    fn take_ended(&mut self) -> Option<(Part, ExitStatus)> {
        let mut statuses = self.parts.iter_mut().map(Part::exit_status).enumerate();
        let (position, status) = statuses.find_map(|(position, status)| Some((position, status?)))?;
        Some((self.parts.remove(position), status))
    }

    /// Asks the parts to stop and waits for them. It fails if a server may not have saved its data.
    pub async fn stop(&mut self) -> anyhow::Result<()> {
        while self.take_ended().is_some() {}
        self.parts.iter_mut().for_each(|part| part.signal(Signal::CONT));
        let mut unsaved = Vec::new();
        for kind in [Kind::Proxy, Kind::Dashboard, Kind::Server] {
            let mut parts: Vec<_> = self.parts.iter_mut().filter(|part| part.kind == kind).collect();
            parts.iter_mut().for_each(|part| part.signal(Signal::TERM));
            let deadline = Instant::now() + STOP_TIMEOUT;
            while parts.iter_mut().any(|part| part.exit_status().is_none()) && Instant::now() < deadline {
                sleep(POLL_INTERVAL).await;
            }
            for part in parts.into_iter().filter(|part| part.kind == Kind::Server) {
                // One that the signal itself ended had not begun to serve, and so had nothing to save.
                if part.exit_status().is_none_or(|status| status.code().is_some_and(|code| code != 0)) {
                    unsaved.push(format!("{} may not have saved its data. {}", part.name, part.log_ending()));
                }
            }
        }
        ensure!(unsaved.is_empty(), "{}", unsaved.join("\n"));
        Ok(())
    }
}
