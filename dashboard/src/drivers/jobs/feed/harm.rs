//! When a feed has to leave its source, which takes it for a replica.
//!
//! A feed never acknowledges a write, or it would count toward WAIT. But a server that shuts down refuses writes
//! until every replica has acknowledged all, and `min-replicas-to-write` counts a replica whatever it acknowledges.

use std::convert::Infallible;
use std::time::Duration;

use slotway_link::Info;
use slotway_protocol::reply;
use tokio::time::sleep;

use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::wire::Wire;

/// A server that waits to shut down looks at its replicas this often.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Ends once a feed would do harm.
pub(super) async fn watch(mut source: Wire) -> Outcome<Infallible> {
    loop {
        sleep(POLL_INTERVAL).await;
        require_none(&mut source).await?;
    }
}

/// Fails if a feed would hold up the source's shutdown, or make it accept writes that it should refuse.
pub(super) async fn require_none(source: &mut Wire) -> Outcome<()> {
    source.push(&[b"INFO", b"server"]);
    source.push(&[b"INFO", b"replication"]);
    // A server that runs a long script answers BUSY, which is no reason to leave.
    let [server, replication] = [source.any_reply().await?, source.any_reply().await?]
        .map(|answer| Info::new(reply::string(&answer).unwrap_or_default()));
    if server.field("shutdown_in_milliseconds").is_some() {
        return Err(JobError::Retry(format!("{} is shutting down", source.name)));
    }
    if replication.field("min_slaves_good_slaves").is_some()
        && let Some(needed) = setting(source, "min-replicas-to-write").await?
        && let Some(lag_seconds) = setting(source, "min-replicas-max-lag").await?
        && (replication.replicas_within(lag_seconds) as u64) < needed
    {
        return Err(JobError::Retry(format!(
            "{} has fewer replicas than its min-replicas-to-write of {needed}, and would count the job as one: \
             bring a replica back, or lower that setting",
            source.name
        )));
    }
    Ok(())
}

/// `None` if the server does not tell, as an import's source may not.
async fn setting(source: &mut Wire, name: &str) -> Outcome<Option<u64>> {
    source.push(&[b"CONFIG", b"GET", name.as_bytes()]);
    let answer = source.any_reply().await?;
    let value = reply::elements(&answer).and_then(|mut pair| reply::string(pair.nth(1)?));
    Ok(value.and_then(|value| str::from_utf8(value).ok()?.parse().ok()))
}
