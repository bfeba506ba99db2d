//! Counting keys while a job has some of them on two groups. See [`slotway_topology::duplicate_count`].

use std::ops::Range;

use futures_util::future::try_join_all;
use slotway_protocol::{encode, reply};
use slotway_topology::access::Role;
use slotway_topology::duplicate_count::{self, DUPLICATE_COUNT_KEY};

use super::stamp;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, build, checked};
use crate::session::Groups;

/// How often a full server is asked for a size that no batch of a job has come between.
const MAX_ATTEMPTS_WHEN_FULL: usize = 20;

/// How many of the users' keys each of `databases` has, summed over `groups`.
pub(super) async fn count(cluster: &Groups, groups: &[u16], databases: Range<u8>) -> Result<Vec<i64>, Fault> {
    // As of sending: a job erases its counts only after this proxy has acknowledged that they are not wanted.
    let routes = cluster.gate.snapshot();
    // One transaction, so that a size and its count of copies are of one moment, and the socket keeps its database.
    let question = build(|out| {
        encode::command(out, &["MULTI"]);
        for database in databases.clone() {
            encode::command(out, &["SELECT", &database.to_string()]);
            encode::command(out, &["DBSIZE"]);
            encode::command(out, &[b"HGETALL", DUPLICATE_COUNT_KEY]);
        }
        encode::command(out, &["SELECT", &cluster.spec.database.to_string()]);
        encode::command(out, &["EXEC"]);
    });
    let (connections, skipped) = (cluster.connections_as(Role::Control), 3 * databases.len() as u32 + 2);
    let counted_jobs = &routes.topology.counted_jobs;
    let is_one_database = databases == (cluster.spec.database..cluster.spec.database + 1);
    let calls = groups.iter().map(async |&group| {
        let answer = cluster.call_on(&connections.to(group), &question, skipped, Effect::Read).await?;
        if answer.starts_with(b"-EXECABORT") && is_one_database {
            return Ok(vec![count_when_full(cluster, group, counted_jobs).await?]);
        }
        let answer = checked(answer)?;
        let replies = fault::elements(&answer)?;
        replies.chunks_exact(3).map(|replies| users_keys(replies[1], replies[2], counted_jobs)).collect()
    });
    let mut counts = vec![0; databases.len()];
    for answer in try_join_all(calls.collect::<Vec<_>>()).await? {
        counts.iter_mut().zip(answer).for_each(|(count, keys): (&mut i64, i64)| *count += keys);
    }
    for (count, database) in counts.iter_mut().zip(databases) {
        *count -= stamp::key::count(cluster, groups, database).await?;
    }
    Ok(counts.into_iter().map(|count| count.max(0)).collect())
}

/// A server that is over its maxmemory refuses every transaction. So the count of copies is read before and
/// after the size, until both readings agree.
async fn count_when_full(cluster: &Groups, group: u16, counted_jobs: &[u64]) -> Result<i64, Fault> {
    let connections = cluster.connections_as(Role::Control);
    let ask = |words: &[&[u8]]| {
        cluster.call_on(&connections.to(group), &build(|out| encode::command(out, words)), 0, Effect::Read)
    };
    for _ in 0..MAX_ATTEMPTS_WHEN_FULL {
        let calls = [
            ask(&[b"HGETALL", DUPLICATE_COUNT_KEY]),
            ask(&[b"DBSIZE"]),
            ask(&[b"HGETALL", DUPLICATE_COUNT_KEY]),
        ];
        let replies = try_join_all(calls.map(async |call| checked(call.await?))).await?;
        if replies[0] == replies[2] {
            return users_keys(&replies[1], &replies[2], counted_jobs);
        }
    }
    Err(Fault::new("TRYAGAIN a job keeps changing the keys of a server that is out of memory"))
}

/// From the replies to DBSIZE and to HGETALL of the count of copies.
fn users_keys(size: &[u8], copies: &[u8], counted_jobs: &[u64]) -> Result<i64, Fault> {
    let fields: Vec<_> = fault::elements(copies)?.into_iter().filter_map(reply::string).collect();
    let fields = fields.chunks_exact(2).map(|pair| (pair[0], pair[1]));
    let size = reply::integer(size).ok_or_else(Fault::unexpected_reply)?;
    Ok(size.saturating_sub(duplicate_count::surplus(fields, counted_jobs)))
}

/// A line of INFO's Keyspace section with the true number of `keys`. Nothing counts the copies that have a TTL,
/// so `expires` is scaled along.
pub(super) fn corrected(line: &str, keys: i64) -> Option<String> {
    let (listed, rest) = line.strip_prefix("keys=")?.split_once(",expires=")?;
    let (expires, rest) = rest.split_once(',')?;
    let share = expires.parse::<f64>().ok()? / listed.parse::<f64>().ok()?;
    (keys > 0).then(|| format!("keys={keys},expires={},{rest}", (keys as f64 * share).round()))
}
