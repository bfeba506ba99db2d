//! INFO. Field names and order are Redis's; a field that has no meaning here is left out rather than made up.

mod memory;
mod persistence;
mod replication;

use std::fmt::{Display, Write};

pub(super) use memory::MemoryReport;

use super::prelude::*;
use crate::acl::Refused;
use crate::client::{Client, Role};
use crate::pubsub::Scope;
use crate::server::Server;
use crate::system;

/// Each section's title, whether it is shown by default, and what writes it.
type Section = (&'static str, bool, fn(&Server, &mut Fields));

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory::section),
    ("Persistence", true, persistence::section),
    ("Stats", true, stats),
    ("Replication", true, replication::section),
    ("CPU", true, processor),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, command_stats),
    ("Errorstats", true, error_stats),
    ("Latencystats", false, latency_stats),
    ("Cluster", true, |_, fields| fields.add("cluster_enabled", 0)),
    ("Keyspace", true, keyspace),
];

#[derive(Default)]
struct Fields(String);

impl Fields {
    fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, is_set: bool) {
        self.add(name, u8::from(is_set));
    }

    /// A number, or -1 for none.
    fn optional(&mut self, name: &str, number: Option<u64>) {
        self.add(name, number.map_or(-1, i128::from));
    }
}

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    (id == CommandId::Info).then_some(info)
}

fn info(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let is_named = |name: &str| request.args().skip(1).any(|arg| parse::is(arg, name));
    let (wants_all, wants_default) =
        (is_named("all") || is_named("everything"), request.len() == 1 || is_named("default"));
    let mut fields = Fields::default();
    for (title, _, write) in SECTIONS
        .iter()
        .filter(|(title, is_default, _)| wants_all || (wants_default && *is_default) || is_named(title))
    {
        let separator = if fields.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(fields.0, "{separator}# {title}\r\n");
        write(context.server, &mut fields);
    }
    reply.verbatim(fields.0);
    Ok(())
}

fn server(server: &Server, fields: &mut Fields) {
    let (config, uptime_seconds) = (&server.config, server.clock.seconds_since(0));
    fields.add("redis_version", crate::REDIS_VERSION);
    fields.add("server_name", "slotway");
    fields.add("slotway_version", env!("CARGO_PKG_VERSION"));
    fields.add("redis_mode", "standalone");
    fields.add("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    fields.add("arch_bits", usize::BITS);
    fields.add("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    fields.add("process_id", std::process::id());
    fields.add("process_supervised", config.supervised);
    fields.add("run_id", &server.run_id);
    fields.add("tcp_port", if config.port == 0 { config.tls.port } else { config.port });
    fields.add("server_time_usec", server.clock.unix_us());
    fields.add("uptime_in_seconds", uptime_seconds);
    fields.add("uptime_in_days", uptime_seconds / 86_400);
    fields.add("hz", config.hz.clamp(1, 500));
    fields.add("configured_hz", config.hz);
    fields.add("executable", std::env::current_exe().unwrap_or_default().display());
    fields.add("config_file", config.file.clone().unwrap_or_default().display());
    fields.add("io_threads_active", 0);
    if let Some(deadline_ms) = server.shutdown.deadline_ms() {
        fields.add("shutdown_in_milliseconds", deadline_ms.saturating_sub(server.clock.uptime_ms()));
    }
}

fn clients(server: &Server, fields: &mut Fields) {
    let clients =
        || server.clients.iter().map(|(_, client)| client).filter(|client| client.role != Role::Replica);
    fields.add("connected_clients", clients().count());
    fields.add("cluster_connections", 0);
    fields.add("maxclients", server.config.max_clients);
    fields.add(
        "client_recent_max_input_buffer",
        clients().map(|client| client.input.bytes.capacity()).max().unwrap_or(0),
    );
    fields.add("client_recent_max_output_buffer", clients().map(Client::output_bytes).max().unwrap_or(0));
    fields.add("blocked_clients", server.blocking.client_count + server.pause.postponed_count());
    fields.add("tracking_clients", server.tracking.client_count());
    fields.add("pubsub_clients", clients().filter(|client| client.is_subscribed()).count());
    fields.add("clients_in_timeout_table", server.blocking.deadline_count());
    fields.add("total_watched_keys", server.watches.key_count());
    fields.add("total_blocking_keys", server.blocking.key_count());
}

fn stats(server: &Server, fields: &mut Fields) {
    let stats = &server.stats;
    let kilobytes = |counter| format!("{:.2}", stats.per_second(counter) as f64 / 1024.0);
    fields.add("total_connections_received", stats.connections_received);
    fields.add("total_commands_processed", stats.commands_processed);
    fields.add("instantaneous_ops_per_sec", stats.per_second(|sample| sample.commands));
    fields.add("total_net_input_bytes", stats.input_bytes);
    fields.add("total_net_output_bytes", stats.output_bytes);
    fields.add("total_net_repl_input_bytes", stats.replication_input_bytes);
    fields.add("total_net_repl_output_bytes", stats.replication_output_bytes);
    fields.add("instantaneous_input_kbps", kilobytes(|sample| sample.input_bytes));
    fields.add("instantaneous_output_kbps", kilobytes(|sample| sample.output_bytes));
    fields.add("instantaneous_input_repl_kbps", kilobytes(|sample| sample.replication_input_bytes));
    fields.add("instantaneous_output_repl_kbps", kilobytes(|sample| sample.replication_output_bytes));
    fields.add("rejected_connections", stats.rejected_connections);
    fields.add("sync_full", stats.full_syncs);
    fields.add("sync_partial_ok", stats.partial_syncs);
    fields.add("sync_partial_err", stats.refused_partial_syncs);
    fields.add("expired_keys", stats.expired_keys);
    fields.add("expire_cycle_cpu_milliseconds", stats.expire_cycle_us / 1000);
    fields.add("evicted_keys", stats.evicted_keys);
    fields.add("evicted_clients", stats.evicted_clients);
    fields.add("keyspace_hits", stats.keyspace_hits);
    fields.add("keyspace_misses", stats.keyspace_misses);
    fields.add("pubsub_channels", server.pubsub.names(Scope::Channel).len());
    fields.add("pubsub_patterns", server.pubsub.names(Scope::Pattern).len());
    fields.add("pubsubshard_channels", server.pubsub.names(Scope::Shard).len());
    fields.add("latest_fork_usec", stats.latest_fork_us);
    fields.add("total_forks", stats.forks);
    fields.add("tracking_total_keys", server.tracking.key_count());
    fields.add("tracking_total_items", server.tracking.item_count);
    fields.add("tracking_total_prefixes", server.tracking.prefix_count());
    fields.add("unexpected_error_replies", stats.unexpected_errors);
    fields.add("total_error_replies", stats.error_replies);
    fields.add("total_reads_processed", stats.reads);
    fields.add("total_writes_processed", stats.writes);
    fields.add("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    fields.add("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
    fields.add("eventloop_cycles", stats.loop_cycles);
    for (name, refused) in [
        ("auth", Refused::Login),
        ("cmd", Refused::Command),
        ("key", Refused::Key),
        ("channel", Refused::Channel),
    ] {
        fields.add(format_args!("acl_access_denied_{name}"), stats.acl_denials[refused as usize]);
    }
}

fn processor(_: &Server, fields: &mut Fields) {
    for (suffix, of_children) in [("", false), ("_children", true)] {
        let (system, user) = system::processor_time(of_children);
        fields.add(format_args!("used_cpu_sys{suffix}"), format_args!("{:.6}", system.as_secs_f64()));
        fields.add(format_args!("used_cpu_user{suffix}"), format_args!("{:.6}", user.as_secs_f64()));
    }
}

fn command_stats(server: &Server, fields: &mut Fields) {
    for command in super::known() {
        let stats = &server.stats.commands[command.id as usize];
        if stats.calls + stats.rejected > 0 {
            let (calls, total_us, mean_us) =
                (stats.calls, stats.total_us, stats.total_us as f64 / stats.calls.max(1) as f64);
            let failures = format!("rejected_calls={},failed_calls={}", stats.rejected, stats.failed);
            fields.add(
                format_args!("cmdstat_{}", command.name),
                format_args!("calls={calls},usec={total_us},usec_per_call={mean_us:.2},{failures}"),
            );
        }
    }
}

fn error_stats(server: &Server, fields: &mut Fields) {
    for (code, count) in &server.stats.errors {
        let safe = code
            .iter()
            .map(|&byte| if byte.is_ascii_graphic() && !b"#:".contains(&byte) { byte.into() } else { '_' });
        fields.add(format_args!("errorstat_{}", String::from_iter(safe)), format_args!("count={count}"));
    }
}

/// Each percentile is rounded up to a power of two.
fn latency_stats(server: &Server, fields: &mut Fields) {
    for command in super::known() {
        let stats = &server.stats.commands[command.id as usize];
        let percentile = |percent: f64| {
            let mut seen = 0;
            let reaches = |count: &u64| {
                seen += count;
                seen as f64 >= stats.calls as f64 * percent / 100.0
            };
            format!("p{percent}={}.000", 1_u64 << stats.histogram.iter().position(reaches).unwrap_or(0))
        };
        if stats.calls > 0 {
            fields.add(
                format_args!("latency_percentiles_usec_{}", command.name),
                [50.0, 99.0, 99.9].map(percentile).join(","),
            );
        }
    }
}

fn keyspace(server: &Server, fields: &mut Fields) {
    for (db, database) in
        server.databases.iter().enumerate().filter(|(_, database)| !database.entries.is_empty())
    {
        let (keys, expires) = (database.entries.len(), database.deadlines.len());
        let average_ms = database.deadlines.average_ttl_ms(server.clock.now_ms);
        fields
            .add(format_args!("db{db}"), format_args!("keys={keys},expires={expires},avg_ttl={average_ms}"));
    }
}
