//! A source's replication stream, read only to learn which keys change.

mod backlog;
mod change;
mod effects;
mod fuzzing;
mod harm;
mod parser;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::BytesMut;
use slotway_link::{Info, Stream};
use slotway_protocol::{encode, reply};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

pub(crate) use backlog::{BLOCK_BYTES, Backlog, Key};
pub(crate) use change::{Change, ListEdit};
pub use fuzzing::read_change_feed;

use super::error::{JobError, Outcome};
use super::selection::Databases;
use super::wire::{Endpoint, Wire};
use super::writer::CHANNEL;
use crate::util;
use effects::Context;
use parser::Parser;

/// The first attempt may only create the server's replication backlog.
const MAX_JOIN_ATTEMPTS: usize = 4;
const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
const JOIN_POLL_INTERVAL: Duration = Duration::from_millis(1);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
const SYNC_TIMEOUT: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 64 * 1024;

/// A backlog that one task fills while another empties it.
#[derive(Clone)]
pub(crate) struct SharedBacklog(Arc<Mutex<Backlog>>);

impl SharedBacklog {
    pub(crate) fn new(backlog: Backlog) -> Self {
        Self(Arc::new(Mutex::new(backlog)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Backlog> {
        util::lock(&self.0)
    }
}

/// An open stream. A task of its own reads it without pause, since a server drops a replica that lags.
pub(crate) struct Feed {
    history: String,
    /// The offset up to which changes are in the backlog, or why the stream has ended.
    position: watch::Receiver<Outcome<u64>>,
    reader: JoinHandle<()>,
    guesses_databases: bool,
}

impl Feed {
    /// Every change made after this returns will reach `backlog`. `source` is a connection to the endpoint.
    pub(crate) async fn open(
        endpoint: Endpoint<'_>,
        source: &mut Wire,
        backlog: SharedBacklog,
    ) -> Outcome<Self> {
        let mut watched = endpoint.connect().await?;
        harm::require_none(&mut watched).await?;
        let is_cluster = source.info("cluster").await?.field("cluster_enabled") == Some("1");
        // In cluster mode a PUBLISH is not replicated, and nothing else would make the stream name its database.
        let guesses = if is_cluster { databases_of(source).await? } else { Databases::default() };
        let (wire, history, offset) = join(endpoint, source).await?;
        let (publisher, position) = watch::channel(Ok(offset));
        let reader =
            Reader { name: wire.name.clone(), backlog, context: Context::new(guesses), offset, publisher };
        let (stream, input) = wire.into_parts();
        // Started before the PUBLISH, which waits while the source shuts down.
        let reader = tokio::spawn(reader.run(stream, input, watched));
        let feed = Self { history, position, reader, guesses_databases: guesses.iter().count() > 1 };
        // A resumed stream does not say which database it is in until that changes, so it is made to change.
        for database in [1, 0].into_iter().filter(|_| !is_cluster) {
            source.select(database).await?;
            source.call(&[b"PUBLISH", CHANNEL, b""]).await?;
        }
        Ok(feed)
    }

    /// Whether changes may be noted for databases in which they were not made.
    pub(crate) fn guesses_databases(&self) -> bool {
        self.guesses_databases
    }

    /// Fails if the stream has ended.
    pub(crate) fn check(&self) -> Outcome<()> {
        self.position.borrow().clone().map(drop)
    }

    /// Waits until the backlog has every change that the source made before this call.
    pub(crate) async fn sync(&mut self, source: &mut Wire) -> Outcome<()> {
        let info = source.info("replication").await?;
        self.reach(self.offset_in(&info, source)?, source).await
    }

    /// How far the stream had got when the source gave this reply to INFO.
    pub(crate) fn offset_in(&self, info: &Info, source: &Wire) -> Outcome<u64> {
        let (history, offset) = place_in_history(info, source)?;
        if history.is_some_and(|history| history != self.history) {
            return Err(JobError::Retry(format!("{} has changed its role or its history", source.name)));
        }
        Ok(offset)
    }

    /// Waits until the backlog has every change before the offset `wanted`.
    pub(crate) async fn reach(&mut self, wanted: u64, source: &Wire) -> Outcome<()> {
        let reached = self.position.wait_for(|position| position.as_ref().map_or(true, |at| *at >= wanted));
        match timeout(SYNC_TIMEOUT, reached).await {
            Ok(Ok(position)) => position.clone().map(drop),
            _ => Err(JobError::Retry(format!("the change feed of {} has stalled", source.name))),
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// Joins the stream at its present end, which takes no snapshot if the server keeps a replication backlog.
///
/// One that keeps none starts to when it is asked for a snapshot. Hanging up then saves it the snapshot,
/// which has not begun or, from Redis 7, was asked to be empty.
async fn join(endpoint: Endpoint<'_>, source: &mut Wire) -> Outcome<(Wire, String, u64)> {
    for _ in 0..MAX_JOIN_ATTEMPTS {
        let mut wire = endpoint.connect().await?;
        // PSYNC is refused while any reply is pending.
        wire.is_marked = false;
        wire.push(&[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]);
        wire.push(&[b"REPLCONF", b"rdb-filter-only", b""]);
        for _ in 0..2 {
            wire.any_reply().await?;
        }
        let info = source.info("replication").await?;
        let (history, offset) = place_in_history(&info, source)?;
        let history = match history {
            Some(history) => history,
            None => source.info("server").await?.field("run_id").unwrap_or("?").to_owned(),
        };
        let can_resume = has_backlog(&info);
        let next = (offset + 1).to_string();
        let arguments = if can_resume { [history.as_str(), &next] } else { ["?", "-1"] };
        wire.push(&[b"PSYNC", arguments[0].as_bytes(), arguments[1].as_bytes()]);
        wire.flush().await?;
        let deadline = tokio::time::Instant::now() + JOIN_TIMEOUT;
        while tokio::time::Instant::now() < deadline {
            match timeout(JOIN_POLL_INTERVAL, wire.any_reply()).await {
                Ok(Ok(answer)) if answer.starts_with(b"+CONTINUE") => return Ok((wire, history, offset)),
                Ok(Ok(answer)) if reply::is_error(&answer) => {
                    wire.check(answer).map(drop).map_err(no_feed)?
                }
                Ok(_) => break,
                Err(_) if !can_resume && has_backlog(&source.info("replication").await?) => break,
                Err(_) => {}
            }
        }
    }
    Err(JobError::Retry(format!(
        "{} does not resume its replication stream: raise its repl-backlog-size",
        source.name
    )))
}

fn no_feed(refusal: JobError) -> JobError {
    match refusal {
        JobError::Stop(cause) => {
            JobError::Stop(format!("changes cannot be followed without PSYNC, and {cause}"))
        }
        passing => passing,
    }
}

fn has_backlog(info: &Info) -> bool {
    info.field("repl_backlog_active") == Some("1")
}

/// Before Redis 4 a history has no id of its own, and goes by that of the process.
fn place_in_history(info: &Info, source: &Wire) -> Outcome<(Option<String>, u64)> {
    if info.followed_primary().is_some() {
        return Err(JobError::Retry(format!(
            "{} is a replica, and only a primary can be followed",
            source.name
        )));
    }
    let offset =
        info.number("master_repl_offset").ok_or_else(|| no_feed(source.malformed("INFO replication")))?;
    Ok((info.field("master_replid").map(str::to_owned), offset))
}

/// The databases that can be selected. In cluster mode only Valkey 9 has more than the first.
async fn databases_of(source: &mut Wire) -> Outcome<Databases> {
    let mut found = Databases::only(0);
    for database in Databases::ALL.iter().skip(1) {
        match source.select(database).await {
            Err(JobError::Stop(_)) => break,
            selected => selected?,
        }
        found = found.with(Databases::only(database));
    }
    Ok(found)
}

struct Reader {
    name: String,
    backlog: SharedBacklog,
    context: Context,
    offset: u64,
    publisher: watch::Sender<Outcome<u64>>,
}

impl Reader {
    async fn run(mut self, stream: Stream, input: BytesMut, watched: Wire) {
        let (reading, writing) = tokio::io::split(stream);
        let ending = tokio::select! {
            Err(ending) = self.read(reading, input) => ending,
            Err(ending) = harm::watch(watched) => ending,
            () = keep_alive(writing) => self.ended("the connection broke"),
        };
        self.publisher.send_modify(|position| *position = Err(ending));
    }

    async fn read(&mut self, mut stream: impl AsyncRead + Unpin, mut input: BytesMut) -> Outcome<()> {
        let mut parser = Parser::default();
        loop {
            self.absorb(&mut parser, &mut input)?;
            self.publisher.send_modify(|position| *position = Ok(self.offset));
            input.reserve(READ_BYTES);
            if stream.read_buf(&mut input).await.unwrap_or(0) == 0 {
                return Err(self.ended("the connection broke"));
            }
        }
    }

    fn absorb(&mut self, parser: &mut Parser, input: &mut BytesMut) -> Outcome<()> {
        let mut backlog = self.backlog.lock();
        while let Some((command, length)) = parser.next(input).map_err(|_| self.ended("it is malformed"))? {
            backlog.offset = self.offset;
            self.context.note(&mut backlog, &command).map_err(|_| {
                JobError::Stop(format!(
                    "{} replicates scripts whole: set its lua-replicate-commands to yes or, before Redis 5, \
                     run DEBUG LUA-ALWAYS-REPLICATE-COMMANDS 1 there",
                    self.name
                ))
            })?;
            self.offset += length;
        }
        if backlog.has_overflowed() { Err(JobError::Outrun) } else { Ok(()) }
    }

    fn ended(&self, cause: &str) -> JobError {
        JobError::Retry(format!("the change feed of {} has ended: {cause}", self.name))
    }
}

/// Acknowledges offset 0, which keeps the server from hanging up and never counts toward a client's WAIT.
async fn keep_alive(mut stream: impl AsyncWrite + Unpin) {
    let mut acknowledgement = Vec::new();
    encode::command(&mut acknowledgement, &["REPLCONF", "ACK", "0"]);
    while stream.write_all(&acknowledgement).await.is_ok() && stream.flush().await.is_ok() {
        sleep(KEEP_ALIVE_INTERVAL).await;
    }
}
