//! The scan for the keys that take the most memory.
//!
//! There is one scan, and it moves only inside a request, so any number of callers cost the servers the same
//! and a scan that nobody watches costs nothing. It reads from a replica where there is one, uses only commands
//! whose time is bounded whatever the key, and rests after each page for far longer than the page took.

use std::cmp::Reverse;
use std::io;
use std::time::Duration;

use futures_util::future::join_all;
use slotway_link::{CallError, Info};
use slotway_protocol::Value;
use slotway_protocol::key_size::KeySizes;
use slotway_topology::api::{BigKey, BigKeys, BigKeysQuery, DEFAULT_SAMPLE_KEYS, MAX_LISTED_KEYS};
use slotway_topology::{Blob, DATABASE_COUNT, Group, INTERNAL_PREFIX, SlotSet, Topology};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};

use super::Insight;
use crate::drivers::permit::Guarded;
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};
use crate::util::now_unix_ms;

const KEYS_PER_PAGE: &[u8] = b"200";
/// With the page's size, this makes at most 20,000 keys a second on a server.
const MIN_REST: Duration = Duration::from_millis(10);
/// The rest as a multiple of the time that the page took. A server that is busy is therefore asked less.
const REST_FACTOR: u32 = 9;
/// No page begins later than this into a request.
const STEP: Duration = Duration::from_secs(1);
/// What was found longer ago than this is not shown or added to.
const MAX_IDLE: Duration = Duration::from_secs(600);
const MAX_NAME_BYTES: usize = 1024;
/// No key passes for smaller than this unless it is.
const EXACT_KEY_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Scanner(Mutex<Option<Scan>>);

struct Scan {
    started_unix_ms: u64,
    moved_at: Instant,
    walks: Vec<Walk>,
}

/// The scan of one group. It changes only once a page is complete, so a request can be dropped anywhere.
struct Walk {
    group: String,
    /// A cursor means something only to the process that gave it.
    server: String,
    run_id: Option<String>,
    /// Those that are left, the current one last.
    databases: Vec<u8>,
    cursor: Vec<u8>,
    keys_scanned: u64,
    keys_total: u64,
    sample: u64,
    rest_until: Instant,
    largest: Vec<BigKey>,
    problem: Option<String>,
}

/// Carries the scan on for a moment, and says what it has found.
pub(crate) async fn advance(insight: &Insight, query: BigKeysQuery) -> ApiResult<BigKeys> {
    let sample = query.sample.unwrap_or(DEFAULT_SAMPLE_KEYS);
    if sample == 0 {
        return Err(ApiError::Invalid("a sample has at least one key".into()));
    }
    let servers = &*insight.servers;
    let mut latest = insight.big_keys.0.lock().await;
    let topology = &servers.cluster.state().topology;
    let ended =
        latest.take_if(|scan| query.restart || scan.walks.is_empty() || scan.moved_at.elapsed() > MAX_IDLE);
    // Starting over is no way around the rest.
    let rests = ended.iter().flat_map(|scan| &scan.walks).map(|walk| walk.rest_until);
    let rest_until = rests.max().unwrap_or_else(Instant::now);
    let scan = latest.get_or_insert_with(|| Scan {
        started_unix_ms: now_unix_ms(),
        moved_at: Instant::now(),
        walks: topology.groups.iter().map(|group| Walk::new(servers, group, sample, rest_until)).collect(),
    });
    scan.walks.retain(|walk| topology.group(&walk.group).is_some());
    let mut steps = Vec::new();
    for walk in scan.walks.iter_mut().filter(|walk| !walk.is_over()) {
        scan.moved_at = Instant::now();
        steps.push(walk.step(servers, topology));
    }
    join_all(steps).await;
    Ok(scan.report())
}

impl Scan {
    fn report(&self) -> BigKeys {
        let mut keys: Vec<_> = self.walks.iter().flat_map(|walk| &walk.largest).collect();
        keys.sort_by_key(|key| Reverse(key.bytes));
        BigKeys {
            keys: keys.into_iter().take(MAX_LISTED_KEYS).cloned().collect(),
            keys_scanned: self.walks.iter().map(|walk| walk.keys_scanned).sum(),
            keys_total: self.walks.iter().map(|walk| walk.keys_total.max(walk.keys_scanned)).sum(),
            complete: self.walks.iter().all(Walk::is_over),
            started_unix_ms: self.started_unix_ms,
            problems: self.walks.iter().filter_map(|walk| walk.problem.clone()).collect(),
        }
    }
}

impl Walk {
    fn new(servers: &Servers, group: &Group, sample: u64, rest_until: Instant) -> Self {
        let is_in_sync = |replica: &&String| {
            servers.probe_result(replica).is_some_and(|seen| seen.is_linked_to(&group.primary))
        };
        Self {
            group: group.name.clone(),
            server: group.replicas.iter().find(is_in_sync).unwrap_or(&group.primary).clone(),
            run_id: None,
            databases: Vec::new(),
            cursor: b"0".to_vec(),
            keys_scanned: 0,
            keys_total: 0,
            sample,
            rest_until,
            largest: Vec::new(),
            problem: None,
        }
    }

    fn is_over(&self) -> bool {
        let has_seen_all = self.run_id.is_some() && self.databases.is_empty();
        has_seen_all || self.keys_scanned >= self.sample || self.problem.is_some()
    }

    async fn step(&mut self, servers: &Servers, topology: &Topology) {
        if let Err(error) = self.scan_until(servers, topology, Instant::now() + STEP).await {
            self.problem =
                Some(format!("the scan of {} ended early on {}: {error}", self.group, self.server));
        }
    }

    async fn scan_until(
        &mut self,
        servers: &Servers,
        topology: &Topology,
        deadline: Instant,
    ) -> Result<(), CallError> {
        sleep_until(self.rest_until.min(deadline)).await;
        if self.rest_until >= deadline {
            return Ok(());
        }
        let mut connection = servers.connect(&self.server).await?;
        self.recognise(&connection.info().await?)?;
        let owned = topology.group(&self.group).map(|group| SlotSet::of(&group.slots)).unwrap_or_default();
        // A job's copies and leftovers are not the group's keys.
        let is_shown = |database, name: &[u8]| {
            !name.starts_with(INTERNAL_PREFIX) && owned.contains(topology.colocation.slot(database, name))
        };
        loop {
            let Some(&database) = self.databases.last().filter(|_| !self.is_over()) else { return Ok(()) };
            sleep_until(self.rest_until).await;
            let began = Instant::now();
            self.rest_until = began + MIN_REST;
            self.read_page(&mut connection, database, &is_shown).await?;
            self.rest_until = Instant::now() + MIN_REST.max(began.elapsed() * REST_FACTOR);
            if self.rest_until >= deadline {
                return Ok(());
            }
        }
    }

    fn recognise(&mut self, info: &Info) -> Result<(), CallError> {
        let run_id = info.field("run_id").unwrap_or_default();
        match &self.run_id {
            Some(known) if known != run_id => return Err(io::Error::other("it has restarted").into()),
            Some(_) => {}
            None => {
                let mut databases: Vec<_> =
                    info.databases().filter(|(number, _)| (*number as usize) < DATABASE_COUNT).collect();
                // Smallest first, so that one huge database does not use up the sample of all the others.
                databases.sort_by_key(|(_, keys)| Reverse(*keys));
                self.keys_total = databases.iter().map(|(_, keys)| keys).sum();
                self.databases = databases.into_iter().map(|(number, _)| number as u8).collect();
                self.run_id = Some(run_id.to_owned());
            }
        }
        Ok(())
    }

    async fn read_page(
        &mut self,
        connection: &mut Guarded,
        database: u8,
        is_shown: &(impl Fn(u8, &[u8]) -> bool + Sync),
    ) -> Result<(), CallError> {
        connection.call(&["SELECT", &database.to_string()]).await?;
        let page = connection.call(&[b"SCAN", &self.cursor[..], b"COUNT", KEYS_PER_PAGE]).await?;
        let Some([Value::Bulk(cursor), Value::Array(page)]) = page.as_array() else {
            return Err(io::Error::other("the reply to SCAN is malformed").into());
        };
        let names: Vec<_> =
            page.iter().filter_map(Value::as_bytes).filter(|name| is_shown(database, name)).collect();
        let least_bytes = self.largest.get(MAX_LISTED_KEYS - 1).map_or(0, |key| key.bytes);
        let sized = names.iter().zip(measure(connection, &names).await?);
        let mut contenders: Vec<_> =
            sized.filter_map(|(name, bytes)| Some((*name, bytes.filter(|&it| it > least_bytes)?))).collect();
        contenders.sort_by_key(|(_, bytes)| Reverse(*bytes));
        contenders.truncate(MAX_LISTED_KEYS);
        for found in describe(connection, &self.group, database, &contenders).await? {
            // SCAN may give a key twice.
            self.largest.retain(|known| (known.database, &known.key) != (database, &found.key));
            self.largest.push(found);
        }
        self.largest.sort_by_key(|key| Reverse(key.bytes));
        self.largest.truncate(MAX_LISTED_KEYS);
        self.keys_scanned += page.len() as u64;
        self.cursor = cursor.to_vec();
        self.databases.pop_if(|_| self.cursor == b"0");
        Ok(())
    }
}

async fn measure(connection: &mut Guarded, names: &[&[u8]]) -> Result<Vec<Option<u64>>, CallError> {
    let mut sizes = KeySizes::new(names.len(), EXACT_KEY_BYTES);
    while let Some(round) = sizes.next_round() {
        let samples: Vec<_> =
            round.iter().map(|question| (names[question.key], question.samples())).collect();
        let usages: Vec<[&[u8]; 5]> = samples
            .iter()
            .map(|(name, samples)| [&b"MEMORY"[..], b"USAGE", name, b"SAMPLES", samples.as_bytes()])
            .collect();
        for (question, usage) in round.into_iter().zip(connection.pipeline(&usages).await?) {
            sizes.answer(question, CallError::check(usage)?.as_integer());
        }
    }
    Ok(sizes.finish())
}

/// Adds each key's type and length. One that has gone meanwhile is left out.
async fn describe(
    connection: &mut Guarded,
    group: &str,
    database: u8,
    keys: &[(&[u8], u64)],
) -> Result<Vec<BigKey>, CallError> {
    let types: Vec<[&[u8]; 2]> = keys.iter().map(|(name, _)| [&b"TYPE"[..], name]).collect();
    let types = connection.pipeline(&types).await?.into_iter().map(CallError::check);
    let types = types.collect::<Result<Vec<_>, _>>()?;
    let kinds = || types.iter().map(|kind| kind.as_str().unwrap_or("none")).zip(keys);
    let lengths = kinds().filter_map(|(kind, (name, _))| Some([length_command(kind)?.as_bytes(), name]));
    let lengths: Vec<_> = lengths.collect();
    let mut lengths = connection.pipeline(&lengths).await?.into_iter();
    let found = kinds().filter(|(kind, _)| *kind != "none").map(|(kind, &(name, bytes))| BigKey {
        database,
        key: Blob::shortened(name, MAX_NAME_BYTES),
        group: group.to_owned(),
        kind: kind.to_owned(),
        bytes,
        length: length_command(kind).and_then(|_| lengths.next()?.as_integer()).map(i64::unsigned_abs),
    });
    Ok(found.collect())
}

fn length_command(kind: &str) -> Option<&'static str> {
    Some(match kind {
        "string" => "STRLEN",
        "list" => "LLEN",
        "hash" => "HLEN",
        "set" => "SCARD",
        "zset" => "ZCARD",
        "stream" => "XLEN",
        _ => return None,
    })
}
