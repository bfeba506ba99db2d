//! What the server records about its own commands: MONITOR, the slow log and latency events.

use std::collections::{BTreeMap, VecDeque};
use std::io::Write;

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId, Flags};

use crate::client::{ClientKey, Role, Socket};
use crate::config::Config;
use crate::context::Origin;
use crate::server::Server;

const SLOW_LOG_ARGUMENTS_MAX: usize = 32;
const SLOW_LOG_ARGUMENT_BYTES_MAX: usize = 128;
const LATENCY_SAMPLES_MAX: usize = 160;

pub(crate) struct SlowCommand {
    pub id: u64,
    pub at_seconds: i64,
    pub elapsed_us: u64,
    pub args: Vec<Vec<u8>>,
    pub peer: String,
    pub client_name: String,
}

/// The spikes of one kind of event.
#[derive(Default)]
pub(crate) struct LatencySeries {
    /// Unix seconds and milliseconds taken, oldest first.
    pub samples: VecDeque<(i64, u64)>,
    pub worst_ms: u64,
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    pub monitors: Vec<ClientKey>,
    /// Newest first.
    pub slow_log: VecDeque<SlowCommand>,
    pub latency: BTreeMap<&'static str, LatencySeries>,
    /// A command faster than this interests neither the slow log nor the latency monitor.
    pub notable_us: u64,
    next_slow_id: u64,
}

impl Diagnostics {
    pub fn configure(&mut self, config: &Config) {
        let slow_us = u64::try_from(config.slow_log_threshold_us).unwrap_or(u64::MAX);
        let spike_us = config.latency_threshold_ms.saturating_mul(1000);
        self.notable_us = if spike_us == 0 { slow_us } else { slow_us.min(spike_us) };
        self.slow_log.truncate(config.slow_log_length);
    }
}

/// A request's arguments with its secrets hidden.
fn redacted<'a>(command: &Command, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> {
    let id = command.id;
    let follows =
        move |at: usize, distance: usize, word: &str| at > distance && request.arg_is(at - distance, word);
    request.args().enumerate().map(move |(at, arg)| {
        let is_secret = match id {
            CommandId::Auth => at > 0,
            CommandId::AclSetuser => at > 1,
            CommandId::Hello => follows(at, 1, "auth") || follows(at, 2, "auth"),
            CommandId::Migrate => {
                follows(at, 1, "auth") || follows(at, 1, "auth2") || follows(at, 2, "auth2")
            }
            CommandId::ConfigSet => {
                ["requirepass", "masterauth", "masteruser"].iter().any(|name| follows(at, 1, name))
            }
            _ => false,
        };
        if is_secret { b"(redacted)" } else { arg }
    })
}

/// Appends `bytes` in double quotes, escaped so that redis.conf and redis-cli read them back the same.
pub(crate) fn append_quoted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(b'"');
    for &byte in bytes {
        match byte {
            b'\'' => out.push(byte),
            0x07 => out.extend(b"\\a"),
            0x08 => out.extend(b"\\b"),
            _ => out.extend(byte.escape_ascii()),
        }
    }
    out.push(b'"');
}

impl Server {
    #[cold]
    pub fn feed_monitors(
        &mut self,
        key: ClientKey,
        db: usize,
        origin: Origin,
        command: &Command,
        request: Request<'_>,
    ) {
        let client = &self.clients[key];
        if command.flags.contains(Flags::ADMIN) || client.role == Role::Loader {
            return;
        }
        let source = match (&client.socket, origin) {
            (_, Origin::Script) => "lua".to_owned(),
            (Some(Socket::Unix(_)), _) => format!("unix:{}", client.addresses.peer_host),
            _ => client.addresses.peer.clone(),
        };
        let (now_us, mut line) = (self.clock.unix_us(), Vec::new());
        let _ = write!(line, "{}.{:06} [{db} {source}]", now_us / 1_000_000, now_us % 1_000_000);
        for arg in redacted(command, request) {
            line.push(b' ');
            append_quoted(&mut line, arg);
        }
        for index in 0..self.diagnostics.monitors.len() {
            self.push_to(self.diagnostics.monitors[index], |reply| reply.simple(&line));
        }
    }

    #[cold]
    pub fn record_slow_command(
        &mut self,
        key: ClientKey,
        command: &Command,
        request: Request<'_>,
        elapsed_us: u64,
    ) {
        self.record_latency(
            if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" },
            elapsed_us,
        );
        let is_slow = u64::try_from(self.config.slow_log_threshold_us).is_ok_and(|us| elapsed_us >= us);
        if !is_slow || command.flags.contains(Flags::SKIP_SLOWLOG) {
            return;
        }
        let shorten = |arg: &[u8]| match arg.split_at_checked(SLOW_LOG_ARGUMENT_BYTES_MAX) {
            Some((kept, rest @ [_, ..])) => {
                [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
            }
            _ => arg.to_vec(),
        };
        let mut args: Vec<_> = redacted(command, request).take(SLOW_LOG_ARGUMENTS_MAX).map(shorten).collect();
        if request.len() > SLOW_LOG_ARGUMENTS_MAX {
            let omitted = request.len() - SLOW_LOG_ARGUMENTS_MAX + 1;
            args[SLOW_LOG_ARGUMENTS_MAX - 1] = format!("... ({omitted} more arguments)").into_bytes();
        }
        let (client, diagnostics) = (&self.clients[key], &mut self.diagnostics);
        diagnostics.slow_log.push_front(SlowCommand {
            id: diagnostics.next_slow_id,
            at_seconds: self.clock.unix_seconds(),
            elapsed_us,
            args,
            peer: client.addresses.peer.clone(),
            client_name: client.name.clone(),
        });
        diagnostics.next_slow_id += 1;
        diagnostics.slow_log.truncate(self.config.slow_log_length);
    }

    /// Keeps `event` if it reached `latency-monitor-threshold`. Each second keeps its worst.
    pub fn record_latency(&mut self, event: &'static str, elapsed_us: u64) {
        let (elapsed_ms, now_seconds) = (elapsed_us / 1000, self.clock.unix_seconds());
        if !(1..=elapsed_ms).contains(&self.config.latency_threshold_ms) {
            return;
        }
        let series = self.diagnostics.latency.entry(event).or_default();
        series.worst_ms = series.worst_ms.max(elapsed_ms);
        match series.samples.back_mut() {
            Some((at_seconds, worst_ms)) if *at_seconds == now_seconds => {
                *worst_ms = elapsed_ms.max(*worst_ms)
            }
            _ => series.samples.push_back((now_seconds, elapsed_ms)),
        }
        if series.samples.len() > LATENCY_SAMPLES_MAX {
            series.samples.pop_front();
        }
    }
}
