//! Where memory goes, for INFO and MEMORY STATS.

use std::collections::VecDeque;

use super::Fields;
use crate::client::Role;
use crate::server::Server;
use crate::{config, memory, system};

/// Each size is in bytes.
pub(in crate::commands) struct MemoryReport {
    used: usize,
    peak: usize,
    startup: usize,
    /// Where the system does not say, the same as `used`.
    resident: usize,
    backlog: usize,
    replicas: usize,
    clients: usize,
    aof_buffer: usize,
    key_count: usize,
}

impl MemoryReport {
    pub fn of(server: &Server) -> Self {
        let (used, clients) = (memory::used_bytes(), server.clients.iter().map(|(_, client)| client));
        Self {
            used,
            peak: server.stats.peak_memory_bytes.max(used),
            startup: server.stats.startup_memory_bytes,
            resident: system::proc_bytes("/proc/self/status", "VmRSS").unwrap_or(used),
            backlog: server.replication.backlog.as_ref().map_or(0, VecDeque::capacity),
            replicas: server.replica_buffer_bytes(),
            clients: clients
                .filter(|client| client.role != Role::Replica)
                .map(|client| client.memory_bytes())
                .sum(),
            aof_buffer: server.aof_buffer_bytes(),
            key_count: server.key_count(),
        }
    }

    fn overhead(&self) -> usize {
        self.startup + self.backlog + self.replicas + self.clients + self.aof_buffer
    }

    fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    /// Under the names of MEMORY STATS.
    pub fn counts(&self) -> [(&'static str, usize); 12] {
        [
            ("peak.allocated", self.peak),
            ("total.allocated", self.used),
            ("startup.allocated", self.startup),
            ("replication.backlog", self.backlog),
            ("clients.slaves", self.replicas),
            ("clients.normal", self.clients),
            ("aof.buffer", self.aof_buffer),
            ("overhead.total", self.overhead()),
            ("keys.count", self.key_count),
            (
                "keys.bytes-per-key",
                self.used.saturating_sub(self.startup).checked_div(self.key_count).unwrap_or(0),
            ),
            ("dataset.bytes", self.dataset()),
            ("fragmentation.bytes", self.resident.saturating_sub(self.used)),
        ]
    }

    pub fn ratios(&self) -> [(&'static str, f64); 3] {
        let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
        [
            ("dataset.percentage", 100.0 * ratio(self.dataset(), self.used.saturating_sub(self.startup))),
            ("peak.percentage", 100.0 * ratio(self.used, self.peak)),
            ("fragmentation", ratio(self.resident, self.used)),
        ]
    }
}

impl Fields {
    fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        match (bytes.max(1).ilog2() / 10).min(5) {
            0 => self.add(format_args!("{name}_human"), format_args!("{bytes}B")),
            power => {
                let (scaled, unit) =
                    (bytes as f64 / 1024_f64.powi(power as i32), char::from(b"BKMGTP"[power as usize]));
                self.add(format_args!("{name}_human"), format_args!("{scaled:.2}{unit}"));
            }
        }
    }
}

pub(super) fn section(server: &Server, fields: &mut Fields) {
    let report = MemoryReport::of(server);
    let [dataset_percent, peak_percent, fragmentation] = report.ratios().map(|(_, ratio)| ratio);
    let policy = config::find(b"maxmemory-policy").expect("the setting exists").get(&server.config);
    fields.size("used_memory", report.used);
    fields.size("used_memory_rss", report.resident);
    fields.size("used_memory_peak", report.peak);
    fields.add("used_memory_peak_perc", format_args!("{peak_percent:.2}%"));
    fields.add("used_memory_overhead", report.overhead());
    fields.add("used_memory_startup", report.startup);
    fields.add("used_memory_dataset", report.dataset());
    fields.add("used_memory_dataset_perc", format_args!("{dataset_percent:.2}%"));
    fields.size("total_system_memory", system::proc_bytes("/proc/meminfo", "MemTotal").unwrap_or(0));
    server.scripts.info_fields().into_iter().for_each(|(name, number)| fields.add(name, number));
    fields.size("maxmemory", server.config.maxmemory_bytes);
    fields.add("maxmemory_policy", policy.escape_ascii());
    fields.add("mem_fragmentation_ratio", format_args!("{fragmentation:.2}"));
    fields.add("mem_fragmentation_bytes", report.resident as i64 - report.used as i64);
    fields.add("mem_not_counted_for_evict", server.memory_not_counted_bytes());
    fields.add("mem_replication_backlog", report.backlog);
    fields.add("mem_total_replication_buffers", report.backlog + report.replicas);
    fields.add("mem_clients_slaves", report.replicas);
    fields.add("mem_clients_normal", report.clients);
    fields.add("mem_aof_buffer", report.aof_buffer);
    fields.add("mem_allocator", "mimalloc");
    fields.add("lazyfree_pending_objects", server.background.pending_objects());
    fields.add("lazyfreed_objects", server.background.freed_objects());
}
