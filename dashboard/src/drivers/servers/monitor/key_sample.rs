//! Recognising a group's data by its keys, when it comes from a file that is older than the group's first stamp.

use slotway_link::{CallError, Info};
use slotway_protocol::Value;
use slotway_topology::{Group, INTERNAL_PREFIX, SlotSet};

use crate::drivers::permit::Guarded;
use crate::drivers::servers::{Servers, strings};

/// For each database. A server hands names out in the order of a seeded hash, so the first are a fair sample.
const SAMPLE_KEYS: &str = "200";
/// A group may have some strays, which scripts have left.
const MIN_PERCENT_IN_SLOTS: usize = 90;
/// A replica's file may be old.
const MIN_PERCENT_ON_PRIMARY: usize = 50;

/// Whether the keys of the server at `address` are in the group's slots. A replica is about to be overwritten, so
/// the primary must have its keys too.
pub(super) async fn resembles(
    servers: &Servers,
    connection: &mut Guarded,
    info: &Info,
    group: &Group,
    address: &str,
) -> Result<bool, CallError> {
    let (state, sample) = (servers.cluster.state(), sample(connection, info).await?);
    let jobs = state.unfinished_jobs().filter(|job| job.involves(&group.name));
    let slots = jobs.fold(SlotSet::of(&group.slots), |all, job| all.with(&job.reserved_slots()));
    let in_slots = sample.iter().filter(|(at, key)| slots.contains(state.topology.colocation.slot(*at, key)));
    if in_slots.count() * 100 < sample.len() * MIN_PERCENT_IN_SLOTS {
        return Ok(false);
    }
    if address == group.primary || sample.is_empty() {
        return Ok(true);
    }
    // A failure here is the primary's, not this server's.
    let shared = count_on(servers, &group.primary, &sample).await.unwrap_or(0);
    Ok(shared * 100 >= sample.len() * MIN_PERCENT_ON_PRIMARY)
}

async fn sample(connection: &mut Guarded, info: &Info) -> Result<Vec<(u8, Vec<u8>)>, CallError> {
    let mut sample = Vec::new();
    for (database, _) in info.databases() {
        let number = database.to_string();
        let commands =
            [vec!["SELECT", &number], vec!["SCAN", "0", "COUNT", SAMPLE_KEYS], vec!["SELECT", "0"]];
        let page = CallError::check(connection.pipeline(&commands).await?.remove(1))?;
        let names = page.as_array().and_then(|page| page.get(1)).into_iter().flat_map(strings);
        let own = names.filter(|name| !name.starts_with(INTERNAL_PREFIX));
        sample.extend(own.map(|name| (u8::try_from(database).unwrap_or(u8::MAX), name.to_vec())));
    }
    Ok(sample)
}

async fn count_on(servers: &Servers, primary: &str, sample: &[(u8, Vec<u8>)]) -> Result<usize, CallError> {
    if servers.probe_result(primary).is_none() {
        return Ok(0);
    }
    let ask = |(database, key): &(u8, Vec<u8>)| {
        [[b"SELECT".to_vec(), database.to_string().into()], [b"EXISTS".to_vec(), key.clone()]]
    };
    let questions: Vec<_> = sample.iter().flat_map(ask).collect();
    let replies = servers.dial(primary).await?.pipeline(&questions).await?;
    Ok(replies.iter().filter(|reply| **reply == Value::Integer(1)).count())
}
