//! A client's line in CLIENT LIST.

use std::fmt::Display;

use super::handle::Client;

/// One line with the fields that clients' parsers expect. Those that describe Redis's own buffers are zero.
pub fn describe(client: &Client) -> String {
    let (profile, now, queued) = (client.profile.borrow(), client.thread.now_seconds(), client.queued.get());
    let flags = [
        ('O', profile.monitoring),
        ('P', profile.is_subscriber()),
        ('x', queued.is_some()),
        ('b', client.is_blocked()),
        ('t', profile.tracking_redirect.is_some()),
        ('B', profile.tracking_broadcast),
        ('r', profile.readonly),
        ('e', profile.no_evict),
        ('T', profile.no_touch),
    ];
    let flags: String = flags.into_iter().filter(|(_, set)| *set).map(|(flag, _)| flag).collect();
    let [channels, patterns, shard_channels] = profile.subscriptions;
    let user = String::from_utf8_lossy(&client.login.account().user.name).into_owned();
    let fields: [(&str, &dyn Display); _] = [
        ("id", &client.id),
        ("addr", &client.peer),
        ("laddr", &client.local),
        ("fd", &0),
        ("name", &profile.name),
        ("age", &(now - client.created_at)),
        ("idle", &(now - client.active_at.get())),
        ("flags", &if flags.is_empty() { "N" } else { &flags }),
        ("db", &profile.database),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shard_channels),
        ("multi", &queued.map_or(-1, |(count, _)| count as i64)),
        ("watch", &profile.watched_keys),
        ("qbuf", &client.input_bytes.get()),
        ("qbuf-free", &0),
        ("argv-mem", &0),
        ("multi-mem", &queued.map_or(0, |(_, bytes)| bytes)),
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &0),
        ("omem", &client.output_bytes()),
        ("tot-mem", &client.held_bytes()),
        ("events", &'r'),
        ("cmd", &client.last_command.get().map_or("NULL", |command| command.name)),
        ("user", &user),
        ("redir", &profile.tracking_redirect.map_or(-1, |id| id as i64)),
        ("resp", &profile.protocol.number()),
        ("lib-name", &profile.library_name),
        ("lib-ver", &profile.library_version),
    ];
    fields.map(|(name, value)| format!("{name}={value}")).join(" ") + "\n"
}
