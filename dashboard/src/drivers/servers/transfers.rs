//! Transfer recovery: giving back data that a proxy took from one group and never delivered to another.
//!
//! The proxy may have delivered it just before dying, in which case this makes a second copy. That is the
//! promised side to err on: an element may be doubled, but is never lost.
//!
//! The same sweep removes what jobs that are over have left.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use slotway_link::{Beat, CallError, Info};
use slotway_protocol::Value;

use slotway_topology::transit::{JOURNAL_KEY, Kind, Transit};
use slotway_topology::{Blob, Group};
use tokio::sync::watch;

use super::{Observation, Servers, past_jobs, strings};
use crate::drivers::permit::{Guarded, Permit};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// How long each entry, by database and staging key, has been seen. Like a proxy's silence it is counted in
/// sweeps, so that the dashboard's own absence does not age it.
type Ages = HashMap<(u32, Vec<u8>), Duration>;

/// Sweeps the server's journals for as long as it is a primary. Cancelling it at any point is safe.
pub(super) async fn run(servers: &Servers, address: &str, publisher: &watch::Sender<Observation>) {
    let mut connection = None;
    let (mut ages, beat) = (Ages::new(), Beat::new(address));
    loop {
        // The next beat may be only a moment away, which would age an entry too quickly.
        if ages.is_empty() {
            beat.wait(SWEEP_INTERVAL).await
        } else {
            tokio::time::sleep(SWEEP_INTERVAL).await
        }
        let seen = publisher.borrow().clone();
        let state = servers.cluster.state();
        let group = state.topology.groups.iter().find(|group| group.primary == address);
        let stuck = match group.zip(seen.ready_info()).filter(|_| seen.acts_as_primary()) {
            Some((group, info)) => sweep(servers, group, info, &mut connection, &mut ages).await,
            None => Ok(Vec::new()),
        };
        match stuck {
            Ok(stuck) => {
                for fault in stuck.iter().filter(|fault| !seen.stuck_transits.contains(fault)) {
                    tracing::warn!(server = address, "{fault}");
                }
                publisher.send_modify(|seen| seen.stuck_transits = stuck);
            }
            Err(error) => tracing::debug!(server = address, %error, "cannot sweep the journals"),
        }
    }
}

/// Gives back what is due, and describes what could not be.
async fn sweep(
    servers: &Servers,
    group: &Group,
    info: &Info,
    kept: &mut Option<Guarded>,
    ages: &mut Ages,
) -> Result<Vec<String>, CallError> {
    let address = group.primary.as_str();
    let connection = match kept.take().filter(Guarded::is_usable) {
        Some(connection) => kept.insert(connection),
        None => kept.insert(servers.connect(address).await?),
    };
    let (mut stuck, mut new_ages, mut has_remains) = (Vec::new(), Ages::new(), false);
    for (database, _) in info.databases() {
        for staging_key in strings(&journal(connection, database).await?) {
            let Some(transit) = Transit::parse(staging_key) else { continue };
            let entry = (database, staging_key.to_vec());
            let age = ages.get(&entry).map_or(Duration::ZERO, |age| *age + SWEEP_INTERVAL);
            new_ages.insert(entry, age);
            // A proxy that is only cut off from the dashboard still finishes its moves within a sweep.
            let is_live = servers.cluster.state().is_live(&transit.proxy_id);
            if age < if is_live { servers.config.limits().transit_timeout } else { SWEEP_INTERVAL } {
                continue;
            }
            let key = Blob(transit.source_key.clone());
            let permit = servers.permit(connection, group).await?;
            if let Some(obstacle) = give_back(permit, database, &transit, staging_key).await? {
                stuck.push(format!(
                    "data taken from {key} in database {database} cannot go back and waits in {} on \
                     {address}: {obstacle}",
                    Blob::from(staging_key)
                ));
            } else {
                servers.transits_returned.fetch_add(1, Ordering::Relaxed);
                tracing::info!(server = address, database, %key, "closed an unfinished move between groups");
            }
        }
        has_remains = has_remains || past_jobs::are_listed(&servers.cluster.state(), connection).await?;
    }
    *ages = new_ages;
    if has_remains {
        match past_jobs::erase(servers, group, None).await {
            Ok(()) => tracing::info!(server = address, "removed what a past job had left"),
            Err(error) => tracing::debug!(server = address, %error, "cannot remove what a past job has left"),
        }
    }
    Ok(stuck)
}

/// Gives back, whatever its age, what was taken from the keys that `is_wanted` picks. Returns a key for which
/// that cannot be done, and why.
pub(crate) async fn give_back_now(
    servers: &Servers,
    group: &Group,
    database: u8,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Result<Option<(Vec<u8>, String)>, CallError> {
    let connection = &mut servers.connect(&group.primary).await?;
    for staging_key in strings(&journal(connection, database.into()).await?) {
        let Some(transit) = Transit::parse(staging_key).filter(|it| is_wanted(&it.source_key)) else {
            continue;
        };
        let permit = servers.permit(connection, group).await?;
        if let Some(obstacle) = give_back(permit, database.into(), &transit, staging_key).await? {
            return Ok(Some((transit.source_key, obstacle)));
        }
        servers.transits_returned.fetch_add(1, Ordering::Relaxed);
    }
    Ok(None)
}

/// Selects the database and reads its journal.
async fn journal(connection: &mut Guarded, database: u32) -> Result<Value, CallError> {
    let number = database.to_string();
    // The journal is nearly always absent, and this way of asking does not count as a keyspace miss.
    let questions: [&[&[u8]]; 2] = [&[b"SELECT", number.as_bytes()], &[b"MEMORY", b"USAGE", JOURNAL_KEY]];
    let mut replies = connection.pipeline(&questions).await?;
    CallError::check(replies.remove(0))?;
    if CallError::check(replies.remove(0))?.is_null() {
        return Ok(Value::Null);
    }
    connection.call(&[b"SMEMBERS", JOURNAL_KEY]).await
}

/// Closes the entry, or returns what stands in the way. Each move is one atomic command, and the entry leaves
/// the journal only after the staging key has gone.
async fn give_back(
    mut connection: Permit<'_>,
    database: u32,
    transit: &Transit,
    staged: &[u8],
) -> Result<Option<String>, CallError> {
    connection.call(&["SELECT", &database.to_string()]).await?;
    let source = transit.source_key.as_slice();
    let members;
    let moves: Vec<Vec<&[u8]>> = match transit.kind {
        Kind::Key => vec![vec![b"RENAMENX", staged, source]],
        Kind::ListLeft => vec![vec![b"LMOVE", staged, source, b"RIGHT", b"LEFT"]],
        Kind::ListRight => vec![vec![b"LMOVE", staged, source, b"LEFT", b"RIGHT"]],
        Kind::SetMember => {
            members = connection.call(&[b"SMEMBERS", staged]).await?;
            strings(&members).map(|member| vec![b"SMOVE", staged, source, member]).collect()
        }
    };
    let replies = connection.pipeline(&moves).await?;
    if connection.call(&[b"EXISTS", staged]).await? == Value::Integer(0) {
        connection.call(&[b"SREM", JOURNAL_KEY, staged]).await?;
        return Ok(None);
    }
    Ok(Some(match replies.into_iter().find_map(|reply| CallError::check(reply).err()) {
        Some(error) if !error.has_code("WRONGTYPE") => format!("the server answers {error}"),
        _ => "the name is in use again. Rename or delete that key and the data returns by itself, or delete \
              the waiting data on the server"
            .into(),
    }))
}
