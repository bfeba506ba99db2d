//! Trying every command that a job will need on a server outside the cluster, so that all that are missing are named at
//! once. No probe changes anything.

use super::copy::PROBE_KEY;
use super::error::{JobError, Outcome};
use super::wire::Wire;
use super::writer::CHANNEL;

// In a probe, the words in capitals name the command, `key` and `channel` stand for ours, and a `?` in front says that an
// older server may lack it.

const READING: &[&str] = &[
    "INFO server",
    "TIME",
    "SELECT 0",
    "DBSIZE",
    "SCAN 0 count 1",
    "EXISTS key",
    "TYPE key",
    "DUMP key",
    "PTTL key",
    "?PEXPIRETIME key",
    "?MEMORY USAGE key",
    "GETRANGE key 0 0",
    "LLEN key",
    "LRANGE key 0 0",
    "SCARD key",
    "SSCAN key 0",
    "ZCARD key",
    "ZSCAN key 0",
    "HLEN key",
    "HSCAN key 0",
    "?HPEXPIRETIME key fields 1 f",
    "?XLEN key",
    "?XRANGE key - +",
    "?XPENDING key g",
    "?XINFO STREAM key",
    "?XINFO GROUPS key",
    "?XINFO CONSUMERS key g",
    "?FUNCTION LIST libraryname none",
];
const FOLLOWING: &[&str] = &[
    // A server refuses this form of PSYNC once it has checked the right, and starts no snapshot.
    "PSYNC slotway-is-only-checking-its-rights 0 failover",
    "REPLCONF capa eof",
    "PUBLISH channel probe",
    "HMGET key f",
    "?SMISMEMBER key m",
    "?ZMSCORE key m",
    "ZRANGE key 0 0",
];
/// These are queued in a transaction, which is then discarded.
const WRITING: &[&str] = &[
    "EVAL script 0",
    "SCRIPT LOAD script",
    "?FUNCTION DUMP",
    "?FUNCTION LOAD code",
    "RESTORE key 0 payload",
    "DEL key",
    "UNLINK key",
    "RENAME key key",
    "PEXPIREAT key 0",
    "APPEND key v",
    "SETRANGE key 0 v",
    "RPUSH key v",
    "LPUSH key v",
    "LSET key 0 v",
    "LTRIM key 0 0",
    "SADD key m",
    "SREM key m",
    "SISMEMBER key m",
    "HSET key f v",
    "HGET key f",
    "HEXISTS key f",
    "HDEL key f",
    "HINCRBY key f 1",
    "?HPEXPIREAT key 0 fields 1 f",
    "ZADD key 0 m",
    "ZREM key m",
    "ZRANK key m",
    "ZREVRANK key m",
    "ZCOUNT key 0 0",
    "ZREMRANGEBYRANK key 0 0",
    "XADD key * f v",
    "XACK key g 0",
    "XDEL key 0",
    "XTRIM key minid 0",
    "XSETID key 0",
    "XCLAIM key g c 0 0",
    "XGROUP CREATE key g 0",
    "XGROUP DESTROY key g",
    "XGROUP CREATECONSUMER key g c",
    "XGROUP SETID key g 0",
];

pub(super) async fn require_for_import(source: &mut Wire, follows: bool) -> Outcome<()> {
    let mut missing = find_missing(source, READING).await?;
    if source.info("cluster").await.is_ok_and(|info| info.field("cluster_enabled") == Some("1")) {
        missing.extend(find_missing(source, &["CLUSTER SLOTS"]).await?);
    }
    let for_following = find_missing(source, if follows { FOLLOWING } else { &[] }).await?;
    let hint = match missing.is_empty() {
        true => ". `slotway import --once` needs none of that: it makes a one-off copy without following",
        false => "",
    };
    refuse(source, [missing, for_following].concat(), hint)
}

pub(super) async fn require_for_export(target: &mut Wire) -> Outcome<()> {
    let mut missing = find_missing(target, READING).await?;
    match find_missing(target, &["MULTI"]).await?.pop() {
        Some(multi) => missing.push(multi),
        None => missing.extend(find_missing(target, &[WRITING, &["DISCARD"]].concat()).await?),
    }
    refuse(target, missing, "")
}

/// Each as the ACL rule that would allow it.
async fn find_missing(server: &mut Wire, probes: &[&str]) -> Outcome<Vec<String>> {
    // A command that is denied hides whether its key or channel is allowed.
    let (mut missing, mut proven) = (Vec::new(), Vec::new());
    for probe in probes {
        let words = probe.trim_start_matches('?').split(' ');
        let argument = |word| match word {
            "key" => PROBE_KEY,
            "channel" => CHANNEL,
            word => str::as_bytes(word),
        };
        server.push_probe(&Vec::from_iter(words.clone().map(argument)));
        let answer = server.any_reply().await?;
        let answer = String::from_utf8_lossy(&answer);
        let name = Vec::from_iter(words.take_while(|word| word.bytes().all(|it| it.is_ascii_uppercase())));
        let rule = format!("+{}", name.join("|").to_lowercase());
        let access = [(" key", "~*"), (" channel", "&*")].into_iter().find(|(word, _)| probe.contains(word));
        let access = access.map(|(_, rule)| rule.to_owned());
        match answer.split_once(' ') {
            Some(("-NOPERM", cause)) => {
                missing.extend(cause.contains("to run the").then_some(rule).into_iter().chain(access))
            }
            Some(("-NOAUTH", _)) => return Err(JobError::refusal(&server.name, answer[1..].trim_end())),
            Some(("-ERR", cause)) if cause.starts_with("unknown command") => {
                missing.extend((!probe.starts_with('?')).then_some(rule))
            }
            _ => proven.extend(access),
        }
    }
    missing.retain(|rule| !proven.contains(rule));
    Ok(missing)
}

fn refuse(server: &Wire, mut missing: Vec<String>, hint: &str) -> Outcome<()> {
    missing.sort();
    missing.dedup();
    if missing.is_empty() {
        return Ok(());
    }
    Err(JobError::Stop(format!(
        "{} does not allow all that the job needs. Give its user these ACL rules, and undo any rename-command for \
         them: {}{hint}",
        server.name,
        missing.join(" ")
    )))
}
