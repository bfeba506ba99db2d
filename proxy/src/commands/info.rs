//! INFO: the proxy's own sections, and the groups' made one.

use std::fmt::Write;
use std::rc::Rc;
use std::time::SystemTime;

use futures_util::future::join_all;
use slotway_protocol::{Request, reply};
use slotway_topology::DATABASE_COUNT;

use super::info_merge::{Fields, merge, section};
use super::{key_count, pubsub_counts, stamp};
use crate::base::fault::{Outcome, request};
use crate::base::memory;
use crate::client::{Client, Clients};
use crate::routing::nodes::long_id;
use crate::session::Session;

/// Each section, and whether plain INFO has it.
const SECTIONS: [(&str, bool); 13] = [
    ("Server", true),
    ("Clients", true),
    ("Memory", true),
    ("Persistence", true),
    ("Stats", true),
    ("Replication", true),
    ("CPU", true),
    ("Modules", true),
    ("Commandstats", false),
    ("Errorstats", true),
    ("Cluster", true),
    ("Slotway", true),
    ("Keyspace", true),
];

macro_rules! fields {
    ($($name:literal: $value:expr),* $(,)?) => { vec![$(($name.to_owned(), $value.to_string())),*] };
}

/// Clients use INFO to see whether they are connected, so it leaves out a group that does not answer, and
/// says so in the Slotway section.
pub(super) async fn info(session: &Session, request: Request<'_>) -> Outcome {
    let asked = |word: &str| (1..request.len()).any(|at| request.arg_is(at, word));
    let (everything, default) = (asked("all") || asked("everything"), request.len() == 1 || asked("default"));
    let wanted: Vec<_> = SECTIONS
        .iter()
        .filter(|(name, usual)| everything || (default && *usual) || asked(name))
        .map(|(name, _)| *name)
        .collect();

    let routes = session.snapshot();
    let all = routes.all_groups().unwrap_or_default();
    let (reports, share) = (fetch(session, &all, &wanted).await, session.share(&routes));
    let mut text = String::new();
    for name in wanted {
        let counted = reports.iter().filter(|(group, _)| name != "Keyspace" || share.has_group(*group));
        let merged = merge(&counted.map(|(_, report)| section(report, name)).collect::<Vec<_>>());
        let fields = match name {
            "Server" => server(session).await,
            "Keyspace" if routes.topology.is_moving_keys => {
                let counted = reports.iter().map(|(group, _)| *group).filter(|&group| share.has_group(group));
                keyspace(session, &counted.collect::<Vec<_>>(), merged).await
            }
            "Clients" => clients(session).await,
            "Stats" => stats(session, merged).await,
            "Errorstats" => errors(session).await,
            "Replication" => replication(session, &merged),
            "Persistence" if merged.is_empty() => fields!["loading": 0],
            "Cluster" => fields!["cluster_enabled": u8::from(session.is_cluster_client())],
            "Slotway" => fields![
                "slotway_epoch": routes.topology.epoch,
                "slotway_groups": all.len(),
                "slotway_groups_unreachable": all.len() - reports.len(),
                "slotway_proxies": routes.topology.proxies.len(),
                "slotway_buffer_bytes": memory::held_bytes(),
            ],
            _ => merged,
        };
        let _ = write!(text, "{}# {name}\r\n", if text.is_empty() { "" } else { "\r\n" });
        for (field, value) in fields {
            let _ = write!(text, "{field}:{value}\r\n");
        }
    }
    session.text(text)
}

/// The INFO of each group that answers, with at least the `wanted` sections.
async fn fetch(session: &Session, groups: &[u16], wanted: &[&str]) -> Vec<(u16, String)> {
    // Redis 6.2 takes one name at most.
    let sections = match wanted {
        [] | ["Server" | "Clients" | "Cluster" | "Errorstats"] => return Vec::new(),
        ["Slotway"] => "replication",
        [only] => only,
        _ if wanted.contains(&"Commandstats") => "all",
        _ => "default",
    };
    let answers = session.groups.ask_responsive(groups, &request!("INFO", sections)).await;
    let text = |answer: Option<Vec<u8>>| Some(String::from_utf8_lossy(reply::string(&answer?)?).into_owned());
    let mut reports: Vec<_> =
        groups.iter().zip(answers).filter_map(|(&group, answer)| Some((group, text(answer)?))).collect();
    let hide_internals = async |(group, report): &mut (u16, String)| {
        stamp::hide_in_report(&session.groups, *group, report).await;
        pubsub_counts::hide_in_report(&session.groups, *group, report).await;
    };
    join_all(reports.iter_mut().map(hide_internals)).await;
    reports
}

/// The merged lines without a job's copies or, if those cannot be counted, as they are.
async fn keyspace(session: &Session, groups: &[u16], merged: Fields) -> Fields {
    let Ok(counts) = key_count::count(&session.groups, groups, 0..DATABASE_COUNT as u8).await else {
        return merged;
    };
    let corrected = |(name, line): (String, String)| {
        let keys = *counts.get(name.strip_prefix("db")?.parse::<usize>().ok()?)?;
        Some((name, key_count::corrected(&line, keys)?))
    };
    merged.into_iter().filter_map(corrected).collect()
}

async fn server(session: &Session) -> Fields {
    let process = session.process();
    let uptime_seconds = process.started.elapsed().as_secs();
    fields![
        "redis_version": session.groups.lowest_version().await,
        "slotway_version": env!("CARGO_PKG_VERSION"),
        "redis_mode": session.mode(),
        "os": std::env::consts::OS,
        "arch_bits": usize::BITS,
        "process_id": std::process::id(),
        "run_id": long_id(&process.identity.id),
        "tcp_port": session.client.local.port(),
        "server_time_usec": SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros(),
        "uptime_in_seconds": uptime_seconds,
        "uptime_in_days": uptime_seconds / 86400,
    ]
}

async fn clients(session: &Session) -> Fields {
    let state = |client: &Rc<Client>| {
        let profile = client.profile.borrow();
        [
            client.is_blocked(),
            profile.tracking_redirect.is_some(),
            profile.is_subscriber(),
            profile.watched_keys > 0,
        ]
    };
    let states = session
        .clients()
        .ask_all(move |clients| clients.all().iter().map(state).collect::<Vec<_>>())
        .await
        .concat();
    let [blocked, tracking, subscribed, watching] =
        [0, 1, 2, 3].map(|index| states.iter().filter(|state| state[index]).count());
    fields![
        "connected_clients": states.len(),
        "maxclients": session.config().max_clients,
        "blocked_clients": blocked,
        "tracking_clients": tracking,
        "pubsub_clients": subscribed,
        "watching_clients": watching,
    ]
}

/// The servers' connections and commands are largely Slotway's own, so those counts are the proxy's.
async fn stats(session: &Session, mut merged: Fields) -> Fields {
    let (process, traffic) = (session.process(), Clients::traffic(session.clients()).await);
    let mut own = fields![
        "total_connections_received": process.metrics.accepted_clients.get(),
        "total_commands_processed": traffic.total().requests,
        "total_error_replies": traffic.errors.values().sum::<u64>(),
        "rejected_connections": process.metrics.rejected_clients.get(),
    ];
    merged.retain(|(name, _)| own.iter().all(|(replaced, _)| replaced != name));
    own.extend(merged);
    own
}

/// What this proxy's clients got. The servers count errors that the proxy has dealt with, and none of its refusals.
async fn errors(session: &Session) -> Fields {
    let errors = Clients::traffic(session.clients()).await.errors;
    errors.into_iter().map(|(code, count)| (format!("errorstat_{code}"), format!("count={count}"))).collect()
}

fn replication(session: &Session, merged: &Fields) -> Fields {
    let number = |name: &str| merged.iter().find(|(field, _)| field == name).map_or("0", |(_, value)| value);
    fields![
        "role": "master",
        "connected_slaves": number("connected_slaves"),
        "master_replid": long_id(&session.routes().topology.cluster_id),
        "master_repl_offset": number("master_repl_offset"),
    ]
}
