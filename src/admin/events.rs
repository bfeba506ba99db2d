//! `events`.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use slotway_link::{Backoff, http};
use slotway_topology::api::{Event, EventList, EventsQuery, MAX_EVENTS_WAIT_MS};

use super::Target;
use crate::output::{self, complain};

const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));

#[derive(clap::Args)]
pub struct Arguments {
    /// How many of the latest events to show
    #[arg(long, short = 'n', value_name = "N", default_value_t = 50)]
    limit: usize,
    /// Go on showing events as they happen, until Ctrl-C
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    target: Target,
}

pub async fn run(Arguments { limit, follow, target }: Arguments) -> anyhow::Result<()> {
    let (client, json) = (target.quick()?, target.json);
    // Even if none is to be shown, the latest tells where to follow from.
    let query = EventsQuery { limit: Some(limit.max(1)), ..EventsQuery::default() };
    let EventList { events } = client.get(&query.path()).await?;
    let mut last_id = events.last().map_or(0, |event| event.id);
    if show(&events[..events.len().min(limit)], json).is_err() || !follow {
        return Ok(());
    }
    let mut retry = None;
    loop {
        let query = EventsQuery { after: Some(last_id), limit: None, wait_ms: MAX_EVENTS_WAIT_MS };
        match client.get(&query.path()).await {
            Ok(EventList { events }) if show(&events, json).is_err() => return Ok(()),
            Ok(EventList { events }) => {
                (last_id, retry) = (events.last().map_or(last_id, |event| event.id), None)
            }
            Err(error @ http::Error::Api { status: 401 | 403, .. }) => return Err(error.into()),
            Err(error) => {
                if retry.is_none() {
                    complain(format_args!("waiting for the dashboard: {error}"));
                }
                retry.get_or_insert(RETRY).wait().await;
            }
        }
    }
}

/// It fails once the reader has gone away.
fn show(events: &[Event], json: bool) -> io::Result<()> {
    for event in events {
        if json { output::json_line(event)? } else { writeln!(io::stdout(), "{}", describe(event))? }
    }
    Ok(())
}

fn describe(Event { time_unix_ms, name, subject, text, actor, actor_address, .. }: &Event) -> String {
    let time =
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_millis(*time_unix_ms));
    let actor = actor.as_ref().zip(actor_address.as_ref());
    let actor = actor.map(|(name, address)| format!(" (by {name} from {address})")).unwrap_or_default();
    output::plain(&format!("{time}  {name:18}  {subject}: {text}{actor}"))
}
