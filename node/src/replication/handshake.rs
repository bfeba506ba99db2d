//! Connects to a primary and fetches its snapshot, on a thread of its own.
//!
//! The snapshot is parsed as it arrives as well as written to a file. One that is cut short, damaged or too new
//! is so found out while the replica still has its data.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use mio::Waker;
use slotway_link::ClientTls;
use slotway_protocol::encode;

use super::{ID_DIGITS, parse_id};
use crate::config::{Config, HostAndPort};
use crate::persistence::files::Temporary;
use crate::tls::Outbound;
use crate::{background, log, rdb};

const LINE_BYTES_MAX: u64 = 4096;
const CONNECT_TIMEOUT_MAX: Duration = Duration::from_secs(5);
const READ_BUFFER_BYTES: usize = 128 * 1024;

/// What to ask a primary for.
pub(super) struct Plan {
    pub primary: HostAndPort,
    pub config: Config,
    pub tls: Option<ClientTls>,
    /// The history and offset that we hold.
    pub position: Option<(String, u64)>,
    /// Ask it to become the primary first.
    pub is_failover: bool,
    pub snapshot: Temporary,
}

pub(super) enum Start {
    /// The stream resumes, perhaps under a new id.
    Resumed {
        id: Option<String>,
    },
    Snapshot {
        id: String,
        offset: u64,
        file: Temporary,
    },
}

/// A connection on which the stream comes next.
pub(super) struct Established {
    pub start: Start,
    pub socket: Outbound,
    /// The part of the stream that was read with the handshake.
    pub received: Vec<u8>,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub is_connected: AtomicBool,
    pub is_receiving: AtomicBool,
    /// Zero if the primary did not say.
    pub total_bytes: AtomicU64,
    pub received_bytes: AtomicU64,
    is_cancelled: AtomicBool,
    socket: Mutex<Option<TcpStream>>,
}

/// A handshake in progress. Dropping it cancels it.
pub(super) struct Attempt {
    pub progress: Arc<Progress>,
    outcome: mpsc::Receiver<io::Result<Established>>,
}

impl Attempt {
    pub fn start(plan: Plan, waker: Arc<Waker>) -> io::Result<Self> {
        let (progress, (sender, outcome)) = (Arc::new(Progress::default()), mpsc::channel());
        let shared = progress.clone();
        background::spawn("node-handshake", move || {
            let established = establish(plan, &shared);
            // From here on the socket is the event loop's, and dropping the attempt must not close it.
            shared.socket.lock().unwrap_or_else(PoisonError::into_inner).take();
            let _ = sender.send(established);
            let _ = waker.wake();
        })?;
        Ok(Self { progress, outcome })
    }

    pub fn outcome(&self) -> Option<io::Result<Established>> {
        self.outcome.try_recv().ok()
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let socket = self.progress.socket.lock().unwrap_or_else(PoisonError::into_inner);
        self.progress.is_cancelled.store(true, Relaxed);
        socket.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }
}

fn establish(plan: Plan, progress: &Progress) -> io::Result<Established> {
    let mut input = BufReader::new(connect(&plan, progress)?);
    introduce(&mut input, &plan.config)?;
    let (id, first_byte) = plan.position.as_ref().map_or(("?", -1), |(id, offset)| (id, *offset as i64 + 1));
    let request = ["PSYNC", id, &first_byte.to_string(), "FAILOVER"];
    let answer = call(&mut input, &request[..3 + usize::from(plan.is_failover)])?;
    let (start, mut received) = match answer.split(' ').collect::<Vec<_>>()[..] {
        ["+CONTINUE", ref rest @ ..] if plan.position.is_some() => {
            (Start::Resumed { id: rest.first().and_then(|id| parse_id(id.as_bytes())) }, Vec::new())
        }
        ["+FULLRESYNC", id, offset]
            if let (Some(id), Ok(offset @ 0..)) = (parse_id(id.as_bytes()), offset.parse::<i64>()) =>
        {
            progress.is_receiving.store(true, Relaxed);
            let surplus = download(&mut input, &plan, progress)?;
            (Start::Snapshot { id, offset: offset as u64, file: plan.snapshot }, surplus)
        }
        _ => return Err(refusal("PSYNC", &answer)),
    };
    received.extend(input.buffer());
    Ok(Established { start, socket: input.into_inner(), received })
}

/// Looks the name up afresh, and tries each of its addresses.
pub(crate) fn dial(address: &HostAndPort, timeout: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for candidate in (address.host.as_str(), address.port).to_socket_addrs()? {
        outcome =
            outcome.or_else(|_| TcpStream::connect_timeout(&candidate, timeout.min(CONNECT_TIMEOUT_MAX)));
    }
    let socket = outcome?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket)
}

fn connect(plan: &Plan, progress: &Progress) -> io::Result<Outbound> {
    let socket = dial(&plan.primary, Duration::from_secs(plan.config.replication_timeout_seconds))?;
    let mut shared = progress.socket.lock().unwrap_or_else(PoisonError::into_inner);
    if progress.is_cancelled.load(Relaxed) {
        return Err(io::ErrorKind::Interrupted.into());
    }
    *shared = Some(socket.try_clone()?);
    progress.is_connected.store(true, Relaxed);
    Outbound::new(socket, &plan.primary.host, plan.tls.as_ref())
}

fn introduce(input: &mut BufReader<Outbound>, config: &Config) -> io::Result<()> {
    let pong = call(input, &["PING"])?;
    if !["+", "-NOAUTH", "-NOPERM"].iter().any(|start| pong.starts_with(start)) {
        return Err(refusal("PING", &pong));
    }
    if !config.primary_password.is_empty() {
        let words = [b"AUTH", &config.primary_user[..], &config.primary_password[..]];
        let answer = call(input, &Vec::from_iter(words.into_iter().filter(|word| !word.is_empty())))?;
        if !answer.starts_with('+') {
            return Err(refusal("AUTH", &answer));
        }
    }
    // A primary that refuses these can still replicate.
    let tls_port = if config.tls.replicates { config.tls.port } else { 0 };
    let port = [config.announced_port, tls_port].into_iter().find(|port| *port != 0).unwrap_or(config.port);
    call(input, &["REPLCONF", "listening-port", &port.to_string()])?;
    if !config.announced_host.is_empty() {
        call(input, &["REPLCONF", "ip-address", &config.announced_host])?;
    }
    call(input, &["REPLCONF", "capa", "eof", "capa", "psync2"]).map(drop)
}

fn refusal(command: &str, answer: &str) -> io::Error {
    io::Error::other(format!("it answered {command} with: {}", log::printable(answer)))
}

fn call<A: AsRef<[u8]>>(input: &mut BufReader<Outbound>, args: &[A]) -> io::Result<String> {
    let mut request = Vec::new();
    encode::command(&mut request, args);
    input.get_mut().write_all(&request)?;
    read_line(input)
}

/// The next line that is not empty: a primary sends empty ones to show that it is still working.
pub(crate) fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    loop {
        let mut line = Vec::new();
        input.take(LINE_BYTES_MAX).read_until(b'\n', &mut line).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
            _ => error,
        })?;
        if !line.ends_with(b"\n") {
            return Err(io::Error::other("it closed the connection, or does not speak RESP"));
        }
        if !line.trim_ascii().is_empty() {
            return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
        }
    }
}

/// Copies what is read to a file.
struct Recorder<'a, R, W> {
    input: R,
    copy: W,
    progress: &'a Progress,
}

impl<R: Read, W: Write> Read for Recorder<'_, R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        self.copy.write_all(&buffer[..length])?;
        self.progress.received_bytes.fetch_add(length as u64, Relaxed);
        Ok(length)
    }
}

/// Receives the snapshot into its file, and returns whatever was read past its end.
fn download(input: &mut BufReader<Outbound>, plan: &Plan, progress: &Progress) -> io::Result<Vec<u8>> {
    let header = read_line(input)?;
    let mark = header.strip_prefix("$EOF:").filter(|mark| mark.len() == ID_DIGITS);
    let announced_bytes = header.strip_prefix('$').and_then(|length| length.parse::<u64>().ok());
    if mark.is_none() && announced_bytes.is_none() {
        return Err(refusal("PSYNC", &header));
    }
    progress.total_bytes.store(announced_bytes.unwrap_or(0), Relaxed);
    plan.snapshot.write(|output| {
        let mut recorded =
            BufReader::with_capacity(READ_BUFFER_BYTES, Recorder { input, copy: &mut *output, progress });
        let length = verify(&mut recorded, &plan.config)
            .map_err(|reason| io::Error::other(format!("its snapshot cannot be used: {reason}")))?;
        let mut ending = vec![0; mark.map_or(0, str::len)];
        recorded.read_exact(&mut ending)?;
        if ending != mark.unwrap_or_default().as_bytes()
            || announced_bytes.is_some_and(|announced| announced != length)
        {
            return Err(io::Error::other("its snapshot does not end where it said"));
        }
        let surplus = recorded.buffer().to_vec();
        output.file.set_len(length)?;
        Ok(surplus)
    })
}

/// Reads a whole snapshot without keeping it, and returns its length.
fn verify(input: impl BufRead, config: &Config) -> Result<u64, String> {
    let mut reader = rdb::Reader::new(input, config.encoding).map_err(|error| error.to_string())?;
    reader.hides_keys = config.hides_user_data;
    while let Some(record) = reader.next_record().map_err(|error| error.to_string())? {
        if let rdb::Record::Key { database, .. } = record
            && database >= config.database_count as u64
        {
            return Err(format!(
                "it has keys in database {database}, but `databases` is {}",
                config.database_count
            ));
        }
    }
    Ok(reader.offset())
}
