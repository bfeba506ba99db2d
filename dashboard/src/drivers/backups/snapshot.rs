//! One group's snapshot, asked for as a new replica asks for one.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use slotway_coordination::commit::{RECORDS_DATABASE, RECORDS_KEY};
use slotway_link::{CallError, Info, Stream};
use slotway_protocol::{Value, encode};
use slotway_topology::transit::JOURNAL_KEY;
use slotway_topology::{DATABASE_COUNT, Group};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use crate::drivers::jobs::error::{JobError, Outcome, from_server};
use crate::drivers::permit::{self, Guarded};
use crate::drivers::servers::Servers;

/// How long a server may take to answer, and a replica to catch up, while clients wait.
const STEP_LIMIT: Duration = Duration::from_millis(250);
/// A server that writes its snapshots to disk forks before it answers.
const START_LIMIT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// A server sends a line end each second until its snapshot is ready.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
const PAGE_BYTES: usize = 1 << 20;
const MAX_LINE_BYTES: usize = 1024;
/// For this many seconds a server waits for more replicas before it starts a snapshot.
const DELAY_SETTING: &str = "repl-diskless-sync-delay";

/// A place in a primary's history: its replication id, and an offset.
type Place = (String, u64);

/// Connections over which a snapshot can be started at once.
pub(super) struct Prepared {
    /// Of the server that takes it.
    pub address: String,
    primary: Link,
    source: Link,
    transfer: Transfer,
    /// The source's own value of [`DELAY_SETTING`], while that is 0.
    delay: Option<String>,
}

struct Link {
    name: String,
    connection: Guarded,
}

impl Prepared {
    /// The source is the first replica that keeps up and is free, or else the primary.
    pub(super) async fn new(servers: &Servers, group: &Group) -> Outcome<Self> {
        let mut primary = Link::open(servers, group, &group.primary).await?;
        let checked = permit::require_primary(&servers.cluster, &mut primary.connection, group).await;
        checked.map_err(from_server(&primary.name))?;
        let mut outcome = Err(JobError::Retry(format!("{} has no server", group.name)));
        for address in group.replicas.iter().chain([&group.primary]) {
            let attempt = async {
                let mut source = Link::open(servers, group, address).await?;
                let info = source.require_free().await?;
                source.catch_up(&primary.place().await?).await?;
                let transfer = Transfer::new(Link::open(servers, group, address).await?, &info).await?;
                Ok((address.clone(), source, transfer))
            };
            outcome = attempt.await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome.map(|(address, source, transfer)| Self { address, primary, source, transfer, delay: None })
    }

    /// Has the source start the next snapshot without delay, until [`Self::into_transfer`].
    pub(super) async fn hasten(&mut self) -> Outcome<()> {
        let setting = self.source.call(&["CONFIG", "GET", DELAY_SETTING]).await?;
        self.delay =
            setting.field(DELAY_SETTING).and_then(Value::as_str).filter(|it| *it != "0").map(Into::into);
        if self.delay.is_some() {
            self.source.call(&["CONFIG", "SET", DELAY_SETTING, "0"]).await?;
        }
        Ok(())
    }

    /// Starts a snapshot that has all the primary's writes. No request may be running.
    pub(super) async fn start(&mut self) -> Outcome<()> {
        let name = self.primary.name.clone();
        let looks =
            async { Outcome::Ok((self.primary.require_settled().await?, self.primary.place().await?)) };
        let ((), wanted) = timeout(STEP_LIMIT, looks).await.map_err(|_| slow(&name))??;
        self.source.catch_up(&wanted).await?;
        let (history, offset) =
            timeout(START_LIMIT, self.transfer.start()).await.map_err(|_| slow(&self.source.name))??;
        // A primary that never had a replica begins a new history for its first.
        let is_primary = self.source.name == self.primary.name;
        if offset < wanted.1 || (history != wanted.0 && !is_primary) {
            return Err(JobError::Retry(format!("{} offers a snapshot of another moment", self.source.name)));
        }
        Ok(())
    }

    pub(super) async fn into_transfer(mut self) -> Transfer {
        if let Some(delay) = &self.delay {
            // The source may be forking, and the command is run even if its reply is not waited for.
            let command = ["CONFIG", "SET", DELAY_SETTING, delay];
            if let Err(cause) = self.source.call(&command).await {
                tracing::warn!(%cause, "{DELAY_SETTING} may have been left at 0");
            }
        }
        self.transfer
    }
}

fn slow(server: &str) -> JobError {
    JobError::Retry(format!("{server} is too slow to start a snapshot now"))
}

impl Link {
    async fn open(servers: &Servers, group: &Group, address: &str) -> Outcome<Self> {
        let name = format!("{} ({address})", group.name);
        let connection = servers.connect(address).await.map_err(from_server(&name))?;
        Ok(Self { name, connection })
    }

    async fn call(&mut self, args: &[&str]) -> Outcome<Value> {
        self.connection.call(args).await.map_err(from_server(&self.name))
    }

    async fn place(&mut self) -> Outcome<Place> {
        let info = Info::new(self.call(&["INFO", "replication"]).await?.as_bytes().unwrap_or_default());
        let place = info.field("master_replid").map(str::to_owned).zip(info.number("master_repl_offset"));
        place
            .ok_or_else(|| JobError::Stop(format!("{} does not say where its replication stands", self.name)))
    }

    async fn catch_up(&mut self, (history, offset): &Place) -> Outcome<()> {
        let name = self.name.clone();
        let poll = async {
            while self.place().await.map(|place| place.0 != *history || place.1 < *offset)? {
                sleep(POLL_INTERVAL).await;
            }
            Ok(())
        };
        timeout(STEP_LIMIT, poll).await.map_err(|_| slow(&name))?
    }

    /// A server has one child process at a time.
    async fn require_free(&mut self) -> Outcome<Info> {
        let info = self.connection.info().await.map_err(from_server(&self.name))?;
        if ["rdb_bgsave_in_progress", "aof_rewrite_in_progress"].iter().any(|it| info.number(it) == Some(1)) {
            return Err(JobError::Retry(format!("{} is busy saving its data", self.name)));
        }
        Ok(info)
    }

    /// Fails if a proxy that died has left something half done between groups.
    async fn require_settled(&mut self) -> Outcome<()> {
        let numbers = Vec::from_iter((0..DATABASE_COUNT as u8).map(|it| (it, it.to_string())));
        let questions = numbers.iter().flat_map(|(database, number)| {
            let records = (*database == RECORDS_DATABASE).then_some(RECORDS_KEY);
            [
                vec![b"SELECT", number.as_bytes()],
                [b"EXISTS", JOURNAL_KEY].into_iter().chain(records).collect(),
            ]
        });
        let replies = self.connection.pipeline(&Vec::from_iter(questions)).await;
        for reply in replies.map_err(from_server(&self.name))? {
            if CallError::check(reply).map_err(from_server(&self.name))?.as_integer() > Some(0) {
                return Err(JobError::Retry(format!(
                    "a transaction across groups is half done on {}",
                    self.name
                )));
            }
        }
        Ok(())
    }
}

/// How the end of a file is known.
enum Ending {
    /// The server has not yet said.
    Unknown,
    /// By these bytes, which follow it.
    Mark(Vec<u8>),
    /// After so many more.
    Length(u64),
}

/// The connection on which a snapshot arrives. The server waits while no page is asked for.
pub(super) struct Transfer {
    name: String,
    stream: Stream,
    input: BytesMut,
    ending: Ending,
    pub sent_bytes: u64,
}

impl Transfer {
    async fn new(mut link: Link, info: &Info) -> Outcome<Self> {
        link.call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await?;
        link.call(&["REPLCONF", "rdb-only", "1"]).await?;
        // Valkey writes an older format for a replica that does not say what it reads.
        if let Some(version) = info.field("valkey_version").filter(|version| !version.starts_with('7')) {
            link.call(&["REPLCONF", "version", version]).await?;
        }
        let (stream, input) = link.connection.into_parts();
        Ok(Self { name: link.name, stream, input, ending: Ending::Unknown, sent_bytes: 0 })
    }

    async fn start(&mut self) -> Outcome<Place> {
        let mut command = Vec::new();
        encode::command(&mut command, &["PSYNC", "?", "-1"]);
        let written = self.stream.write_all(&command).await.and(self.stream.flush().await);
        written.map_err(|error| self.broken(error))?;
        let line = self.line().await?;
        let place = || {
            let (history, offset) = line.strip_prefix("+FULLRESYNC ")?.split_once(' ')?;
            Some((history.to_owned(), offset.parse().ok()?))
        };
        place().ok_or_else(|| match line.trim_start_matches('-') {
            message if message.starts_with("NOMASTERLINK") => self.broken(message),
            message => JobError::refusal(&self.name, message),
        })
    }

    pub(super) fn is_finished(&self) -> bool {
        matches!(self.ending, Ending::Length(0))
    }

    /// It is empty only after the end.
    pub(super) async fn next_page(&mut self) -> Outcome<Bytes> {
        if matches!(self.ending, Ending::Unknown) {
            let line = self.line().await?;
            self.ending = match (line.strip_prefix("$EOF:"), line.strip_prefix('$').map(str::parse)) {
                (Some(mark), _) => Ending::Mark(mark.into()),
                (_, Some(Ok(bytes))) => Ending::Length(bytes),
                _ => return Err(self.broken(line)),
            };
        }
        // A slow server does not keep the other groups' pages waiting.
        let deadline = Instant::now() + STEP_LIMIT;
        let page = loop {
            let is_due = self.input.len() >= PAGE_BYTES || Instant::now() > deadline;
            match &mut self.ending {
                Ending::Mark(mark) if self.input.ends_with(mark) => {
                    self.ending = Ending::Length((self.input.len() - mark.len()) as u64);
                }
                Ending::Mark(mark) if is_due && self.input.len() > mark.len() => {
                    break self.input.split_to(self.input.len() - mark.len());
                }
                Ending::Length(left)
                    if self.input.len() as u64 >= *left || (is_due && !self.input.is_empty()) =>
                {
                    let bytes = (self.input.len() as u64).min(*left);
                    *left -= bytes;
                    break self.input.split_to(bytes as usize);
                }
                _ => self.receive().await?,
            }
        };
        // With a thousand groups, no buffer may stay large.
        self.input = BytesMut::from(&self.input[..]);
        self.sent_bytes += page.len() as u64;
        Ok(page.freeze())
    }

    /// The next line that is not empty.
    async fn line(&mut self) -> Outcome<String> {
        loop {
            self.input.advance(self.input.len() - self.input.trim_ascii_start().len());
            match self.input.iter().position(|&byte| byte == b'\n') {
                Some(end) => {
                    return Ok(String::from_utf8_lossy(&self.input.split_to(end + 1)).trim_end().into());
                }
                None if self.input.len() > MAX_LINE_BYTES => {
                    return Err(self.broken("its answer is malformed"));
                }
                None => self.receive().await?,
            }
        }
    }

    async fn receive(&mut self) -> Outcome<()> {
        let wanted_bytes = if matches!(self.ending, Ending::Unknown) { 0 } else { PAGE_BYTES };
        self.input.reserve(wanted_bytes.saturating_sub(self.input.len()).max(MAX_LINE_BYTES));
        match timeout(SILENCE_LIMIT, self.stream.read_buf(&mut self.input)).await {
            Ok(Ok(1..)) => Ok(()),
            Ok(Ok(0)) => Err(self.broken("it closed the connection; its log may say why")),
            Ok(Err(error)) => Err(self.broken(error)),
            Err(_) => Err(self.broken("timed out")),
        }
    }

    fn broken(&self, cause: impl std::fmt::Display) -> JobError {
        JobError::Retry(format!(
            "the snapshot of {} broke off after {} bytes: {cause}",
            self.name, self.sent_bytes
        ))
    }
}
