//! INFO's section on replication.

use std::sync::atomic::Ordering::Relaxed;

use super::Fields;
use crate::replication::{Link, ReplicaState};
use crate::server::Server;

pub(super) fn section(server: &Server, fields: &mut Fields) {
    let replication = &server.replication;
    fields.add("role", if server.is_replica() { "slave" } else { "master" });
    if let Some(link) = &replication.link {
        link_fields(server, link, fields);
    }
    fields.add("connected_slaves", server.replicas().count());
    if let Some(count) = server.good_replica_count() {
        fields.add("min_slaves_good_slaves", count);
    }
    for (index, replica) in server.replicas().enumerate() {
        let (state, lag_seconds) = match replica.state {
            _ if replica.is_online() => ("online", server.clock.seconds_since(replica.acknowledged_ms)),
            ReplicaState::Waiting => ("wait_bgsave", 0),
            _ => ("send_bulk", 0),
        };
        let (address, offset) = (server.replica_address(replica), replica.acknowledged_offset.unwrap_or(0));
        let line = format!(
            "ip={},port={},state={state},offset={offset},lag={lag_seconds}",
            address.host, address.port
        );
        fields.add(format_args!("slave{index}"), line);
    }
    let held_bytes = replication.backlog.as_ref().map(|backlog| backlog.len() as u64);
    fields.add("master_failover_state", server.failover_state());
    fields.add("master_replid", &replication.id);
    fields.add(
        "master_replid2",
        format_args!("{:0>40}", replication.previous.as_ref().map_or("", |(id, _)| id)),
    );
    fields.add("master_repl_offset", replication.offset);
    fields.optional("second_repl_offset", replication.previous.as_ref().map(|(_, offset)| offset + 1));
    fields.flag("repl_backlog_active", held_bytes.is_some());
    fields.add("repl_backlog_size", server.config.backlog_bytes);
    fields
        .add("repl_backlog_first_byte_offset", held_bytes.map_or(0, |bytes| replication.offset + 1 - bytes));
    fields.add("repl_backlog_histlen", held_bytes.unwrap_or(0));
}

fn link_fields(server: &Server, link: &Link, fields: &mut Fields) {
    let (client, offset) = (link.client().map(|key| &server.clients[key]), server.replication.offset);
    let unapplied_bytes = link.unapplied_bytes() + client.map_or(0, |client| client.input.pending_bytes());
    fields.add("master_host", &link.primary.host);
    fields.add("master_port", link.primary.port);
    fields.add("master_link_status", if client.is_some() { "up" } else { "down" });
    fields.optional(
        "master_last_io_seconds_ago",
        client.map(|client| server.clock.seconds_since(client.active_ms)),
    );
    fields.flag("master_sync_in_progress", link.state_name() == "sync");
    fields.add("slave_read_repl_offset", offset + unapplied_bytes as u64);
    fields.add("slave_repl_offset", offset);
    if let Some(progress) = link.progress().filter(|progress| progress.is_receiving.load(Relaxed)) {
        let (total_bytes, received_bytes) =
            (progress.total_bytes.load(Relaxed), progress.received_bytes.load(Relaxed));
        fields.add("master_sync_total_bytes", total_bytes);
        fields.add("master_sync_read_bytes", received_bytes);
        fields.add("master_sync_left_bytes", total_bytes.saturating_sub(received_bytes));
    }
    if client.is_none() {
        fields.optional(
            "master_link_down_since_seconds",
            link.down_since_ms.map(|ms| server.clock.seconds_since(ms)),
        );
    }
    fields.add("slave_priority", server.config.replica_priority);
    fields.flag("slave_read_only", server.config.replica_read_only);
    fields.flag("replica_announced", server.config.replica_announced);
}
