//! The slow logs of all servers and proxies as one, with the clients that sent their commands.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_link::CallError;
use slotway_protocol::Value;
use slotway_topology::api::{
    ClientsQuestion, Sender, SenderQuestion, SlowCommand, SlowLogMatches, SlowLogSearch, TracedCommand,
    fingerprint,
};
use slotway_topology::{Blob, Group};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::Insight;
use crate::drivers::proxies::Proxies;
use crate::drivers::servers::{CONNECTION_NAME_PREFIX, Servers};
use crate::error::{ApiError, ApiResult};
use crate::util::{now_unix_ms, random_id};

/// The servers share this many entries, but each has at least the 128 that it keeps by default.
const MAX_READ_ENTRIES: usize = 20_000;
const MIN_ENTRIES_PER_SERVER: usize = 128;
const MAX_LISTED_COMMANDS: usize = 1000;
/// However many pages are open, the servers are asked no more often than this.
const MAX_AGE: Duration = Duration::from_secs(1);
/// The proxies are asked about this many entries at a time, the newest first.
const MAX_TRACED_AT_ONCE: usize = 2000;
const PROXY_TIMEOUT: Duration = Duration::from_secs(1);
/// How far a server's clock may be from a proxy's.
const CLOCK_SLACK_SECONDS: u64 = 2;

#[derive(Default)]
pub(super) struct Cache(Mutex<Log>);

#[derive(Default)]
struct Log {
    read_at: Option<Instant>,
    /// Newest first.
    commands: Vec<TracedCommand>,
    problems: Vec<String>,
    unread: u64,
    /// What the proxies said of each entry: the one that knew, and its client. They forget sooner than the servers do.
    senders: HashMap<EntryId, Option<(String, Sender)>>,
}

type EntryId = (String, u64, u64);

pub(crate) async fn search(insight: &Insight, search: SlowLogSearch) -> SlowLogMatches {
    let mut log = insight.slow_log.0.lock().await;
    if log.read_at.is_none_or(|read_at| read_at.elapsed() >= MAX_AGE) {
        log.read(&insight.proxies).await;
    }
    let wanted = search.filter.trim().to_lowercase();
    let is_match = |it: &&TracedCommand| wanted.is_empty() || words(&it.command).contains(&wanted);
    let mut matches = Vec::from_iter(log.commands.iter().filter(is_match));
    if search.slowest {
        matches.sort_by_key(|it| Reverse(it.command.duration_us));
    }
    let limit = search.limit.unwrap_or(usize::MAX).min(MAX_LISTED_COMMANDS);
    SlowLogMatches {
        matched: matches.len(),
        commands: matches.into_iter().take(limit).cloned().collect(),
        problems: log.problems.clone(),
        searched: log.commands.len(),
        oldest_unix_ms: log.commands.last().map(|it| it.command.time_unix_ms),
        unread: log.unread,
    }
}

fn words(command: &SlowCommand) -> String {
    let others = [&command.group, &command.server, &command.client_address].map(String::as_bytes);
    let words = command.arguments.iter().chain([&command.client_name]).map(Blob::as_ref).chain(others);
    String::from_utf8_lossy(&Vec::from_iter(words).join(&b' ')).to_lowercase()
}

fn id_of(command: &SlowCommand) -> EntryId {
    (command.server.clone(), command.id, command.time_unix_ms)
}

impl Log {
    /// The caller may be dropped at any await, so nothing changes before the last.
    async fn read(&mut self, proxies: &Proxies) {
        let (servers, state) = (&*proxies.servers, proxies.cluster.state());
        let share = (MAX_READ_ENTRIES / state.topology.servers().count().max(1)).max(MIN_ENTRIES_PER_SERVER);
        let mut reads = Vec::new();
        for group in &state.topology.groups {
            reads.extend(group.servers().map(|address| read_one(servers, group, address, share)));
        }
        let (mut commands, mut problems, mut unread) = (Vec::new(), Vec::new(), 0);
        for outcome in join_all(reads).await {
            match outcome {
                Ok((entries, kept)) => {
                    unread += kept.saturating_sub(entries.len() as u64);
                    commands.extend(entries);
                }
                Err(error) => problems.push(error.to_string()),
            }
        }
        // The sort is stable, which keeps each server's own order within a second.
        commands.sort_by_key(|command| Reverse(command.time_unix_ms));
        let across_groups = self.ask_proxies(proxies, &commands).await;
        let mut known = std::mem::take(&mut self.senders);
        self.senders = commands.iter().filter_map(|command| known.remove_entry(&id_of(command))).collect();
        self.commands =
            commands.into_iter().map(|command| self.traced(command)).chain(across_groups).collect();
        self.commands.sort_by_key(|it| Reverse(it.command.time_unix_ms));
        (self.read_at, self.problems, self.unread) = (Some(Instant::now()), problems, unread);
    }

    /// Learns who sent the new ones among `commands`, and returns the proxies' own slow commands.
    async fn ask_proxies(&mut self, proxies: &Proxies, commands: &[SlowCommand]) -> Vec<TracedCommand> {
        // A proxy's connections have no name.
        let is_new =
            |it: &&SlowCommand| it.client_name.0.is_empty() && !self.senders.contains_key(&id_of(it));
        let new = Vec::from_iter(commands.iter().filter(is_new).take(MAX_TRACED_AT_ONCE));
        let senders_of = Some(Vec::from_iter(new.iter().copied().map(question_about)));
        let ask = async |id: &str| {
            let question =
                ClientsQuestion { id: random_id(), senders_of: senders_of.clone(), ..Default::default() };
            timeout(PROXY_TIMEOUT, proxies.questions.ask(id, question)).await
        };
        let live = &proxies.cluster.state().topology.proxies;
        let answers = join_all(Vec::from_iter(live.iter().map(|proxy| ask(&proxy.id)))).await;
        let have_all_answered = answers.iter().all(Result::is_ok);
        let mut across_groups = Vec::new();
        for (proxy, answer) in live.iter().zip(answers) {
            let Ok(Some(answer)) = answer else { continue };
            for (command, sender) in
                new.iter().zip(answer.senders).filter_map(|(it, sender)| Some((it, sender?)))
            {
                match self.senders.entry(id_of(command)).or_default() {
                    Some((_, first)) => {
                        first.other_clients = first.other_clients.saturating_add(sender.other_clients) + 1
                    }
                    none => *none = Some((proxy.address.clone(), sender)),
                }
            }
            let own = answer.slow_commands.into_iter().take(MIN_ENTRIES_PER_SERVER);
            across_groups.extend(own.map(|command| TracedCommand {
                command: SlowCommand { server: proxy.address.clone(), ..command },
                proxy: Some(proxy.address.clone()),
                other_clients: 0,
            }));
        }
        // A proxy may not have read the reply to the very latest yet.
        let settled_ms = now_unix_ms().saturating_sub(CLOCK_SLACK_SECONDS * 1000);
        for command in new.into_iter().filter(|it| have_all_answered && it.time_unix_ms < settled_ms) {
            self.senders.entry(id_of(command)).or_default();
        }
        across_groups
    }

    fn traced(&self, command: SlowCommand) -> TracedCommand {
        match self.senders.get(&id_of(&command)).cloned().flatten() {
            None => TracedCommand { command, proxy: None, other_clients: 0 },
            Some((proxy, Sender { address, name, other_clients })) => TracedCommand {
                command: SlowCommand { client_address: address, client_name: Blob(name.into()), ..command },
                proxy: Some(proxy),
                other_clients,
            },
        }
    }
}

/// A server dates an entry by the command's end.
fn question_about(command: &SlowCommand) -> SenderQuestion {
    let (end, seconds) = (command.time_unix_ms / 1000, command.duration_us / 1_000_000);
    SenderQuestion {
        fingerprint: fingerprint(command.arguments.iter().map(Blob::as_ref)),
        unix_seconds: (end.saturating_sub(seconds + CLOCK_SLACK_SECONDS), end + CLOCK_SLACK_SECONDS),
    }
}

/// Returns the server's latest entries, and how many it keeps.
async fn read_one(
    servers: &Servers,
    group: &Group,
    address: &str,
    limit: usize,
) -> ApiResult<(Vec<SlowCommand>, u64)> {
    let ask = async {
        let mut connection = servers.connect(address).await?;
        let kept = connection.call(&["SLOWLOG", "LEN"]).await?.as_integer().unwrap_or(0).unsigned_abs();
        Ok::<_, CallError>((connection.call(&["SLOWLOG", "GET", &limit.to_string()]).await?, kept))
    };
    let (reply, kept) = ask.await.map_err(ApiError::from_server(address))?;
    let commands =
        reply.as_array().and_then(|all| all.iter().map(|one| parse(one, group, address)).collect());
    let malformed = || ApiError::Unavailable(format!("{address} gave a malformed reply to SLOWLOG"));
    Ok((commands.ok_or_else(malformed)?, kept))
}

fn parse(entry: &Value, group: &Group, address: &str) -> Option<SlowCommand> {
    let [id, time_seconds, duration_us, words, client_address, client_name, ..] = entry.as_array()? else {
        return None;
    };
    let number = |value: &Value| value.as_integer().map(|number| number.max(0).unsigned_abs());
    let client_name = client_name.as_bytes()?;
    let internal = client_name.starts_with(CONNECTION_NAME_PREFIX.as_bytes());
    let words = words.as_array()?.iter().filter_map(Value::as_bytes).map(Blob::from);
    Some(SlowCommand {
        id: number(id)?,
        time_unix_ms: number(time_seconds)?.saturating_mul(1000),
        duration_us: number(duration_us)?,
        arguments: words.take(if internal { 1 } else { usize::MAX }).collect(),
        group: group.name.clone(),
        server: address.to_owned(),
        client_address: String::from_utf8_lossy(client_address.as_bytes()?).into_owned(),
        client_name: client_name.into(),
        internal,
    })
}
