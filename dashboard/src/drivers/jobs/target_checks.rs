//! Whether a target can take a source's keys.

use slotway_link::Info;
use tokio::time::Instant;

use super::error::{JobError, Outcome};
use super::wire::Wire;

/// Copies may fill a target up to this many hundredths of its maxmemory. The rest is for its clients.
const MAX_FILL_PERCENT: u64 = 95;
/// Expiries are copied as points in time, so a target whose clock is ahead would drop keys early.
const MAX_CLOCK_SKEW_MS: u64 = 2000;

/// Fails if `bytes` more would bring a server too close to refusing writes or evicting its own keys.
pub(super) fn require_room(server: &str, memory: &Info, bytes: u64) -> Outcome<()> {
    let number = |field| memory.number(field).unwrap_or(0);
    let used = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
    let (limit, needed) = (number("maxmemory"), used.saturating_add(bytes));
    if limit == 0 || needed <= limit / 100 * MAX_FILL_PERCENT {
        return Ok(());
    }
    let megabytes = |bytes: u64| format!("{:.1}mb", bytes as f64 / f64::from(1 << 20));
    Err(JobError::Stop(format!(
        "{server} lacks memory: it uses {} and would get {} more, which is over {MAX_FILL_PERCENT}% of its \
         maxmemory of {}. Raise that, or move less to it",
        megabytes(used),
        megabytes(bytes),
        megabytes(limit)
    )))
}

/// Has a target check one of the source's payloads. The deadline has passed, so no key is made.
pub(super) async fn require_readable(target: &mut Wire, payload: &[u8]) -> Outcome<()> {
    target.call(&[b"RESTORE", b"__slotway__:probe", b"1", payload, b"ABSTTL"]).await.map(drop)
}

pub(super) async fn require_same_time(source: &mut Wire, target: &mut Wire) -> Outcome<()> {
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
