//! SLOWLOG, LATENCY, MEMORY and the snapshot commands, with every group's answer made one.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use slotway_link::Info;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::number::parse_i64;
use slotway_protocol::{Request, Value, reply};
use slotway_topology::{DATABASE_COUNT, INTERNAL_PREFIX};

use super::key_count;
use crate::base::fault::{self, Fault, Outcome, Reply, integer, integers, ok, request};
use crate::metrics::slow_log::SlowEntry;
use crate::peers::Question;
use crate::routing::stamp;
use crate::session::Session;

const DEFAULT_SLOWLOG_ENTRIES: i64 = 10;
const SAVE_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(super) async fn run(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    if command.id == CommandId::Save {
        return save(session).await;
    }
    let mut replies = session.groups.ask_all(request.bytes()).await?;
    match command.id {
        CommandId::SlowlogLen => {
            integer(integers(&replies)?.into_iter().sum::<i64>() + slow_entries(session).await.len() as i64)
        }
        CommandId::SlowlogReset => {
            session.process().metrics.slow_log.reset();
            session.listeners.peers.ask::<()>(Question::ResetSlowLog).await;
            ok()
        }
        CommandId::ConfigResetstat => {
            session.clients().ask_all(|clients| clients.thread.tally.reset_errors()).await;
            ok()
        }
        CommandId::LatencyHistogram => histograms(session, &replies),
        CommandId::Lastsave => integer(integers(&replies)?.into_iter().min().unwrap_or(0)),
        CommandId::LatencyReset => integer(integers(&replies)?.into_iter().max().unwrap_or(0)),
        CommandId::SlowlogGet => {
            let encode = |entry: SlowEntry| session.encode(&entry.into_value());
            let own = slow_entries(session).await.into_iter().map(encode).collect::<Result<Vec<_>, _>>()?;
            let from_servers = all_entries(&replies)?.into_iter().filter(|entry| !is_internal(entry));
            let mut entries = Vec::from_iter(own.iter().map(Vec::as_slice).chain(from_servers));
            entries.sort_by_key(|entry| Reverse(integer_field(entry, 1)));
            let count = request.get(2).and_then(parse_i64).unwrap_or(DEFAULT_SLOWLOG_ENTRIES);
            entries.truncate(usize::try_from(count).unwrap_or(usize::MAX));
            fault::array(&entries)
        }
        CommandId::LatencyHistory => {
            let mut entries = all_entries(&replies)?;
            entries.sort_by_key(|entry| integer_field(entry, 0));
            fault::array(&entries)
        }
        CommandId::LatencyLatest => {
            // For each event, the group where it was worst.
            let mut entries = all_entries(&replies)?;
            entries.sort_by_key(|entry| (field(entry, 0), Reverse(integer_field(entry, 3))));
            entries.dedup_by_key(|entry| field(entry, 0));
            fault::array(&entries)
        }
        CommandId::LatencyDoctor | CommandId::MemoryDoctor | CommandId::MemoryMallocStats => {
            reports(session, &replies)
        }
        CommandId::MemoryStats => memory_stats(session, &replies).await,
        // The rest have the same reply everywhere.
        _ => Ok(replies.swap_remove(0)),
    }
}

/// `keys.count` leaves out a job's copies and Slotway's own keys, as DBSIZE does.
async fn memory_stats(session: &Session, replies: &[Reply]) -> Outcome {
    let stats = replies.iter().map(|reply| fault::decode(reply)).collect::<Result<Vec<_>, _>>()?;
    let mut total = add_up("", &stats.iter().collect::<Vec<_>>());
    let groups = session.groups.gate.routes().all_groups()?;
    let counts = key_count::count(&session.groups, &groups, 0..DATABASE_COUNT as u8).await;
    if let (Value::Map(fields), Ok(counts)) = (&mut total, counts)
        && let Some((_, keys)) = fields.iter_mut().find(|(name, _)| name.as_str() == Some("keys.count"))
    {
        *keys = Value::Integer(counts.into_iter().sum());
    }
    session.encode(&total)
}

/// Those of all the proxies that answer.
async fn slow_entries(session: &Session) -> Vec<SlowEntry> {
    let others = session.listeners.peers.ask::<Vec<SlowEntry>>(Question::ReadSlowLog).await;
    others.into_iter().flatten().flatten().chain(session.process().metrics.slow_log.entries()).collect()
}

/// A server lists only the buckets that have calls of their own, each with the total up to it.
fn histograms(session: &Session, replies: &[Reply]) -> Outcome {
    let mut commands: BTreeMap<String, (i64, BTreeMap<i64, i64>)> = BTreeMap::new();
    for reply in replies {
        for (name, stats) in fault::decode(reply)?.pairs() {
            let (calls, buckets) = commands.entry(name.as_str().unwrap_or_default().into()).or_default();
            *calls += stats.field("calls").and_then(Value::as_integer).unwrap_or(0);
            let mut below = 0;
            for (bound, total) in stats.field("histogram_usec").into_iter().flat_map(Value::pairs) {
                let (bound, total) =
                    bound.as_integer().zip(total.as_integer()).ok_or_else(Fault::unexpected_reply)?;
                *buckets.entry(bound).or_default() += total - std::mem::replace(&mut below, total);
            }
        }
    }
    let show = |(calls, buckets): &(i64, BTreeMap<i64, i64>)| {
        let totals = buckets.iter().scan(0, |total, (&bound, count)| {
            *total += count;
            Some((Value::Integer(bound), Value::Integer(*total)))
        });
        fault::map([("calls", Value::Integer(*calls)), ("histogram_usec", Value::Map(totals.collect()))])
    };
    session.encode(&fault::map(commands.iter().map(|(name, stats)| (name.as_str(), show(stats)))))
}

fn all_entries(replies: &[Reply]) -> Result<Vec<&[u8]>, Fault> {
    Ok(replies.iter().map(|reply| fault::elements(reply)).collect::<Result<Vec<_>, _>>()?.concat())
}

fn field(entry: &[u8], position: usize) -> Option<&[u8]> {
    reply::elements(entry)?.nth(position)
}

fn integer_field(entry: &[u8], position: usize) -> Option<i64> {
    reply::integer(field(entry, position)?)
}

fn reports(session: &Session, replies: &[Reply]) -> Outcome {
    let mut text = Vec::new();
    for (group, reply) in session.routes().topology.groups.iter().zip(replies) {
        text.extend(
            [b"# Group ", group.name.as_bytes(), b"\n", reply::string(reply).unwrap_or_default(), b"\n"]
                .concat(),
        );
    }
    session.text(text)
}

/// Sums counts and averages ratios, through nested maps.
fn add_up(name: &str, values: &[&Value]) -> Value {
    match values[0] {
        Value::Integer(_) => {
            let total: i64 = values.iter().filter_map(|value| value.as_integer()).sum();
            Value::Integer(if name.contains("-per-") { total / values.len() as i64 } else { total })
        }
        Value::Double(_) | Value::Bulk(_) => {
            let total: f64 = values.iter().filter_map(|value| value.as_str()?.parse::<f64>().ok()).sum();
            Value::Double((total / values.len() as f64).to_string().into())
        }
        _ => {
            let mut names: Vec<&str> = Vec::new();
            for name in values.iter().flat_map(|value| value.pairs()).filter_map(|(name, _)| name.as_str()) {
                if !names.contains(&name) {
                    names.push(name);
                }
            }
            let merged =
                |name| add_up(name, &values.iter().filter_map(|value| value.field(name)).collect::<Vec<_>>());
            fault::map(names.into_iter().map(|name| (name, merged(name))))
        }
    }
}

/// SAVE would silence every primary for as long as it takes, so they save in the background and only this
/// client waits.
async fn save(session: &Session) -> Outcome {
    session.groups.ask_all(&request!("BGSAVE")).await?;
    while !session.client.is_closed() {
        let replies = session.groups.ask_all(&request!("INFO", "persistence")).await?;
        let infos: Vec<_> =
            replies.iter().map(|reply| Info::new(reply::string(reply).unwrap_or_default())).collect();
        if infos.iter().all(|info| info.number("rdb_bgsave_in_progress") == Some(0)) {
            let saved = infos.iter().all(|info| info.field("rdb_last_bgsave_status") == Some("ok"));
            return if saved {
                ok()
            } else {
                Err(Fault::new("ERR a server could not save its snapshot; see its log"))
            };
        }
        tokio::time::sleep(SAVE_POLL_INTERVAL).await;
    }
    Err(Fault::in_doubt("the client left"))
}

/// The fourth field of a slow log's entry is the request.
fn is_internal(entry: &[u8]) -> bool {
    let request = reply::elements(entry).and_then(|mut fields| reply::elements(fields.nth(3)?));
    let mut args = request.unwrap_or_default().filter_map(reply::string);
    let (command, subject) = (args.next().unwrap_or_default(), args.next().unwrap_or_default());
    stamp::is_subject_of(command, subject, entry)
        || (command == b"PUBLISH" && subject.starts_with(INTERNAL_PREFIX))
}
