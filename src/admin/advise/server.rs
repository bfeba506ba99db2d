//! Observing a running Redis, with commands that only read.

use std::time::Duration;

use anyhow::bail;
use slotway_link::origin::{self, Origin};
use slotway_link::{CallError, Connection, Info};
use slotway_protocol::Value;
use slotway_protocol::command::{self, CommandId, Route};
use slotway_protocol::slot::key_slot;
use slotway_topology::{Blob, DATABASE_COUNT};
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, timeout_at};

use super::counts::Counts;
use super::log::LogReader;
use super::traffic::{NOT_AVAILABLE, Traffic, display_name};
use super::{Arguments, READ_BYTES};
use crate::admin::progress::Meter;

const TIMEOUT: Duration = Duration::from_secs(10);
/// For measuring keys, in all databases.
const SAMPLING_LIMIT: Duration = Duration::from_secs(10);

/// What a server has said of itself.
#[derive(Default)]
pub(super) struct Sample {
    /// The memory of each key that was measured.
    pub keys: Counts<(u32, Blob)>,
    /// What each group would hold, worked out from those.
    pub group_bytes: Vec<f64>,
    /// Sentences about what would have to change.
    pub obstacles: Vec<String>,
    /// Sentences about what is not known.
    pub unseen: Vec<String>,
}

pub(super) async fn observe(
    origin: &Origin,
    arguments: &Arguments,
    traffic: &mut Traffic,
) -> anyhow::Result<Sample> {
    let connect =
        || origin::connect(origin, (arguments.tls_files(), "--tls-ca-file and --tls-cert-file"), TIMEOUT);
    let (mut sample, mut connection) = (Sample::default(), connect().await?);
    match connection.call(&["MONITOR"]).await {
        Ok(_) => sample.unseen.extend(watch(connection, arguments, traffic).await),
        Err(error) if error.has_code("NOAUTH") => bail!("it wants a password: see --password-file"),
        Err(CallError::Reply(cause)) => {
            sample.unseen.push(format!("The traffic, since MONITOR is refused: {cause}"))
        }
        Err(error) => return Err(error.into()),
    }
    // Only now, or these commands would be part of the traffic.
    let mut connection = connect().await?;
    let Some(info) = sample.ask(&mut connection, &["INFO", "all"], "The server's state").await? else {
        return Ok(sample);
    };
    let info = Info::new(info.as_bytes().unwrap_or_default());
    sample.read_info(&info, traffic);
    if info.version() >= Some((4, 0))
        && let Some(modules) = sample.ask(&mut connection, &["MODULE", "LIST"], "The modules").await?
    {
        let names = modules.as_array().unwrap_or_default().iter().filter_map(|it| it.field("name")?.as_str());
        sample
            .obstacles
            .extend(names.map(|name| format!("If the module {name} is used, every group needs it.")));
    }
    let deadline = Instant::now() + SAMPLING_LIMIT;
    sample.group_bytes = vec![0.0; traffic.groups.len()];
    for (database, keys) in info.databases() {
        if !sample.measure(&mut connection, (database, keys), (arguments.sample, deadline), traffic).await? {
            sample.group_bytes.clear();
            break;
        }
    }
    Ok(sample)
}

/// Returns what it has missed.
async fn watch(connection: Connection, arguments: &Arguments, traffic: &mut Traffic) -> Option<String> {
    let ((mut stream, early), mut reader) = (connection.into_parts(), LogReader::default());
    let (deadline, meter) =
        (Instant::now() + arguments.duration.min(Duration::from_secs(86_400)), Meter::new("watch", None));
    let (mut buffer, mut bytes) = (early.to_vec(), early.len());
    buffer.resize(bytes.max(READ_BYTES), 0);
    loop {
        reader.read(&buffer[..bytes], &mut |line| {
            if traffic.commands < arguments.max_commands {
                traffic.add(&line);
            }
        });
        meter.add(bytes);
        if traffic.commands >= arguments.max_commands || Instant::now() >= deadline {
            return None;
        }
        bytes = match timeout_at(deadline, stream.read(&mut buffer)).await {
            Ok(Ok(bytes @ 1..)) => bytes,
            Ok(_) => {
                return Some("The rest of the time, since the server closed MONITOR's connection.".into());
            }
            Err(_) => return None,
        };
    }
}

impl Sample {
    /// `None` if the server refuses, in which case `subject` is noted as unseen.
    async fn ask(
        &mut self,
        connection: &mut Connection,
        args: &[&str],
        subject: &str,
    ) -> anyhow::Result<Option<Value>> {
        match connection.call(args).await {
            Err(CallError::Reply(cause)) => {
                self.unseen.push(format!("{subject}, since {} is refused: {cause}", args[0]));
                Ok(None)
            }
            answer => Ok(Some(answer?)),
        }
    }

    fn read_info(&mut self, info: &Info, traffic: &Traffic) {
        for (database, keys) in info.databases().filter(|(number, _)| *number as usize >= DATABASE_COUNT) {
            self.obstacles
                .push(format!("Database {database} has {keys} keys, and the cluster has only 0 to 15."));
        }
        // MONITOR leaves out administrative commands, and these counts go back to the server's start.
        for (name, figures) in
            info.fields().filter_map(|(name, it)| Some((name.strip_prefix("cmdstat_")?, it)))
        {
            let (container, subcommand) = name.split_once('|').unwrap_or((name, ""));
            let Some(command) = command::lookup(container.as_bytes()) else { continue };
            let command = command.subcommand(subcommand.as_bytes()).unwrap_or(command);
            let calls = figures.split(',').find_map(|figure| figure.strip_prefix("calls=")).unwrap_or("0");
            let is_replication =
                matches!(command.id, CommandId::Psync | CommandId::Sync | CommandId::Replconf);
            let name = display_name(command);
            if calls == "0" || is_replication || traffic.refused.get(&(name.clone(), NOT_AVAILABLE)) > 0 {
                continue;
            }
            if command.route == Route::Refused {
                self.obstacles
                    .push(format!("{name} would be refused. Its calls since the server started: {calls}."));
            } else if command.id == CommandId::ConfigSet {
                self.unseen
                    .push("Which settings CONFIG SET has changed. Only those about data can be set.".into());
            }
        }
        if info.field("cluster_enabled") == Some("1") {
            self.unseen.push("The other servers of this Redis Cluster: run this for each primary.".into());
        } else if info.followed_primary().is_some() {
            self.unseen
                .push("The primary's reads, scripts and transactions, since this is a replica.".into());
        }
    }

    /// Measures up to `limit` of a database's `total` keys, and returns whether the server allows that.
    async fn measure(
        &mut self,
        connection: &mut Connection,
        (database, total): (u32, u64),
        (limit, deadline): (usize, Instant),
        traffic: &Traffic,
    ) -> anyhow::Result<bool> {
        const SUBJECT: &str = "The sizes of keys";
        if database > 0 && self.ask(connection, &["SELECT", &database.to_string()], SUBJECT).await?.is_none()
        {
            return Ok(false);
        }
        let (mut cursor, mut seen, mut group_bytes) = ("0".to_owned(), 0, vec![0; self.group_bytes.len()]);
        let is_complete = loop {
            if seen >= limit || Instant::now() >= deadline {
                break false;
            }
            let count = (limit - seen).min(500).to_string();
            let Some(page) = self.ask(connection, &["SCAN", &cursor, "COUNT", &count], SUBJECT).await? else {
                return Ok(false);
            };
            let Some([next, names]) = page.as_array() else { bail!("its reply to SCAN is malformed") };
            let names =
                Vec::from_iter(names.as_array().unwrap_or_default().iter().filter_map(Value::as_bytes));
            let questions = Vec::from_iter(names.iter().map(|name| [&b"MEMORY"[..], b"USAGE", name]));
            for (name, answer) in names.iter().zip(connection.pipeline(&questions).await?) {
                // Its text would quote the key.
                if answer.as_error().is_some() {
                    self.unseen.push(format!("{SUBJECT}, since MEMORY USAGE is refused or unknown."));
                    return Ok(false);
                }
                let bytes = answer.as_integer().map_or(0, i64::unsigned_abs);
                group_bytes[traffic.group_of(key_slot(name))] += bytes;
                self.keys.add((database, Blob::from(*name)), bytes);
            }
            (cursor, seen) = (next.as_str().unwrap_or("0").to_owned(), seen + names.len());
            if cursor == "0" {
                break true;
            }
        };
        let scale = if is_complete { 1.0 } else { total as f64 / seen.max(1) as f64 };
        self.group_bytes.iter_mut().zip(group_bytes).for_each(|(sum, bytes)| *sum += bytes as f64 * scale);
        if !is_complete {
            self.unseen
                .push(format!("Big keys outside the sample: {seen} of the {total} in database {database}."));
        }
        Ok(true)
    }
}
