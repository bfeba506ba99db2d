//! `backup` and `restore`. The files are read and written here, and pass through the dashboard in pages.

mod configuration;
mod manifest;
mod restore;
mod take;
mod verify;

use std::time::{Duration, Instant};

use slotway_link::{Backoff, http};
use slotway_topology::api::code;

pub use restore::{Arguments as RestoreArguments, run as restore};
pub use take::{Arguments as BackupArguments, run as backup};

use crate::output::complain;

const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
/// So many attempts are made however long each takes.
const MIN_ATTEMPTS: usize = 3;

#[derive(clap::Args)]
struct Patience {
    /// Go on trying for this long while a server or the dashboard is busy, failing over or out of reach
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = humantime::parse_duration)]
    retry_for: Duration,
}

impl Patience {
    /// Repeats `attempt` while it fails for a cause that may pass. A dashboard that was never reached is not waited for.
    async fn persist<T>(&self, mut attempt: impl AsyncFnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
        let (mut backoff, mut first_failure, mut last_cause, mut attempts) = (RETRY, None, String::new(), 0);
        loop {
            let error = match attempt().await {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            attempts += 1;
            let may_pass = match error.downcast_ref() {
                Some(http::Error::Api { code, message, .. }) if message.starts_with("there is no route") => {
                    anyhow::ensure!(code != code::NOT_FOUND, "the dashboard is too old for this: upgrade it");
                    false
                }
                Some(http::Error::Api { code, .. }) => code == code::UNAVAILABLE,
                Some(http::Error::Unreachable(_)) => attempts > 1,
                Some(http::Error::NoAnswer { .. }) => true,
                _ => false,
            };
            let is_late = first_failure.get_or_insert_with(Instant::now).elapsed() >= self.retry_for;
            if !may_pass || self.retry_for.is_zero() || (is_late && attempts >= MIN_ATTEMPTS) {
                return Err(error);
            }
            if std::mem::replace(&mut last_cause, error.to_string()) != last_cause {
                complain(format_args!("trying again: {last_cause}"));
            }
            backoff.wait().await;
        }
    }
}
