//! INFO's section on snapshots and the append-only file.

use super::Fields;
use crate::persistence::Purpose;
use crate::server::Server;

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

pub(super) fn section(server: &Server, fields: &mut Fields) {
    let running_seconds =
        |is_wanted| server.child_has(is_wanted).map(|child| server.clock.seconds_since(child.started_ms));
    let saving_seconds = running_seconds(|purpose| purpose != Purpose::Rewrite);
    let rewriting_seconds = running_seconds(|purpose| purpose == Purpose::Rewrite);
    let (snapshots, rewrites) = (&server.snapshots, &server.rewrites.history);
    fields.flag("loading", server.loading.is_some());
    fields.flag("async_loading", false);
    fields.add("rdb_changes_since_last_save", snapshots.changes);
    fields.flag("rdb_bgsave_in_progress", saving_seconds.is_some());
    fields.add("rdb_last_save_time", snapshots.saved_at_seconds);
    fields.add("rdb_last_bgsave_status", status(snapshots.history.failures_in_a_row == 0));
    fields.optional("rdb_last_bgsave_time_sec", snapshots.history.last_seconds);
    fields.optional("rdb_current_bgsave_time_sec", saving_seconds);
    fields.add("rdb_saves", snapshots.history.attempts);
    fields.add("rdb_last_load_keys_expired", snapshots.keys_expired_on_load);
    fields.add("rdb_last_load_keys_loaded", snapshots.keys_loaded);
    fields.flag("aof_enabled", server.config.append_only);
    fields.flag("aof_rewrite_in_progress", rewriting_seconds.is_some());
    let awaits_first_rewrite = server.config.append_only
        && server.loading.is_none()
        && !server.aof.as_ref().is_some_and(|aof| aof.is_listed);
    fields.flag(
        "aof_rewrite_scheduled",
        rewrites.is_scheduled || (awaits_first_rewrite && rewriting_seconds.is_none()),
    );
    fields.optional("aof_last_rewrite_time_sec", rewrites.last_seconds);
    fields.optional("aof_current_rewrite_time_sec", rewriting_seconds);
    fields.add("aof_last_bgrewrite_status", status(rewrites.failures_in_a_row == 0));
    fields.add("aof_rewrites", rewrites.attempts);
    fields.add("aof_rewrites_consecutive_failures", rewrites.failures_in_a_row);
    fields
        .add("aof_last_write_status", status(server.aof.as_ref().is_none_or(|aof| aof.failure().is_none())));
    if let Some(aof) = &server.aof {
        fields.add("aof_current_size", aof.total_bytes());
        fields.add("aof_base_size", aof.base_bytes);
        fields.flag("aof_pending_rewrite", rewrites.is_scheduled);
        fields.add("aof_buffer_length", aof.buffer.len());
        fields.flag("aof_pending_bio_fsync", aof.is_syncing());
    }
    if let Some(loading) = &server.loading {
        let percent = loading.loaded_bytes as f64 * 100.0 / loading.total_bytes.max(1) as f64;
        fields.add("loading_start_time", loading.started_seconds);
        fields.add("loading_total_bytes", loading.total_bytes);
        fields.add("loading_loaded_bytes", loading.loaded_bytes);
        fields.add("loading_loaded_perc", format_args!("{percent:.2}"));
    }
}
