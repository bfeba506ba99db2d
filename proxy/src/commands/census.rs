//! Counting keys while a job has some of them on two groups. See [`slotway_topology::ledger`].

use std::ops::Range;

use futures_util::future::try_join_all;
use slotway_protocol::{encode, reply};
use slotway_topology::access::Role;
use slotway_topology::ledger::{self, LEDGER_KEY};

use crate::backend::Effect;
use crate::client::Session;
use crate::fault::{self, Fault, build, checked};
use crate::stamp;

/// How many of the users' keys each of `databases` has, summed over `groups`.
pub(super) async fn count(
    session: &Session,
    groups: &[u16],
    databases: Range<u8>,
) -> Result<Vec<i64>, Fault> {
    // As of sending: a job erases its counts only after this proxy has acknowledged that they are not wanted.
    let routes = session.worker.snapshot();
    // One transaction, so that a size and its ledger are of one moment, and the lane keeps its database.
    let question = build(|out| {
        encode::command(out, &["MULTI"]);
        for database in databases.clone() {
            encode::command(out, &["SELECT", &database.to_string()]);
            encode::command(out, &["DBSIZE"]);
            encode::command(out, &[b"HGETALL", LEDGER_KEY]);
        }
        encode::command(out, &["SELECT", &session.spec.database.to_string()]);
        encode::command(out, &["EXEC"]);
    });
    let (lanes, skipped) = (session.lanes_as(Role::Control), 3 * databases.len() as u32 + 2);
    let calls =
        groups.iter().map(|&group| session.call_on(&lanes.lane(group), &question, skipped, Effect::Read));
    let mut counts = vec![0; databases.len()];
    for answer in try_join_all(calls.map(async |call| checked(call.await?))).await? {
        for (count, replies) in counts.iter_mut().zip(fault::elements(&answer)?.chunks_exact(3)) {
            let fields: Vec<_> = fault::elements(replies[2])?.into_iter().filter_map(reply::string).collect();
            let fields = fields.chunks_exact(2).map(|pair| (pair[0], pair[1]));
            let size = reply::integer(replies[1]).ok_or_else(Fault::unexpected_reply)?;
            *count += size.saturating_sub(ledger::surplus(fields, &routes.topology.counted_jobs));
        }
    }
    for (count, database) in counts.iter_mut().zip(databases) {
        *count -= stamp::key::count(session, groups, database).await?;
    }
    Ok(counts.into_iter().map(|count| count.max(0)).collect())
}

/// A line of INFO's Keyspace section with the true number of `keys`. No ledger counts deadlines, so their
/// number is scaled along.
pub(super) fn corrected(line: &str, keys: i64) -> Option<String> {
    let (listed, rest) = line.strip_prefix("keys=")?.split_once(",expires=")?;
    let (expires, rest) = rest.split_once(',')?;
    let share = expires.parse::<f64>().ok()? / listed.parse::<f64>().ok()?;
    (keys > 0).then(|| format!("keys={keys},expires={},{rest}", (keys as f64 * share).round()))
}
