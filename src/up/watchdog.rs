//! The process that stops the parts if `up` is killed before it can.
//!
//! It leads a process group that every part joins, and reads a pipe that only `up` holds open. The system
//! closes the pipe however `up` ends.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use rustix::process::{Signal, getpgrp, getpid, kill_current_process_group};
use slotway_link::StopSignals;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

/// The hidden subcommand.
pub const COMMAND: &str = "up-watchdog";

/// How long orphaned servers get to save their data.
const GRACE: Duration = Duration::from_secs(30);
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Arguments {
    folder: PathBuf,
}

/// The handle that `up` keeps. Dropping it dismisses the watchdog.
pub(super) struct Watchdog(Child);

impl Watchdog {
    pub(super) fn start(folder: &Path) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg(COMMAND).arg(folder).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self(command.process_group(0).spawn().context("cannot start the watchdog")?))
    }

    /// The process group that parts must join.
    pub(super) fn group(&self) -> i32 {
        self.0.id() as i32
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub async fn run(Arguments { folder }: Arguments) -> anyhow::Result<()> {
    ensure!(getpgrp() == getpid(), "only `slotway up` runs this command");
    // It must outlive its own SIGTERM, and the SIGHUP that a group with a stopped member gets when orphaned.
    let _ignored = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    kill_current_process_group(Signal::TERM)?;
    kill_current_process_group(Signal::CONT)?;
    // The lock comes free when the last part ends. If the folder is gone, there is nowhere to save to.
    drop(lock_folder(&folder, GRACE).await);
    Ok(kill_current_process_group(Signal::KILL)?)
}

/// Takes the folder's lock, or returns `None` if it is still held after `patience`.
pub(super) async fn lock_folder(folder: &Path, patience: Duration) -> anyhow::Result<Option<File>> {
    let path = folder.join("lock");
    let failed = || format!("cannot lock {}", path.display());
    let file = File::options().read(true).append(true).create(true).open(&path).with_context(failed)?;
    let deadline = Instant::now() + patience;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => sleep(LOCK_POLL_INTERVAL).await,
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error).with_context(failed),
        }
    }
}
