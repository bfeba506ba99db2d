//! The primaries that a restore writes to.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use slotway_coordination::migration::require_same_primaries;
use slotway_coordination::state::State;
use slotway_link::Info;
use slotway_protocol::reply;
use slotway_rdb::Version;
use slotway_topology::api::RestoreShare;
use slotway_topology::{Blob, SlotTable, Topology};
use tokio::sync::mpsc::Receiver;
use tokio::time::timeout;

use super::rounds::{Batch, Purpose, Round};
use crate::drivers::jobs::error::{JobError, Outcome};
use crate::drivers::jobs::selection::Databases;
use crate::drivers::jobs::target_checks;
use crate::drivers::jobs::wire::Wire;
use crate::drivers::servers::Servers;
use crate::error::{ApiError, ApiResult};

const MAX_EXAMPLES: usize = 3;
const FREEZE_TIMEOUT: Duration = Duration::from_secs(30);

/// Where keys go, as the thread that reads the files has to know it.
pub(super) struct Layout {
    pub topology: Topology,
    pub owners: SlotTable,
    /// In the topology's order.
    pub groups: Vec<Traits>,
    /// By the slowest of the servers' clocks.
    pub now_unix_ms: i64,
}

#[derive(Clone, Copy)]
pub(super) struct Traits {
    pub version: Version,
    pub databases_in_use: Databases,
}

/// A connection to each primary. They are good only while no key changes its place.
pub(super) struct Targets {
    servers: Arc<Servers>,
    state: Arc<State>,
    pub all: Vec<Target>,
}

pub(super) struct Target {
    pub wire: Wire,
    pub traits: Traits,
    unix_ms: u64,
    /// As of the latest batch.
    memory: Info,
    evicted_keys: Option<u64>,
    existing: u64,
    examples: Vec<(u8, Blob)>,
}

impl Targets {
    pub(super) async fn connect(servers: Arc<Servers>) -> ApiResult<Self> {
        let state = servers.cluster.state();
        if state.topology.groups.is_empty() {
            return Err(ApiError::no_cluster());
        }
        require_no_job(&state)?;
        state.topology.groups.iter().try_for_each(|group| state.require_no_maintenance(group))?;
        let connections = state.topology.groups.iter().map(async |group| {
            let mut wire = Wire::for_writing(&servers, group).await?;
            let version = target_checks::payload_version(&mut wire).await?;
            let traits = Traits { version, databases_in_use: wire.databases_in_use().await? };
            let (unix_ms, memory) = (wire.unix_ms().await?, wire.info("memory").await?);
            let evicted_keys = wire.info("stats").await?.number("evicted_keys");
            Outcome::Ok(Target {
                wire,
                traits,
                unix_ms,
                memory,
                evicted_keys,
                existing: 0,
                examples: Vec::new(),
            })
        });
        let all = try_join_all(Vec::from_iter(connections)).await?;
        Ok(Self { servers, state, all })
    }

    pub(super) fn layout(&self) -> Layout {
        let (topology, groups) = (self.state.topology.clone(), self.all.iter().map(|it| it.traits).collect());
        let now_unix_ms = self.all.iter().map(|it| it.unix_ms as i64).min().unwrap_or(0);
        Layout { owners: topology.slot_table(), topology, groups, now_unix_ms }
    }

    /// Sends rounds until there are no more. Like a proxy, it starts none during a freeze.
    pub(super) async fn send_all(&mut self, mut rounds: Receiver<Round>) -> ApiResult<()> {
        let mut states = self.servers.cluster.subscribe();
        while let Some(round) = rounds.recv().await {
            let thaw = timeout(FREEZE_TIMEOUT, states.wait_for(|state| state.topology.holds.is_empty()));
            thaw.await.map(drop).map_err(|_| ApiError::Unavailable("slots stay frozen".into()))?;
            self.require_same_places()?;
            let batches = self.all.iter_mut().zip(&round).filter(|(_, batch)| !batch.commands.is_empty());
            try_join_all(Vec::from_iter(batches.map(|(target, batch)| target.send(batch)))).await?;
        }
        Ok(())
    }

    /// How many of the keys were there already, and the first few.
    pub(super) fn take_existing(&mut self) -> (u64, Vec<(u8, Blob)>) {
        let examples = self.all.iter_mut().flat_map(|it| it.examples.drain(..)).take(MAX_EXAMPLES).collect();
        (self.all.iter().map(|it| it.existing).sum(), examples)
    }

    /// Keys take more room in a server than in a file, so this fails only where there is no hope.
    pub(super) fn require_room(&self, shares: &[RestoreShare]) -> Outcome<()> {
        let mut pairs = self.all.iter().zip(shares).filter(|(_, share)| share.keys > 0);
        pairs.try_for_each(|(it, share)| target_checks::require_room(&it.wire.name, &it.memory, share.bytes))
    }

    pub(super) async fn delete_everywhere(&mut self, key: &[u8]) -> Outcome<()> {
        for target in &mut self.all {
            for database in target.traits.databases_in_use.iter() {
                target.wire.select(database).await?;
                target.wire.call(&[b"UNLINK", key]).await?;
            }
            target.memory = target.wire.info("memory").await?;
        }
        Ok(())
    }

    /// Waits until no failover could lose what has been written.
    pub(super) async fn secure(&mut self) -> ApiResult<()> {
        let pairs = self.all.iter_mut().zip(&self.state.topology.groups);
        let waits =
            pairs.map(|(it, group)| target_checks::await_replicas(&self.servers, group, &mut it.wire));
        try_join_all(Vec::from_iter(waits)).await?;
        self.servers.cluster.term.confirm().await;
        self.require_same_places()
    }

    fn require_same_places(&self) -> ApiResult<()> {
        let state = self.servers.cluster.state();
        require_no_job(&state)?;
        require_same_primaries(&state, &self.state.topology.groups)?;
        if state.last_job_id != self.state.last_job_id || !state.topology.same_layout(&self.state.topology) {
            return Err(ApiError::Unavailable("keys have been moved meanwhile".into()));
        }
        Ok(())
    }
}

fn require_no_job(state: &State) -> ApiResult<()> {
    state.unfinished_jobs().next().map_or(Ok(()), |job| {
        Err(ApiError::Conflict(format!("job {} is moving keys: restore when it has ended", job.id)))
    })
}

impl Target {
    async fn send(&mut self, batch: &Batch) -> Outcome<()> {
        if batch.added_bytes > 0 {
            target_checks::require_room(&self.wire.name, &self.memory, batch.added_bytes)?;
        }
        self.wire.output().extend_from_slice(&batch.commands);
        self.wire.push(&[b"INFO", b"memory"]);
        self.wire.push(&[b"INFO", b"stats"]);
        let mut refused = Vec::new();
        for (purpose, database, name) in batch.expected() {
            let answer = self.wire.any_reply().await?;
            match (purpose, reply::integer(&answer)) {
                (Purpose::MakeMany(start), Some(0)) => refused.push((database, start)),
                (Purpose::Look, Some(1)) => self.note_existing(database, name),
                _ => self.judge(answer, database, name)?,
            }
        }
        self.memory = self.wire.info_reply().await?;
        if self.wire.info_reply().await?.number("evicted_keys") > self.evicted_keys && batch.added_bytes > 0 {
            return Err(JobError::Stop(format!(
                "{} has begun to evict keys: raise its maxmemory",
                self.wire.name
            )));
        }
        for (database, start) in refused {
            self.set_one_by_one(database, &batch.commands[start..]).await?;
        }
        Ok(())
    }

    /// Makes those keys of an MSETNX that do not exist.
    async fn set_one_by_one(&mut self, database: u8, command: &[u8]) -> Outcome<()> {
        let args =
            Vec::from_iter(reply::elements(command).unwrap_or_default().skip(1).filter_map(reply::string));
        self.wire.push(&[b"SELECT", database.to_string().as_bytes()]);
        args.chunks(2).for_each(|pair| self.wire.push(&[b"SET", pair[0], pair[1], b"NX"]));
        self.wire.reply().await?;
        for pair in args.chunks(2) {
            let answer = self.wire.any_reply().await?;
            self.judge(answer, database, pair[0])?;
        }
        Ok(())
    }

    fn judge(&mut self, answer: Bytes, database: u8, name: &[u8]) -> Outcome<()> {
        if answer.starts_with(b"-BUSYKEY") || reply::is_null(&answer) {
            self.note_existing(database, name);
            return Ok(());
        }
        if answer.starts_with(b"-TRYAGAIN") {
            return Err(JobError::Retry(format!("{} lost a large key that was half made", self.wire.name)));
        }
        match self.wire.check(answer) {
            Err(JobError::Stop(cause)) if !name.is_empty() => {
                Err(JobError::Stop(format!("at the key {}, {cause}", Blob::from(name))))
            }
            checked => checked.map(drop),
        }
    }

    fn note_existing(&mut self, database: u8, name: &[u8]) {
        self.existing += 1;
        self.examples.extend((self.examples.len() < MAX_EXAMPLES).then(|| (database, name.into())));
    }
}
