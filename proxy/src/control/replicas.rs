//! Finds the replicas that may serve reads.
//!
//! A replica is fresh as of the latest moment at which its primary was no further than the replica is now.
//! That needs no shared clock, and a replica that is frozen, cut off, loading or following another history
//! simply stops being refreshed.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use slotway_link::{Connection, Credentials, Dialer, Info};
use slotway_topology::Group;

use super::follower::Follower;
use crate::process::{FreshReplica, FreshReplicas, Process};

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// Bounds a round, so that one silent server does not make the other groups' replicas go stale.
const PROBE_TIMEOUT: Duration = Duration::from_millis(250);
/// How many of a primary's past offsets are kept; at one a round, about a minute's.
const MAX_SAMPLES: usize = 600;

/// A server's place in a replication history.
struct Position {
    history: String,
    offset: u64,
}

#[derive(Default)]
struct GroupWatch {
    connections: HashMap<String, Connection>,
    /// Where the primary was, oldest first, each with a moment no later than the reading.
    samples: VecDeque<(Instant, Position)>,
}

pub(super) async fn watch(process: &Process, follower: &Follower) {
    let credentials = process.identity.probe_credentials();
    let mut watches: HashMap<u16, GroupWatch> = HashMap::new();
    loop {
        tokio::time::sleep(PROBE_INTERVAL).await;
        let (routes, requested) = (follower.routes(), process.health.wants_replicas.load(Ordering::Relaxed));
        let wanted = |group: &&Group| !group.replicas.is_empty() && (requested || group.replica_reads);
        let rounds = routes.topology.groups.iter().filter(wanted).map(|group| {
            let (mut watch, credentials) = (watches.remove(&group.id).unwrap_or_default(), &credentials);
            let is_near = |address: &str| process.identity.is_near(&routes.policy, address) == Some(true);
            async move {
                let fresh = watch.round(group, &process.tls.backend, credentials).await.into_iter();
                let fresh =
                    fresh.map(|(address, until)| FreshReplica { is_near: is_near(&address), address, until });
                // A primary in this zone is better than a replica in another.
                let useful = fresh.filter(|replica| replica.is_near || !is_near(&group.primary));
                ((group.id, useful.collect()), (group.id, watch))
            }
        });
        let fresh: FreshReplicas;
        (fresh, watches) = join_all(rounds).await.into_iter().unzip();
        process.health.fresh_replicas.store(Arc::new(fresh));
    }
}

impl GroupWatch {
    async fn round(
        &mut self,
        group: &Group,
        dialer: &Dialer,
        credentials: &Credentials,
    ) -> Vec<(Arc<str>, Instant)> {
        let asked_at = Instant::now();
        let probes = group.servers().map(|address| {
            let (connection, is_primary) = (self.connections.remove(address), *address == group.primary);
            async move {
                let answer = tokio::time::timeout(
                    PROBE_TIMEOUT,
                    probe(address, connection, dialer, credentials, is_primary),
                );
                answer.await.ok().flatten().map(|answer| (address, answer))
            }
        });
        let answers = join_all(probes).await;
        self.connections.clear();
        let mut fresh = Vec::new();
        for (address, (connection, position)) in answers.into_iter().flatten() {
            self.connections.insert(address.clone(), connection);
            let Some(position) = position else { continue };
            if *address == group.primary {
                self.record(asked_at, position);
            } else if let Some(as_of) = self.caught_up_as_of(&position) {
                fresh
                    .push((address.as_str().into(), as_of + Duration::from_millis(group.max_replica_lag_ms)));
            }
        }
        fresh
    }

    fn record(&mut self, asked_at: Instant, position: Position) {
        self.samples.retain(|(_, earlier)| earlier.history == position.history);
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((asked_at, position));
    }

    fn caught_up_as_of(&self, replica: &Position) -> Option<Instant> {
        let reached =
            |primary: &Position| primary.history == replica.history && primary.offset <= replica.offset;
        self.samples.iter().rfind(|(_, primary)| reached(primary)).map(|(asked_at, _)| *asked_at)
    }
}

/// Returns the connection if it still works, with the server's position if it plays its part.
async fn probe(
    address: &str,
    connection: Option<Connection>,
    dialer: &Dialer,
    credentials: &Credentials,
    is_primary: bool,
) -> Option<(Connection, Option<Position>)> {
    let mut connection = match connection {
        Some(connection) => connection,
        None => dialer.connect(&address.parse().ok()?, Some(credentials), PROBE_TIMEOUT).await.ok()?,
    };
    let info = Info::fetch_replication(&mut connection).await.ok()?;
    let field = |name| info.field(name);
    let plays_its_part =
        if is_primary { field("role") == Some("master") } else { field("master_link_status") == Some("up") };
    let position =
        Position { history: field("master_replid")?.to_owned(), offset: info.number("master_repl_offset")? };
    Some((connection, plays_its_part.then_some(position)))
}
