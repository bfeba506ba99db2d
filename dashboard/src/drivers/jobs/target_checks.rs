//! Whether a target can take a source's keys, and has kept them.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::Duration;

use slotway_link::Info;
use slotway_protocol::reply;
use slotway_rdb::{Version, convert, payload};
use slotway_topology::Group;
use slotway_topology::api::ServerState;
use tokio::time::Instant;

use super::error::{JobError, Outcome};
use super::wire::Wire;
use crate::drivers::servers::Servers;

/// Copies may fill a target up to this many hundredths of its maxmemory. The rest is for its clients.
const MAX_FILL_PERCENT: u64 = 95;
/// Expiries are copied as points in time, so a target whose clock is ahead would drop keys early.
const MAX_CLOCK_SKEW_MS: u64 = 2000;
const REPLICA_POLL_MS: &[u8] = b"100";
const REPLICA_TIMEOUT: Duration = Duration::from_secs(30);

/// Fails if `bytes` more would bring a server too close to refusing writes or evicting its own keys.
pub(crate) fn require_room(server: &str, memory: &Info, bytes: u64) -> Outcome<()> {
    let number = |field| memory.number(field).unwrap_or(0);
    let used = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
    let (limit, needed) = (number("maxmemory"), used.saturating_add(bytes));
    if limit == 0 || needed <= limit / 100 * MAX_FILL_PERCENT {
        return Ok(());
    }
    let megabytes = |bytes: u64| format!("{:.1}mb", bytes as f64 / f64::from(1 << 20));
    Err(JobError::Stop(format!(
        "{server} lacks memory: it uses {} and would get {} more, which is over {MAX_FILL_PERCENT}% of its \
         maxmemory of {}. Raise that, or move less to it{}",
        megabytes(used),
        megabytes(bytes),
        megabytes(limit),
        if evicts(memory) { ". `move`, `rebalance` and `group drain` take --accept-eviction" } else { "" }
    )))
}

/// Whether the server makes room by itself when it is full.
pub(crate) fn evicts(memory: &Info) -> bool {
    memory.field("maxmemory_policy").is_some_and(|policy| policy != "noeviction")
}

/// The version of the payloads that a server writes.
pub(crate) async fn payload_version(server: &mut Wire) -> Outcome<Version> {
    server.push(&[b"FUNCTION", b"DUMP"]);
    let sample = server.any_reply().await?;
    if sample.starts_with(b"-ERR unknown command") {
        return Ok(Version::REDIS_6);
    }
    reply::string(&server.check(sample)?)
        .and_then(payload::version)
        .ok_or_else(|| server.malformed("FUNCTION DUMP"))
}

/// The payload of `key` in a form that `server`, which writes `version`, can read.
pub(crate) fn readable<'a>(
    server: &str,
    version: Version,
    key: &[u8],
    payload: &'a [u8],
) -> Outcome<Cow<'a, [u8]>> {
    convert(payload, version).map_err(|error| cannot_take(server, error.in_key(key)))
}

pub(crate) fn cannot_take(server: &str, cause: impl Display) -> JobError {
    JobError::Stop(format!("{server} is too old for the data: {cause}. Upgrade it, or change the data"))
}

/// Has a target check one of the source's keys. Its expiry time has passed, so no key is made.
pub(crate) async fn require_readable(target: &mut Wire, (key, payload): &(Vec<u8>, Vec<u8>)) -> Outcome<()> {
    let version = payload_version(target).await?;
    let payload = readable(&target.name, version, key, payload)?;
    target.call(&[b"RESTORE", b"__slotway__:probe", b"1", &payload, b"ABSTTL"]).await.map(drop)
}

pub(crate) async fn require_same_time(source: &mut Wire, target: &mut Wire) -> Outcome<()> {
    let started = Instant::now();
    let skew_ms = source.unix_ms().await?.abs_diff(target.unix_ms().await?);
    if skew_ms <= MAX_CLOCK_SKEW_MS + started.elapsed().as_millis() as u64 {
        return Ok(());
    }
    Err(JobError::Stop(format!(
        "the clocks of {} and {} differ by {} s, which would change when keys expire: set them right",
        source.name,
        target.name,
        skew_ms / 1000
    )))
}

/// Waits until all that `primary` has written has reached the replicas that are in sync, and as many as durability needs.
pub(crate) async fn await_replicas(servers: &Servers, group: &Group, primary: &mut Wire) -> Outcome<()> {
    let deadline = Instant::now() + REPLICA_TIMEOUT;
    while let wanted @ 1.. = replicas_wanted(servers, group) {
        let reached = primary.call(&[b"WAIT", wanted.to_string().as_bytes(), REPLICA_POLL_MS]).await?;
        if reached.as_integer().is_some_and(|reached| reached >= wanted as i64) {
            break;
        }
        if Instant::now() > deadline {
            return Err(JobError::Retry(format!("the replicas of {} do not keep up", primary.name)));
        }
    }
    Ok(())
}

fn replicas_wanted(servers: &Servers, group: &Group) -> usize {
    let (state, limits) = (servers.cluster.state(), servers.config.limits());
    let group = state.topology.group(&group.name).unwrap_or(group);
    let is_in_sync = |address: &&String| {
        servers.observation(address).status(address, group, limits.down_after).state == ServerState::Up
    };
    group.replicas.iter().filter(is_in_sync).count().max(group.required_copies().into())
}
