//! Sends a sequence of commands over and over, as fast as they are answered or at a fixed rate, and prints the
//! throughput and the latency as JSON. An error reply ends the run, unless it is one that sheds load.

mod pace;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use futures_util::future::try_join_all;
use slotway_link::{Address, ClientTls, Stream, TlsFiles, dial};
use slotway_protocol::{ReplyScanner, encode, reply};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;

const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
const KEY_COUNT: u32 = 10_000;
/// Each client takes turns among this many batches, which are encoded before the clock starts.
const BATCHES: usize = 64;

#[derive(Parser)]
struct Arguments {
    /// The port on 127.0.0.1
    #[arg(long)]
    port: u16,
    #[arg(long, default_value_t = 50)]
    clients: usize,
    /// How many times a client sends the sequence before it reads
    #[arg(long, default_value_t = 1)]
    depth: usize,
    /// How many batches each client sends
    #[arg(long)]
    batches: usize,
    /// Once connected, start only when a line comes on standard input
    #[arg(long)]
    await_line: bool,
    /// Stop after this many seconds, even with batches left
    #[arg(long)]
    seconds: Option<f64>,
    /// Batches a second over all clients, at random times [default: as fast as they are answered]
    #[arg(long)]
    rate: Option<f64>,
    /// Make each batch of one command, chosen from the sequence at random
    #[arg(long)]
    any_one: bool,
    /// Speak TLS, and trust this authority
    #[arg(long)]
    ca_file: Option<PathBuf>,
    /// A command that each client sends once, first
    #[arg(long)]
    setup: Vec<String>,
    /// The sequence, in which `#` is a random number. Without one, each batch is `depth` messages to wait for
    commands: Vec<String>,
}

struct Client {
    stream: Stream,
    input: Vec<u8>,
    scanner: ReplyScanner,
}

impl Client {
    async fn connect(arguments: &Arguments, tls: Option<&ClientTls>) -> Result<Self> {
        let address = Address::loopback(arguments.port);
        let stream = match tls {
            Some(tls) => tls.dial(&address, DIAL_TIMEOUT).await?,
            None => dial(&address, DIAL_TIMEOUT).await?,
        };
        let mut client = Self { stream, input: Vec::new(), scanner: ReplyScanner::default() };
        client.exchange(&encode_batch(&arguments.setup, 1), arguments.setup.len()).await?;
        Ok(client)
    }

    /// Returns whether nothing was shed.
    async fn exchange(&mut self, requests: &[u8], mut replies: usize) -> Result<bool> {
        let mut is_served = true;
        self.stream.write_all(requests).await?;
        self.stream.flush().await?;
        loop {
            let mut used = 0;
            while replies > 0
                && let Some(length) = self.scanner.scan(&self.input[used..])?
            {
                let reply = &self.input[used..used + length];
                let is_shed = reply.starts_with(b"-TRYAGAIN ");
                is_served &= !is_shed;
                ensure!(is_shed || !reply::is_error(reply), "the server answered {}", reply.escape_ascii());
                (used, replies) = (used + length, replies - 1);
            }
            self.input.drain(..used);
            if replies == 0 {
                return Ok(is_served);
            }
            self.input.reserve(16 * 1024);
            ensure!(self.stream.read_buf(&mut self.input).await? > 0, "the server closed the connection");
        }
    }

    async fn run(
        mut self,
        arguments: &Arguments,
        batches: Vec<Vec<u8>>,
        turns: &Semaphore,
        latencies: &Mutex<Vec<Duration>>,
    ) -> Result<()> {
        let replies = arguments.depth * if arguments.any_one { 1 } else { arguments.commands.len().max(1) };
        for batch in batches.iter().cycle().take(arguments.batches) {
            if arguments.rate.is_some() {
                turns.acquire().await?.forget();
            }
            let sent = Instant::now();
            if self.exchange(batch, replies).await? {
                latencies.lock().expect("no task panics").push(sent.elapsed());
            }
        }
        Ok(())
    }
}

fn encode_batch(commands: &[String], depth: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for _ in 0..depth {
        let number = format!("{:012}", fastrand::u32(..KEY_COUNT));
        for command in commands {
            encode::command(&mut bytes, &command.replace('#', &number).split(' ').collect::<Vec<_>>());
        }
    }
    bytes
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: &Arguments = Box::leak(Box::new(Arguments::parse()));
    let files = arguments.ca_file.clone().map(|ca| TlsFiles { ca: Some(ca), ..TlsFiles::default() });
    let tls = files.map(ClientTls::load).transpose()?;
    let mut clients = Vec::new();
    for _ in 0..arguments.clients {
        let any_one = || fastrand::choice(arguments.commands.chunks(1)).filter(|_| arguments.any_one);
        let batch = |_| encode_batch(any_one().unwrap_or(&arguments.commands), arguments.depth);
        let batches = (0..BATCHES).map(batch).collect();
        clients.push((Client::connect(arguments, tls.as_ref()).await?, batches));
    }
    println!("connected");
    if arguments.await_line {
        std::io::stdin().read_line(&mut String::new())?;
    }

    static LATENCIES: Mutex<Vec<Duration>> = Mutex::new(Vec::new());
    static TURNS: Semaphore = Semaphore::const_new(0);
    if let Some(rate) = arguments.rate {
        tokio::spawn(pace::Pace::new(rate)?.hand_out(&TURNS));
    }
    let started = Instant::now();
    let tasks = clients
        .into_iter()
        .map(|(client, batches)| tokio::spawn(client.run(arguments, batches, &TURNS, &LATENCIES)));
    let all = try_join_all(tasks.map(async |task| task.await?));
    let limit = arguments.seconds.map_or(Duration::MAX, Duration::from_secs_f64);
    tokio::time::timeout(limit, all).await.ok().transpose()?;
    let mut latencies = std::mem::take(&mut *LATENCIES.lock().expect("no task panics"));
    let per_second = (latencies.len() * arguments.depth) as f64 / started.elapsed().as_secs_f64();

    latencies.sort_unstable();
    let last = latencies.len().checked_sub(1).context("nothing was sent")?;
    let [p50, p99, max] = [50, 99, 100].map(|percent| latencies[last * percent / 100].as_secs_f64() * 1e6);
    println!(r#"{{"per_second": {per_second}, "p50_us": {p50}, "p99_us": {p99}, "max_us": {max}}}"#);
    Ok(())
}
