//! Noticing that a primary which answers its probes turns clients' writes away.

use std::time::{Duration, Instant};

use slotway_link::{CallError, Info};

use crate::drivers::permit::Guarded;
use crate::drivers::servers::Refusal;

/// A full server hovers around its limit, and takes a write now and then.
const OOM_MEMORY: Duration = Duration::from_secs(10);
const NEARLY_FULL_PERCENT: u64 = 90;

/// What one run of a server has shown so far.
#[derive(Default)]
pub(super) struct Refusals {
    oom_errors: Option<u64>,
    oom_at: Option<Instant>,
}

impl Refusals {
    /// Goes by INFO, since a write of the dashboard's own would count among the clients' errors.
    pub(super) async fn look(
        &mut self,
        connection: &mut Guarded,
        info: &Info,
    ) -> Result<Option<Refusal>, CallError> {
        let has_failed = |field| info.field(field).is_some_and(|status| status != "ok");
        // Whether a failed save stops writes depends on the settings. If it does, it stops PING too.
        if has_failed("rdb_last_bgsave_status") || has_failed("aof_last_write_status") {
            match connection.call(&["PING"]).await {
                Err(error) if error.has_code("MISCONF") => return Ok(Some(Refusal::Disk)),
                outcome => drop(outcome?),
            }
        }
        if self.is_full(info) {
            return Ok(Some(Refusal::Memory));
        }
        let Some(good) = info.number("min_slaves_good_slaves") else { return Ok(None) };
        let needed = super::settings::setting(connection, "min-replicas-to-write").await?;
        Ok((Some(good) < needed).then_some(Refusal::Replicas))
    }

    fn is_full(&mut self, info: &Info) -> bool {
        let Some(limit @ 1..) = info.number("maxmemory") else { return false };
        let number = |field| info.number(field).unwrap_or(0);
        let used = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
        let errors = info.field("errorstat_OOM").and_then(|line| line.strip_prefix("count=")?.parse().ok());
        let errors = errors.unwrap_or(0);
        if self.oom_errors.replace(errors).is_some_and(|before| errors > before) {
            self.oom_at = Some(Instant::now());
        }
        let has_refused = self.oom_at.is_some_and(|at| at.elapsed() < OOM_MEMORY);
        (used > limit && info.field("maxmemory_policy") == Some("noeviction"))
            || (has_refused && used > limit / 100 * NEARLY_FULL_PERCENT)
    }
}
