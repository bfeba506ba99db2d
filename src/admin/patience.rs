//! Trying again, for commands that run while the cluster's parts are still starting.

use std::time::{Duration, Instant};

use slotway_link::http;
use slotway_topology::api::code;

use crate::output::complain;

const PAUSE: Duration = Duration::from_millis(250);

/// What a command is waiting for.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct NotYet(pub String);

/// Repeats `attempt` for as long as it fails in a way that may pass, but for no longer than `patience` from its first
/// failure. It says each new cause.
pub(super) async fn keep_trying<T>(
    patience: Duration,
    mut attempt: impl AsyncFnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let (mut failed_at, mut last_cause) = (None, String::new());
    loop {
        let error = match attempt().await {
            Err(error)
                if may_pass(&error) && failed_at.get_or_insert_with(Instant::now).elapsed() < patience =>
            {
                error
            }
            outcome => return outcome,
        };
        if std::mem::replace(&mut last_cause, error.to_string()) != last_cause {
            complain(format_args!("Waiting, since {error}"));
        }
        tokio::time::sleep(PAUSE).await;
    }
}

fn may_pass(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(http::Error::Api { code, .. }) => {
            [code::CONFLICT, code::NOT_FOUND, code::UNAVAILABLE, code::OUTCOME_UNKNOWN]
                .contains(&code.as_str())
        }
        Some(_) => true,
        None => error.is::<NotYet>(),
    }
}
