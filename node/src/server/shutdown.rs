//! Stopping: let replicas catch up, put the data on disk, and refuse to stop if that fails.

use tracing::{info, warn};

use super::Server;
use crate::blocking::Reason;
use crate::error::Error;
use crate::system::{self, StopSignal};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShutdownOptions {
    /// `None` saves if there are save points.
    pub save: Option<bool>,
    /// Do not wait for replicas.
    pub now: bool,
    /// Stop even if the data cannot be saved.
    pub force: bool,
}

impl ShutdownOptions {
    /// Adds the option called `word`, unless it is unknown or contradicts an earlier one.
    pub fn add(&mut self, word: &[u8]) -> Option<()> {
        match &*word.to_ascii_lowercase() {
            b"save" if self.save != Some(false) => self.save = Some(true),
            b"nosave" if self.save != Some(true) => self.save = Some(false),
            b"now" => self.now = true,
            b"force" => self.force = true,
            _ => return None,
        }
        Some(())
    }
}

#[derive(Default)]
pub(crate) struct Shutdown {
    /// The options, and the uptime at which lagging replicas are given up on.
    waiting: Option<(ShutdownOptions, u64)>,
    pub(super) is_complete: bool,
}

impl Shutdown {
    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// The uptime at which the wait for replicas ends, if there is one.
    pub fn deadline_ms(&self) -> Option<u64> {
        self.waiting.map(|(_, deadline_ms)| deadline_ms)
    }
}

impl Server {
    pub(super) fn check_stop_signal(&mut self) {
        let Some(signal) = system::take_stop_signal() else { return };
        let mut options = match signal {
            StopSignal::Interrupt => self.config.shutdown_on_interrupt,
            StopSignal::Terminate => self.config.shutdown_on_terminate,
        };
        if let Some(script) = self.running_script.as_mut().filter(|_| options.save != Some(false)) {
            // Saving now could keep half a script, so the signal waits for it to end.
            script.kill_if_harmless();
            return system::repeat_stop_signal(signal);
        }
        // A second Ctrl-C stops waiting for replicas, but still saves.
        options.now |= self.shutdown.is_waiting() && signal == StopSignal::Interrupt;
        info!("received a signal to stop");
        let _ = self.begin_shutdown(options);
    }

    /// Stops at once, or begins to wait for replicas.
    pub fn begin_shutdown(&mut self, options: ShutdownOptions) -> Result<(), Error> {
        let timeout_ms = self.config.shutdown_timeout_seconds * 1000;
        if options.now || timeout_ms == 0 || self.reactor.is_nested || self.replicas_have_caught_up() {
            return self.complete_shutdown(options);
        }
        info!("waiting for replicas before shutting down");
        self.request_acknowledgements();
        let deadline_ms = self.shutdown.deadline_ms().unwrap_or(self.clock.uptime_ms() + timeout_ms);
        self.shutdown.waiting = Some((options, deadline_ms));
        Ok(())
    }

    pub(super) fn advance_shutdown(&mut self) {
        let Some((options, deadline_ms)) = self.shutdown.waiting else { return };
        if self.replicas_have_caught_up() {
            let _ = self.complete_shutdown(options);
        } else if self.clock.uptime_ms() >= deadline_ms {
            info!("shutting down although a replica has not caught up");
            let _ = self.complete_shutdown(options);
        }
    }

    /// Returns whether a shutdown was waiting.
    pub fn abort_shutdown(&mut self) -> bool {
        let was_waiting = self.shutdown.waiting.take().is_some();
        self.fail_blocked(|reason| matches!(reason, Reason::Shutdown), &FAILED);
        self.retry_postponed();
        was_waiting
    }

    fn complete_shutdown(&mut self, options: ShutdownOptions) -> Result<(), Error> {
        if let Err(error) = self.persist_before_exit(options) {
            warn!("cannot save the data before shutting down: {error}");
            if !options.force {
                warn!("the server keeps running; SHUTDOWN FORCE stops it regardless");
                self.abort_shutdown();
                return Err(FAILED);
            }
        }
        self.send_output();
        for path in
            [&self.config.pid_file, &self.config.unix_socket].into_iter().filter(|path| !path.is_empty())
        {
            let _ = std::fs::remove_file(path);
        }
        info!("stopped");
        self.shutdown.is_complete = true;
        Ok(())
    }

    fn persist_before_exit(&mut self, options: ShutdownOptions) -> Result<(), String> {
        self.kill_child();
        // Half-loaded data must not replace the file it came from.
        if self.loading.is_some() {
            return Ok(());
        }
        self.settle_aof(options.save != Some(false))?;
        if options.save.unwrap_or(!self.config.save_points.is_empty()) { self.save_now() } else { Ok(()) }
    }
}
