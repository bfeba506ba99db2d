//! A pipelined connection whose replies stay as the bytes that they arrived in.

use std::fmt::Display;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use slotway_coordination::job::Origin;
use slotway_link::{CallError, Info, Stream, origin};
use slotway_protocol::{ReplyScanner, Value, encode, reply};
use slotway_topology::Group;
use slotway_topology::duplicate_count::JOB_MARK;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::error::{JobError, Outcome, from_server};
use super::selection::Databases;
use crate::drivers::permit::{self, Guarded, Receipt};
use crate::drivers::servers::Servers;
use crate::drivers::servers::functions::{Libraries, libraries_in};

/// Limits dialling, each write and each silence. A failover ends an attempt sooner than this.
const IO_TIMEOUT: Duration = Duration::from_secs(30);
const TLS_SETTINGS: &str = "the dashboard's import_ca_file and import_cert_file";
const READ_BYTES: usize = 128 * 1024;
/// Twice the longest string that Redis holds.
const MAX_REPLY_BYTES: usize = 1 << 30;
/// Each page keeps the server busy for about a millisecond.
const NAMES_PER_PAGE: &[u8] = b"2000";

/// A server, and how to log in to it.
#[derive(Clone, Copy)]
pub(crate) enum Endpoint<'a> {
    Primary(&'a Servers, &'a Group),
    Outside(&'a Servers, &'a Origin),
}

impl Endpoint<'_> {
    /// A connection for reading.
    pub(crate) async fn connect(self) -> Outcome<Wire> {
        match self {
            Self::Primary(servers, group) => {
                let dialled = async {
                    let mut connection = servers.dial(&group.primary).await?;
                    permit::require_primary(&servers.cluster, &mut connection, group).await?;
                    Ok((connection, None))
                };
                Wire::to_primary(group, dialled.await)
            }
            Self::Outside(servers, origin) => {
                let (name, files) = (origin.address.clone(), servers.config.now().import_tls());
                let connection = origin::connect(origin, (files, TLS_SETTINGS), IO_TIMEOUT)
                    .await
                    .map_err(from_server(&name))?;
                Ok(Wire::new(name, connection.into_parts()))
            }
        }
    }
}

/// After a failure or a cancelled call its replies are out of step, and it must be dropped.
pub(crate) struct Wire {
    /// The server, for messages.
    pub name: String,
    stream: Stream,
    input: BytesMut,
    /// Commands that go out with the next [`Self::flush`] or [`Self::reply`].
    output: Vec<u8>,
    /// Without it the wire carries nothing that could cost data.
    receipt: Option<Receipt>,
    database: u8,
    /// Whether each flush starts with [`JOB_MARK`]. Nothing is then flushed while a reply is owed.
    pub is_marked: bool,
    marks_owed: usize,
}

impl Wire {
    /// A connection on which a job may change the keys of the group's primary.
    pub(crate) async fn for_writing(servers: &Servers, group: &Group) -> Outcome<Self> {
        let dialled = async {
            let mut connection = servers.dial(&group.primary).await?;
            let receipt = servers.permit(&mut connection, group).await?.into_receipt();
            Ok((connection, Some(receipt)))
        };
        Self::to_primary(group, dialled.await)
    }

    /// The same for an export's target. The caller makes sure that it overwrites only its own keys there.
    pub(crate) async fn for_writing_outside(servers: &Servers, destination: &Origin) -> Outcome<Self> {
        let mut wire = Endpoint::Outside(servers, destination).connect().await?;
        wire.require_outsider(servers).await?;
        Ok(Self { receipt: Some(Receipt::for_outsider()), ..wire })
    }

    /// Fails if this is a connection to one of the cluster's own servers or proxies.
    pub(crate) async fn require_outsider(&mut self, servers: &Servers) -> Outcome<()> {
        let (info, topology) = (self.info("server").await?, &servers.cluster.state().topology);
        let is_same = |address: &String| {
            let member = servers.observation(address).info.unwrap_or_default();
            info.field("run_id").is_some_and(|run_id| member.field("run_id") == Some(run_id))
        };
        if topology.servers().any(is_same) || topology.proxies.iter().any(|proxy| proxy.address == self.name)
        {
            return Err(JobError::Stop(format!("{} is part of this cluster", self.name)));
        }
        Ok(())
    }

    fn to_primary(group: &Group, dialled: Result<(Guarded, Option<Receipt>), CallError>) -> Outcome<Self> {
        let name = format!("{} ({})", group.name, group.primary);
        let (connection, receipt) = dialled.map_err(from_server(&name))?;
        Ok(Self { receipt, is_marked: true, ..Self::new(name, connection.into_parts()) })
    }

    fn new(name: String, (stream, input): (Stream, BytesMut)) -> Self {
        let (output, receipt, database, is_marked, marks_owed) = Default::default();
        Self { name, stream, input, output, receipt, database, is_marked, marks_owed }
    }

    pub(crate) fn push(&mut self, args: &[&[u8]]) {
        let is_allowed = self.receipt.is_some() || !permit::is_destructive(args);
        assert!(is_allowed, "a command that changes data takes a permit");
        encode::command(&mut self.output, args);
    }

    /// Pushes a command that is sent only to learn whether it is allowed. The caller makes sure that it has no effect.
    pub(super) fn push_probe(&mut self, args: &[&[u8]]) {
        encode::command(&mut self.output, args);
    }

    /// Where commands can be encoded piece by piece.
    pub(crate) fn output(&mut self) -> &mut Vec<u8> {
        assert!(self.receipt.is_some(), "a command that is not looked at takes a permit");
        &mut self.output
    }

    pub(crate) async fn flush(&mut self) -> Outcome<()> {
        if !self.output.is_empty() {
            if self.is_marked {
                let mut mark = Vec::new();
                encode::command(&mut mark, &[b"PING", JOB_MARK]);
                self.output.splice(..0, mark);
                self.marks_owed += 1;
            }
            let write = async { self.stream.write_all(&self.output).await.and(self.stream.flush().await) };
            let written = timeout(IO_TIMEOUT, write).await;
            written.map_err(|_| self.broken("timed out"))?.map_err(|error| self.broken(error))?;
            self.output.clear();
        }
        Ok(())
    }

    /// The next reply, which may be an error. Once all is flushed, cancelling this loses nothing.
    pub(crate) async fn any_reply(&mut self) -> Outcome<Bytes> {
        self.flush().await?;
        while self.marks_owed > 0 {
            self.receive().await?;
            self.marks_owed -= 1;
        }
        self.receive().await
    }

    async fn receive(&mut self) -> Outcome<Bytes> {
        let mut scanner = ReplyScanner::default();
        loop {
            if let Some(length) = scanner.scan(&self.input).map_err(|error| self.broken(error))? {
                return Ok(self.input.split_to(length).freeze());
            }
            if self.input.len().max(scanner.needed_bytes()) > MAX_REPLY_BYTES {
                return Err(JobError::Stop(format!("{} sends a reply that is longer than 1 GiB", self.name)));
            }
            self.input.reserve(READ_BYTES.max(scanner.needed_bytes().saturating_sub(self.input.len())));
            let read = timeout(IO_TIMEOUT, self.stream.read_buf(&mut self.input)).await;
            if read.map_err(|_| self.broken("timed out"))?.map_err(|error| self.broken(error))? == 0 {
                return Err(self.broken("it closed the connection"));
            }
        }
    }

    /// The next reply, unless it is an error.
    pub(crate) async fn reply(&mut self) -> Outcome<Bytes> {
        let reply = self.any_reply().await?;
        self.check(reply)
    }

    pub(crate) fn check(&self, reply: Bytes) -> Outcome<Bytes> {
        if reply::is_error(&reply) {
            return Err(JobError::refusal(&self.name, String::from_utf8_lossy(&reply[1..]).trim_end()));
        }
        Ok(reply)
    }

    /// Runs one command. No reply may be owed.
    pub(crate) async fn call(&mut self, args: &[&[u8]]) -> Outcome<Value> {
        self.push(args);
        let reply = self.reply().await?;
        Value::decode(&reply).map_err(|error| self.broken(error))
    }

    /// Reads part of a key. `None` means that it is no longer what it was, which its feed will tell.
    pub(crate) async fn read_key(&mut self, args: &[&[u8]]) -> Outcome<Option<Bytes>> {
        self.push(args);
        self.key_reply().await
    }

    /// The reply to a command that was pushed, as [`Self::read_key`] gives it.
    pub(crate) async fn key_reply(&mut self) -> Outcome<Option<Bytes>> {
        let reply = self.any_reply().await?;
        let signs: [&[u8]; 3] = [b"-WRONGTYPE", b"-NOGROUP", b"-ERR no such key"];
        if signs.iter().any(|sign| reply.starts_with(sign)) { Ok(None) } else { self.check(reply).map(Some) }
    }

    /// [`Self::read_key`], decoded. A key that is no longer what it was gives null.
    pub(crate) async fn read_value(&mut self, args: &[&[u8]]) -> Outcome<Value> {
        self.push(args);
        self.value_reply().await
    }

    /// The reply to a command that was pushed, as [`Self::read_value`] gives it.
    pub(crate) async fn value_reply(&mut self) -> Outcome<Value> {
        let reply = self.key_reply().await?;
        reply.map_or(Ok(Value::Null), |reply| Value::decode(&reply).map_err(|error| self.broken(error)))
    }

    /// Those of the cluster's databases that have keys.
    pub(crate) async fn databases_in_use(&mut self) -> Outcome<Databases> {
        let info = self.info("keyspace").await?;
        let numbers = info.databases().filter_map(|(number, _)| u8::try_from(number).ok());
        Ok(numbers.map(Databases::only).fold(Databases::default(), Databases::with))
    }

    /// The users' function libraries. A server that is too old for them has none.
    pub(crate) async fn libraries(&mut self) -> Outcome<Libraries> {
        match self.call(&[b"FUNCTION", b"LIST", b"WITHCODE"]).await {
            Err(JobError::Stop(cause)) if cause.contains("ERR unknown command") => Ok(Libraries::new()),
            listed => Ok(libraries_in(&listed?)),
        }
    }

    pub(crate) async fn select(&mut self, database: u8) -> Outcome<()> {
        if self.database != database {
            self.call(&[b"SELECT", database.to_string().as_bytes()]).await?;
            self.database = database;
        }
        Ok(())
    }

    pub(crate) async fn info(&mut self, section: &str) -> Outcome<Info> {
        self.push(&[b"INFO", section.as_bytes()]);
        self.info_reply().await
    }

    pub(crate) async fn info_reply(&mut self) -> Outcome<Info> {
        Ok(Info::new(reply::string(&self.reply().await?).unwrap_or_default()))
    }

    /// The server's clock.
    pub(crate) async fn unix_ms(&mut self) -> Outcome<u64> {
        self.push(&[b"TIME"]);
        self.time_reply().await
    }

    pub(crate) async fn time_reply(&mut self) -> Outcome<u64> {
        let time = Value::decode(&self.reply().await?).map_err(|error| self.broken(error))?;
        let part = |at: usize| time.as_array()?.get(at)?.as_str()?.parse::<u64>().ok();
        let (seconds, microseconds) = part(0).zip(part(1)).ok_or_else(|| self.malformed("TIME"))?;
        Ok(seconds.saturating_mul(1000).saturating_add(microseconds / 1000))
    }

    pub(crate) fn malformed(&self, command: &str) -> JobError {
        JobError::Stop(format!("{} gives a malformed reply to {command}", self.name))
    }

    fn broken(&self, cause: impl Display) -> JobError {
        JobError::Retry(format!("the connection to {} broke: {cause}", self.name))
    }

    /// The stream, and any bytes that arrived after the last reply.
    pub(crate) fn into_parts(self) -> (Stream, BytesMut) {
        (self.stream, self.input)
    }
}

/// Walks the names in the selected database, or the members of a set.
#[derive(Clone)]
pub(crate) struct Scan {
    command: Vec<Vec<u8>>,
    pattern: Option<Vec<u8>>,
    /// `None` after the last page.
    cursor: Option<Vec<u8>>,
}

/// A reply that is an array of strings.
pub(crate) struct Page(pub Bytes);

impl Scan {
    pub(crate) fn of_keys(pattern: Option<Vec<u8>>) -> Self {
        Self { command: vec![b"SCAN".to_vec()], pattern, cursor: Some(b"0".to_vec()) }
    }

    pub(crate) fn of_set(name: &[u8]) -> Self {
        Self { command: vec![b"SSCAN".to_vec(), name.to_vec()], ..Self::of_keys(None) }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.cursor.is_none()
    }

    pub(crate) async fn next(&mut self, wire: &mut Wire) -> Outcome<Option<Page>> {
        if self.is_finished() {
            return Ok(None);
        }
        self.ask(wire);
        self.read(wire).await.map(Some)
    }

    /// Asks for the next page, of which there must be one.
    pub(crate) fn ask(&mut self, wire: &mut Wire) {
        let cursor = self.cursor.take().expect("the scan is not finished");
        let mut args: Vec<&[u8]> = self.command.iter().map(Vec::as_slice).collect();
        args.extend([&cursor[..], b"COUNT", NAMES_PER_PAGE]);
        args.extend(self.pattern.iter().flat_map(|pattern| [&b"MATCH"[..], pattern]));
        wire.push(&args);
    }

    /// Reads the page that was asked for.
    pub(crate) async fn read(&mut self, wire: &mut Wire) -> Outcome<Page> {
        let (next, page) = Page::after_cursor(&wire.reply().await?).ok_or_else(|| wire.malformed("SCAN"))?;
        self.cursor = (next != b"0").then_some(next);
        Ok(page)
    }
}

impl Page {
    /// Takes apart the reply to SCAN or one of its kin.
    pub(crate) fn after_cursor(scanned: &Bytes) -> Option<(Vec<u8>, Self)> {
        let mut parts = reply::elements(scanned)?;
        let cursor = reply::string(parts.next()?)?.to_vec();
        Some((cursor, Self(scanned.slice_ref(parts.bytes()))))
    }

    pub(crate) fn strings(&self) -> impl Iterator<Item = &[u8]> {
        reply::elements(&self.0).unwrap_or_default().filter_map(reply::string)
    }
}
