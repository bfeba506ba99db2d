//! A client that appends to and reads a few lists at once, in each way that Redis has of doing so atomically.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotway_harness::{Client, Value};

use crate::clients::{Line, outcome};
use crate::history::{Access, Outcome, Transaction};

/// So many lists are in use at a time.
const LISTS: u64 = 6;
/// One of them is replaced this often, so that reads stay short.
const TURNOVER: Duration = Duration::from_millis(500);
/// Takes a key and a token for each access. It reads where the token is `-`.
const SCRIPT: &str = "local replies = {} for at = 1, #ARGV, 2 do local key, token = KEYS[(at + 1) / 2] or ARGV[at], ARGV[at + 1] \
    replies[#replies + 1] = token == '-' and redis.call('LRANGE', key, 0, -1) or redis.call('RPUSH', key, token) end \
    return replies";

pub struct Transactor {
    name: String,
    line: Line,
    began: Instant,
    rng: Rng,
    tokens: u64,
}

impl Transactor {
    /// Clients with the same `prefix` share their lists.
    pub fn new(prefix: &str, id: usize, proxy: String, began: Instant, seed: u64) -> Self {
        let (line, rng) = (Line::new(proxy), Rng::with_seed(seed << 8 | id as u64));
        Self { name: prefix.into(), line, began, rng, tokens: (id as u64) << 32 }
    }

    /// Makes one random transaction. `None` if it was not sent.
    pub fn step(&mut self) -> Option<Transaction> {
        let mut accesses = Vec::from_iter((0..self.rng.usize(1..=4)).map(|_| self.access()));
        let (commands, start) = (Vec::from_iter(accesses.iter().map(command)), self.began.elapsed());
        let reply = match self.rng.u8(..5) {
            _ if commands.len() == 1 => match self.line.exchange(&commands)?.pop() {
                Some(reply) if reply.as_error().is_none() => Some(Value::Array(vec![reply])),
                reply => reply,
            },
            0 | 1 => self.exec(commands)?,
            2 => {
                accesses.sort_by_key(|(_, access)| matches!(access, Access::Append(_)));
                self.watch_and_exec(&accesses)?
            }
            form => {
                let declared =
                    Vec::from_iter(accesses.iter().filter(|_| form == 3).map(|(key, _)| key.as_str()));
                let arguments = String::from_iter(accesses.iter().map(|(key, access)| match access {
                    Access::Append(token) => format!(" {key} {token}"),
                    Access::Read(_) => format!(" {key} -"),
                }));
                let eval = format!("EVAL \"{SCRIPT}\" {} {}{arguments}", declared.len(), declared.join(" "));
                self.line.exchange(&[eval])?.pop()
            }
        };
        let time = start..self.began.elapsed();
        let outcome = match reply.as_ref().and_then(Value::as_array) {
            Some(replies) => read_replies(&mut accesses, replies),
            None if reply.as_ref().is_some_and(Value::is_null) => Outcome::Refused("WATCH".into()),
            None => outcome(reply.as_ref()),
        };
        Some(Transaction { accesses, time, outcome })
    }

    fn access(&mut self) -> (String, Access) {
        let oldest = (self.began.elapsed().as_millis() / TURNOVER.as_millis()) as u64;
        let key = format!("{}:{}:ledger", self.name, oldest + self.rng.u64(..LISTS));
        self.tokens += 1;
        (
            key,
            if self.rng.bool() {
                Access::Append(format!("t{:x}", self.tokens))
            } else {
                Access::Read(Vec::new())
            },
        )
    }

    /// The inner `None` means that EXEC got no reply.
    fn exec(&mut self, commands: Vec<String>) -> Option<Option<Value>> {
        let commands = [vec!["MULTI".into()], commands, vec!["EXEC".into()]].concat();
        Some(self.line.exchange(&commands)?.into_iter().nth(commands.len() - 1))
    }

    /// The reads come first, and are made under WATCH. The appends are the transaction.
    fn watch_and_exec(&mut self, accesses: &[(String, Access)]) -> Option<Option<Value>> {
        let (reads, appends) =
            accesses.split_at(accesses.partition_point(|it| matches!(it.1, Access::Read(_))));
        let watch = format!("WATCH {}", Vec::from_iter(accesses.iter().map(|it| it.0.as_str())).join(" "));
        let replies =
            self.line.exchange(&Vec::from_iter([watch].into_iter().chain(reads.iter().map(command))))?;
        if replies.len() <= reads.len() || replies.iter().any(|reply| reply.as_error().is_some()) {
            self.line.exchange(&["UNWATCH".into()]);
            return None;
        }
        Some(match self.exec(appends.iter().map(command).collect())? {
            Some(Value::Array(appended)) => Some(Value::Array([&replies[1..], &appended].concat())),
            reply => reply,
        })
    }
}

fn command((key, access): &(String, Access)) -> String {
    match access {
        Access::Append(token) => format!("RPUSH {key} {token}"),
        Access::Read(_) => format!("LRANGE {key} 0 -1"),
    }
}

fn elements(reply: &Value) -> Option<Vec<String>> {
    Some(reply.as_array()?.iter().map(|element| element.as_str().unwrap().to_owned()).collect())
}

fn read_replies(accesses: &mut [(String, Access)], replies: &[Value]) -> Outcome {
    assert_eq!(accesses.len(), replies.len());
    // An error among the replies claims that its command had no effect, which then has to hold for them all.
    let errors =
        Vec::from_iter(replies.iter().filter(|it| it.as_error().is_some()).map(|it| outcome(Some(it))));
    if let Some(first) = errors.first() {
        return if errors.contains(&Outcome::Unknown) { Outcome::Unknown } else { first.clone() };
    }
    for ((_, access), reply) in accesses.iter_mut().zip(replies) {
        if let Access::Read(seen) = access {
            *seen = elements(reply).expect("LRANGE gives a list");
        }
    }
    Outcome::Null
}

pub fn keys(transactions: &[Transaction]) -> BTreeSet<String> {
    transactions.iter().flat_map(|it| &it.accesses).map(|(key, _)| key.clone()).collect()
}

/// `None` if one cannot be read.
pub fn read_lists<'a>(
    client: &mut Client,
    keys: impl Iterator<Item = &'a String>,
) -> Option<BTreeMap<String, Vec<String>>> {
    keys.map(|key| Some((key.clone(), elements(&client.try_call(["LRANGE", key, "0", "-1"]).ok()?)?)))
        .collect()
}
