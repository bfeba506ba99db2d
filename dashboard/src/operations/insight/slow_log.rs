//! The slow logs of all servers as one.

use std::cmp::Reverse;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_protocol::Value;
use slotway_topology::api::{SlowCommand, SlowLog, SlowLogQuery};
use slotway_topology::{Blob, Group};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Insight;
use crate::drivers::servers::{CONNECTION_NAME_PREFIX, Servers};
use crate::error::{ApiError, ApiResult};

/// As many as a server keeps by default.
const ENTRIES_PER_SERVER: &str = "128";
const MAX_COMMANDS: usize = 1000;
/// However many pages are open, the servers are asked no more often than this.
const MAX_AGE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Cache(Mutex<Option<(Instant, SlowLog)>>);

pub(crate) async fn read(insight: &Insight, query: SlowLogQuery) -> SlowLog {
    let mut cache = insight.slow_log.0.lock().await;
    cache.take_if(|(read_at, _)| read_at.elapsed() >= MAX_AGE);
    let (_, log) = match &*cache {
        Some(cached) => cached,
        None => {
            let log = read_all(&insight.servers).await;
            cache.insert((Instant::now(), log))
        }
    };
    let commands = log.commands.iter().take(query.limit.unwrap_or(MAX_COMMANDS)).cloned().collect();
    SlowLog { commands, problems: log.problems.clone() }
}

async fn read_all(servers: &Servers) -> SlowLog {
    let groups = &servers.cluster.state().topology.groups;
    let mut reads = Vec::new();
    for group in groups {
        reads.extend(group.servers().map(|address| read_one(servers, group, address)));
    }
    let mut log = SlowLog::default();
    for outcome in join_all(reads).await {
        match outcome {
            Ok(commands) => log.commands.extend(commands),
            Err(error) => log.problems.push(error.to_string()),
        }
    }
    // The sort is stable, which keeps each server's own order within a second.
    log.commands.sort_by_key(|command| Reverse(command.time_unix_ms));
    log.commands.truncate(MAX_COMMANDS);
    log
}

async fn read_one(servers: &Servers, group: &Group, address: &str) -> ApiResult<Vec<SlowCommand>> {
    let ask = async { servers.connect(address).await?.call(&["SLOWLOG", "GET", ENTRIES_PER_SERVER]).await };
    let reply = ask.await.map_err(ApiError::from_server(address))?;
    let commands =
        reply.as_array().and_then(|all| all.iter().map(|one| parse(one, group, address)).collect());
    commands.ok_or_else(|| ApiError::Unavailable(format!("{address} gave a malformed reply to SLOWLOG")))
}

fn parse(entry: &Value, group: &Group, address: &str) -> Option<SlowCommand> {
    let [id, time_seconds, duration_us, words, client_address, client_name, ..] = entry.as_array()? else {
        return None;
    };
    let number = |value: &Value| value.as_integer().map(|number| number.max(0).unsigned_abs());
    let client_name = client_name.as_bytes()?;
    let internal = client_name.starts_with(CONNECTION_NAME_PREFIX.as_bytes());
    let words = words.as_array()?.iter().filter_map(Value::as_bytes).map(Blob::from);
    Some(SlowCommand {
        id: number(id)?,
        time_unix_ms: number(time_seconds)?.saturating_mul(1000),
        duration_us: number(duration_us)?,
        arguments: words.take(if internal { 1 } else { usize::MAX }).collect(),
        group: group.name.clone(),
        server: address.to_owned(),
        client_address: String::from_utf8_lossy(client_address.as_bytes()?).into_owned(),
        client_name: client_name.into(),
        internal,
    })
}
