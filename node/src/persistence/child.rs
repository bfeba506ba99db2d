//! The forked process that writes a snapshot while the server carries on. There is at most one.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tracing::{info, warn};

use super::files::{self, Temporary};
use crate::server::{CHILD_TOKEN, Server};
use crate::system;

/// After a failure, automatic attempts wait this long for each failure in a row, up to the maximum.
const RETRY_DELAY_MS: u64 = 2000;
const RETRY_DELAY_MAX_MS: u64 = 30_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The RDB file, which holds this many of the unsaved changes.
    Snapshot { changes: u64 },
    /// A new base for the append-only file.
    Rewrite,
    /// Straight to replicas.
    Transfer,
}

pub(crate) struct Child {
    pub purpose: Purpose,
    pub started_ms: u64,
    pid: Pid,
    /// Carries the reason for a failure, and ends when the child does.
    report: mio::net::UnixStream,
    reported: Vec<u8>,
    output: Option<Temporary>,
}

/// How one kind of background work has gone so far.
#[derive(Default)]
pub(crate) struct History {
    pub attempts: u64,
    pub failures_in_a_row: u64,
    pub last_seconds: Option<u64>,
    /// To be started when no other child runs.
    pub is_scheduled: bool,
    ended_ms: u64,
}

impl History {
    pub fn record(&mut self, succeeded: bool, now_ms: u64) {
        self.failures_in_a_row = if succeeded { 0 } else { self.failures_in_a_row + 1 };
        self.ended_ms = now_ms;
    }

    pub fn may_retry(&self, now_ms: u64) -> bool {
        now_ms >= self.ended_ms + (self.failures_in_a_row * RETRY_DELAY_MS).min(RETRY_DELAY_MAX_MS)
    }
}

impl Server {
    /// Forks, and runs `work` on the data as it is now. Of the files open now, it may use only `kept`.
    pub fn start_child(
        &mut self,
        purpose: Purpose,
        output: Option<Temporary>,
        kept: Option<RawFd>,
        work: impl FnOnce(&Self, Option<&Temporary>) -> io::Result<()>,
    ) -> io::Result<()> {
        assert!(self.child.is_none() && !self.has_unsent_effects(), "a fork happens between commands");
        let (ours, mut theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut report = mio::net::UnixStream::from_std(ours);
        self.register(&mut report, CHILD_TOKEN)?;
        let kept = Vec::from_iter(kept.into_iter().chain([theirs.as_raw_fd()]));
        let started_us = self.clock.read();
        let pid = system::fork_to(&kept, || {
            work(self, output.as_ref()).inspect_err(|error| _ = write!(theirs, "{error}")).is_ok()
        })?;
        self.stats.forks += 1;
        self.stats.latest_fork_us = self.clock.read() - started_us;
        self.record_latency("fork", self.stats.latest_fork_us);
        self.child =
            Some(Child { purpose, started_ms: started_us / 1000, pid, report, reported: Vec::new(), output });
        Ok(())
    }

    /// Collects the child if it has ended.
    pub fn check_child(&mut self) {
        let is_running = |child: &mut Child| {
            child
                .report
                .read_to_end(&mut child.reported)
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        let Some(child) = self.child.take_if(|child| !is_running(child)) else { return };
        let outcome = match wait_for(child.pid) {
            Some(status) if status.exit_status() == Some(0) => Ok(()),
            _ if !child.reported.is_empty() => Err(String::from_utf8_lossy(&child.reported).into_owned()),
            status => Err(format!(
                "its process was ended by signal {}",
                status.and_then(|it| it.terminating_signal()).unwrap_or(0)
            )),
        };
        let seconds = Some(self.clock.seconds_since(child.started_ms));
        match child.purpose {
            Purpose::Snapshot { changes } => {
                self.snapshots.history.last_seconds = seconds;
                self.snapshot_written_for_replicas(outcome.is_ok());
                self.snapshot_ended(changes, outcome);
            }
            Purpose::Rewrite => {
                self.rewrites.history.last_seconds = seconds;
                self.rewrite_ended(outcome.map(|()| child.output.expect("a rewrite has a file")));
            }
            Purpose::Transfer => {
                match &outcome {
                    Ok(()) => info!("the snapshot for replicas is written"),
                    Err(error) => warn!("the snapshot for replicas failed: {error}"),
                }
                self.snapshot_written_for_replicas(outcome.is_ok());
            }
        }
    }

    /// Ends the child, if there is one. That is not counted as a failure.
    pub fn kill_child(&mut self) {
        let Some(child) = self.child.take() else { return };
        let _ = kill_process(child.pid, Signal::KILL);
        // Without its temporary name, a dying child cannot rename its file over a newer one. The blocks are
        // freed, and its memory is waited for, on another thread.
        let file = child.output.as_ref().map(|output| files::unlink(output.path()));
        if child.purpose != Purpose::Rewrite {
            self.snapshot_written_for_replicas(false);
        }
        self.background.cleaner.run(move || {
            wait_for(child.pid);
            drop((child.output, file));
        });
    }

    pub fn child_has(&self, is_wanted: fn(Purpose) -> bool) -> Option<&Child> {
        self.child.as_ref().filter(|child| is_wanted(child.purpose))
    }

    /// Starts whichever rewrite or snapshot is due.
    pub fn start_due_child(&mut self) {
        self.stop_aof_if_disabled();
        if self.child.is_none() && self.is_rewrite_due() {
            let _ = self.start_rewrite();
        }
        if self.child.is_none() && self.is_snapshot_due() {
            let _ = self.start_snapshot();
        }
    }
}

fn wait_for(pid: Pid) -> Option<rustix::process::WaitStatus> {
    rustix::io::retry_on_intr(|| waitpid(Some(pid), WaitOptions::empty())).ok()?.map(|(_, status)| status)
}
