//! Reading a server's INFO.

use std::collections::BTreeSet;
use std::time::Instant;

use slotway_coordination::failover::{ProbeResult, Role};
use slotway_coordination::stamp::Reading;
use slotway_link::Info;

const DEFAULT_PRIORITY: u64 = 100;

/// What INFO shows, without a stamp or users.
pub(super) fn probe_result(asked_at: Instant, info: &Info) -> ProbeResult {
    let text = |name| info.field(name).unwrap_or_default().to_owned();
    let fork = info.number("second_repl_offset").and_then(|next| next.checked_sub(1));
    let keys = info.databases().map(|(_, keys)| keys).sum();
    ProbeResult {
        asked_at,
        run_id: text("run_id"),
        is_loading: info.is_loading(),
        role: match info.followed_primary() {
            None => Role::Primary,
            Some(primary) if primary.port() == 0 => Role::Parked,
            Some(primary) => Role::Following(primary.to_string()),
        },
        is_linked: info.field("master_link_status") == Some("up"),
        history: text("master_replid"),
        offset: info.number("master_repl_offset").unwrap_or(0),
        previous: fork.map(|offset| (text("master_replid2"), offset)),
        priority: info.number("slave_priority").unwrap_or(DEFAULT_PRIORITY),
        keys,
        lasting_keys: keys.saturating_sub(expiring_keys(info)),
        libraries: info.number("number_of_libraries").unwrap_or(0),
        stamp: Reading::Missing,
        is_stamp_saved: false,
        resembles_group: false,
        is_append_only: info.field("aof_enabled") == Some("1"),
        replicas_in_touch: info.replicas_in_touch(),
        replica_users: BTreeSet::new(),
    }
}

fn expiring_keys(info: &Info) -> u64 {
    let databases = info.fields().filter(|(name, _)| name.starts_with("db"));
    let counts = databases.flat_map(|(_, line)| line.split(',').find_map(|it| it.strip_prefix("expires=")));
    counts.filter_map(|count| count.parse::<u64>().ok()).sum()
}
