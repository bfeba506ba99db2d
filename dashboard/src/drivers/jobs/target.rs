//! The one way in which a job changes a server.
//!
//! Writes go in batches through `batch.lua`, which first looks for the attempt's token in the database's hash of
//! duplicate-key counts. That shuts out a batch that arrives late, from a broken connection or a deposed dashboard.
//! It also shows when a database was flushed, swapped or lost in a restart, since the token is gone then too.

use std::borrow::Cow;

use slotway_coordination::job::Origin;
use slotway_link::Info;
use slotway_protocol::{encode, reply};
use slotway_rdb::Version;
use slotway_topology::Group;
use slotway_topology::duplicate_count::DUPLICATE_COUNT_KEY;

use super::error::{JobError, Outcome};
use super::selection::Databases;
use super::target_checks;
use super::wire::{Page, Scan, Wire};
use super::writer::{CHANNEL, UNSEEN, Writer};
use crate::drivers::servers::Servers;

const BATCH_SCRIPT: &str = include_str!("batch.lua");
/// A script that has made one write may make others on a full server, which must be cleaned most of all.
const CLAIM_SCRIPT: &str = "redis.call('DEL', KEYS[2]) return redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])";
const ABSENT_KEY: &[u8] = b"__slotway__:absent";
/// Lua passes at most 8000 arguments. This is even, so that pairs stay together.
const MAX_ITEMS_PER_COMMAND: usize = 2000;

/// Operations that a target applies together.
#[derive(Default)]
pub(crate) struct Batch {
    encoded: Vec<u8>,
    arguments: usize,
    /// The memory that the batch is expected to take on the target.
    pub added_bytes: u64,
    /// The source's name of a hash whose fields it gives expiry times.
    pub key_with_expiring_fields: Option<Vec<u8>>,
}

impl Batch {
    /// A deadline of 0 is none.
    pub(crate) fn restore(&mut self, key: &[u8], deadline_unix_ms: u64, payload: &[u8]) {
        self.extend(&[b"r", key, itoa::Buffer::new().format(deadline_unix_ms).as_bytes(), payload]);
    }

    pub(crate) fn delete(&mut self, key: &[u8]) {
        self.extend(&[b"d", key]);
    }

    /// Deletes a key if the SHA-1 of its payload is still `digest`.
    pub(crate) fn delete_if_unchanged(&mut self, key: &[u8], digest: &[u8]) {
        self.extend(&[b"u", key, digest]);
    }

    /// Deletes a key that is no copy. The batch fails if that is more than the operator has agreed to.
    pub(crate) fn lose(&mut self, key: &[u8]) {
        self.extend(&[b"l", key]);
    }

    /// Gives the staging key its real name.
    pub(crate) fn promote(&mut self, key: &[u8]) {
        self.extend(&[b"p", key]);
    }

    /// The next operation, which must be a command, is left out unless the stream has this entry.
    pub(crate) fn if_stream_has(&mut self, key: &[u8], id: &[u8]) {
        self.extend(&[b"e", key, id]);
    }

    pub(crate) fn command(&mut self, args: &[&[u8]]) {
        self.extend(&[itoa::Buffer::new().format(args.len()).as_bytes()]);
        self.extend(args);
    }

    /// As many commands that start with `head` as `items` need, which is none if there are none.
    pub(crate) fn commands(&mut self, head: &[&[u8]], items: &[&[u8]]) {
        items.chunks(MAX_ITEMS_PER_COMMAND).for_each(|chunk| self.command(&[head, chunk].concat()));
    }

    pub(crate) fn encoded_bytes(&self) -> u64 {
        self.encoded.len() as u64
    }

    fn extend(&mut self, args: &[&[u8]]) {
        args.iter().for_each(|arg| encode::bulk(&mut self.encoded, arg));
        self.arguments += args.len();
    }
}

/// A connection to a group's primary or to an export's target, with at most one batch on its way.
pub(crate) struct Target<'a> {
    servers: &'a Servers,
    /// `None` outside the cluster.
    group: Option<&'a Group>,
    writer: &'a Writer,
    wire: Wire,
    pub version: Version,
    /// The database of the batch that is on its way.
    pending: Option<u8>,
    /// As of the latest batch.
    memory: Info,
    /// The server's count of evictions when the first key was copied to it.
    evicted_keys: Option<u64>,
    /// The databases in which the token was missing. Their batches have been ignored.
    pub lost: Databases,
    /// Says from which source the keys of the batches are: see [`super::writer::tag`].
    pub tag: String,
}

impl<'a> Target<'a> {
    pub(crate) async fn connect(servers: &'a Servers, group: &'a Group, writer: &'a Writer) -> Outcome<Self> {
        Self::over(Wire::for_writing(servers, group).await?, servers, Some(group), writer).await
    }

    /// Fails if the server has a database with keys that `writer`'s job has never claimed.
    pub(crate) async fn outside(
        servers: &'a Servers,
        destination: &Origin,
        writer: &'a Writer,
    ) -> Outcome<Self> {
        let mut wire = Wire::for_writing_outside(servers, destination).await?;
        for database in wire.databases_in_use().await?.iter() {
            wire.select(database).await?;
            if wire.call(&[b"HEXISTS", DUPLICATE_COUNT_KEY, writer.field.as_bytes()]).await?.as_integer()
                != Some(1)
            {
                return Err(JobError::Stop(format!(
                    "{} has keys in database {database} that are not this export's: it may be another server now",
                    wire.name
                )));
            }
        }
        Self::over(wire, servers, None, writer).await
    }

    async fn over(
        mut wire: Wire,
        servers: &'a Servers,
        group: Option<&'a Group>,
        writer: &'a Writer,
    ) -> Outcome<Self> {
        let (memory, version) =
            (wire.info("memory").await?, target_checks::payload_version(&mut wire).await?);
        Ok(Self {
            servers,
            group,
            writer,
            wire,
            version,
            pending: None,
            memory,
            evicted_keys: None,
            lost: Databases::default(),
            tag: String::new(),
        })
    }

    /// The payload in the reply `dumped`, in a form that this server can read.
    pub(crate) fn readable<'b>(&self, key: &[u8], dumped: &'b [u8]) -> Outcome<Cow<'b, [u8]>> {
        target_checks::readable(&self.wire.name, self.version, key, reply::string(dumped).unwrap_or_default())
    }

    /// Makes this attempt the only one whose writes count in `databases`, and drops any half-made large key.
    pub(crate) async fn claim(&mut self, databases: Databases) -> Outcome<()> {
        let writer = self.writer;
        for database in databases.iter() {
            let (field, token) = (writer.field.as_bytes(), writer.token_for(database));
            let command = [
                b"EVAL",
                CLAIM_SCRIPT.as_bytes(),
                b"2",
                DUPLICATE_COUNT_KEY,
                ABSENT_KEY,
                field,
                token.as_bytes(),
            ];
            self.reader(database).await?.call(&command).await?;
        }
        // Only now, so that whoever leads next will claim after this and not before.
        self.servers.cluster.term.confirm().await;
        for database in databases.iter() {
            let mut batch = Batch::default();
            batch.command(&[b"UNLINK", &writer.staging_key]);
            self.send(database, batch).await?;
        }
        self.settle().await
    }

    /// The connection, for reading from `database`.
    pub(crate) async fn reader(&mut self, database: u8) -> Outcome<&mut Wire> {
        self.settle().await?;
        self.wire.select(database).await?;
        Ok(&mut self.wire)
    }

    /// The next page of a scan of `database`. The token is asked for along with each page, since a database that
    /// is swapped out and back in between two batches would otherwise seem to have been scanned.
    pub(crate) async fn page(&mut self, database: u8, scan: &mut Scan) -> Outcome<Option<Page>> {
        if scan.is_finished() || self.lost.contains(database) {
            return Ok(None);
        }
        scan.ask(self.reader(database).await?);
        self.wire.push(&[b"HGET", DUPLICATE_COUNT_KEY, self.writer.field.as_bytes()]);
        let page = scan.read(&mut self.wire).await?;
        self.read_token(database).await?;
        Ok(Some(page).filter(|_| !self.lost.contains(database)))
    }

    async fn read_token(&mut self, database: u8) -> Outcome<()> {
        if reply::string(&self.wire.reply().await?) != Some(self.writer.token_for(database).as_bytes()) {
            self.lost = self.lost.with(Databases::only(database));
        }
        Ok(())
    }

    /// Deletes the part's record of the names that it has written, which leaves their keys as the users' own.
    pub(crate) async fn forget_names(&mut self) -> Outcome<()> {
        self.lost = Databases::ALL;
        while !self.lost.is_empty() {
            let databases = std::mem::take(&mut self.lost);
            self.claim(databases).await?;
            for database in databases.iter() {
                let mut batch = Batch::default();
                batch.command(&[b"UNLINK", &self.writer.names_key]);
                self.send(database, batch).await?;
            }
            self.secure(Databases::ALL).await?;
        }
        Ok(())
    }

    /// Unless it `replaces`, this fails if there is a library of that name.
    pub(crate) async fn load_library(&mut self, code: &[u8], replaces: bool) -> Outcome<()> {
        let mut command: Vec<&[u8]> = vec![b"FUNCTION", b"LOAD"];
        command.extend(replaces.then_some(&b"REPLACE"[..]).into_iter().chain([code]));
        self.reader(0).await?.call(&command).await.map(drop)
    }

    /// Sends a batch without waiting for it, so that the next can be read from the source meanwhile.
    pub(crate) async fn send(&mut self, database: u8, batch: Batch) -> Outcome<()> {
        if batch.arguments == 0 {
            return Ok(());
        }
        if let Some(key) =
            batch.key_with_expiring_fields.as_ref().filter(|_| !self.version.has_expiring_fields())
        {
            let cause = format!("\"{}\" has hash fields that expire", key.escape_ascii());
            return Err(target_checks::cannot_take(&self.wire.name, cause));
        }
        self.reader(database).await?;
        if batch.added_bytes > 0 && !(self.writer.accepts_eviction && target_checks::evicts(&self.memory)) {
            target_checks::require_room(&self.wire.name, &self.memory, batch.added_bytes)?;
            if self.evicted_keys.is_none() {
                self.evicted_keys = self.wire.info("stats").await?.number("evicted_keys");
            }
        }
        let (writer, token) = (self.writer, self.writer.token_for(database));
        let allowance = self.group.map_or(0, |group| writer.allowance(group)).to_string();
        let number = database.to_string();
        let mut head = vec![
            b"EVAL",
            BATCH_SCRIPT.as_bytes(),
            b"3",
            DUPLICATE_COUNT_KEY,
            &writer.staging_key,
            &writer.names_key,
        ];
        let policy = writer.policy.name();
        head.extend(
            [&writer.field, &token, &writer.field_prefix, policy, &self.tag, &allowance, &number]
                .map(str::as_bytes),
        );
        if writer.policy.is_unseen() && self.servers.cluster.state().export.is_some() {
            head.extend([&b"3"[..], b"PUBLISH", CHANNEL, UNSEEN]);
        }
        let output = self.wire.output();
        encode::array(output, head.len() + batch.arguments);
        head.iter().for_each(|arg| encode::bulk(output, arg));
        output.extend_from_slice(&batch.encoded);
        self.wire.push(&[b"INFO", b"memory"]);
        self.wire.push(&[b"INFO", b"stats"]);
        self.pending = Some(database);
        self.wire.flush().await
    }

    /// Waits for the batch that is on its way.
    pub(crate) async fn settle(&mut self) -> Outcome<()> {
        let Some(database) = self.pending.take() else { return Ok(()) };
        let outcome = self.wire.any_reply().await?;
        if let Some(key) = outcome.strip_prefix(b"-CONFLICT ") {
            let key = String::from_utf8_lossy(key);
            return Err(JobError::Stop(self.writer.conflict(&self.wire.name, key.trim_end())));
        }
        if reply::integer(&self.wire.check(outcome)?) != Some(1) {
            self.lost = self.lost.with(Databases::only(database));
        }
        self.memory = self.wire.info_reply().await?;
        let stats = self.wire.info_reply().await?;
        self.require_no_eviction(&stats)
    }

    /// Waits for the replicas, and makes sure that everything sent is still there or adds to [`Self::lost`].
    pub(crate) async fn secure(&mut self, databases: Databases) -> Outcome<()> {
        self.settle().await?;
        if let Some(group) = self.group {
            target_checks::await_replicas(self.servers, group, &mut self.wire).await?;
        }
        self.reader(0).await?;
        for database in databases.iter() {
            self.wire.push(&[b"SELECT", database.to_string().as_bytes()]);
            self.wire.push(&[b"HGET", DUPLICATE_COUNT_KEY, self.writer.field.as_bytes()]);
        }
        self.wire.push(&[b"SELECT", b"0"]);
        self.wire.push(&[b"INFO", b"stats"]);
        for database in databases.iter() {
            self.wire.reply().await?;
            self.read_token(database).await?;
        }
        self.wire.reply().await?;
        let stats = self.wire.info_reply().await?;
        self.require_no_eviction(&stats)
    }

    fn require_no_eviction(&self, stats: &Info) -> Outcome<()> {
        if self.evicted_keys.is_some_and(|before| stats.number("evicted_keys") > Some(before)) {
            return Err(JobError::Stop(format!(
                "{} evicts keys, so copies could vanish: raise its maxmemory, or move less to it. A cache can \
                 be moved with --accept-eviction",
                self.wire.name
            )));
        }
        Ok(())
    }
}
