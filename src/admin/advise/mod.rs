//! `advise`: how a Redis's traffic would fare on Slotway.
//!
//! `log` reads MONITOR's lines, from a file or from a `server`. `traffic` tallies them in bounded `counts`, and `report`
//! says what follows. Of a command's arguments only the names of keys are kept.

mod counts;
mod log;
mod report;
mod server;
mod traffic;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use slotway_link::{Address, TlsFiles, origin};

use super::progress::Meter;
use super::reshard::complete_url;
use crate::output::{self, say};
use log::LogReader;
use report::Report;
use server::Sample;
use traffic::Traffic;

const READ_BYTES: usize = 256 * 1024;

#[derive(clap::Args)]
pub struct Arguments {
    /// A running Redis, as redis[s]://[user@]host[:port]; or the saved output of MONITOR, with - for standard input
    #[arg(value_name = "URL|FILE")]
    source: String,
    /// How many groups the cluster would have
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1024))]
    groups: u16,
    /// Watch a running Redis for this long. MONITOR slows it meanwhile
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Stop watching after so many commands
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    max_commands: u64,
    /// Measure so many of its keys, in each database
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    sample: usize,
    /// Holds its password, unless that is in SLOTWAY_ADVISE_PASSWORD
    #[arg(long, value_name = "FILE", env = "SLOTWAY_ADVISE_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// The authorities that vouch for a rediss server [default: the system's]
    #[arg(long, value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    /// The certificate to show to it
    #[arg(long, value_name = "FILE", requires = "tls_key_file")]
    tls_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert_file")]
    tls_key_file: Option<PathBuf>,
    /// Say what would be read, and read nothing
    #[arg(long)]
    dry_run: bool,
    /// Accepted, though this never asks
    #[arg(long, short, hide = true)]
    yes: bool,
    /// Print JSON, and send all other text to standard error
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let source = &arguments.source;
    let is_url = source.contains("://")
        || (!Path::new(source).exists() && (source.contains('@') || source.parse::<Address>().is_ok()));
    let mut traffic = Traffic::new(arguments.groups.into());
    let mut sample = Sample::default();
    if is_url {
        let url =
            complete_url(source.clone(), arguments.password_file.as_deref(), "SLOTWAY_ADVISE_PASSWORD")?;
        let origin = origin::parse(&url).map_err(|cause| anyhow!(cause))?;
        let (address, duration) = (&origin.address, humantime::format_duration(arguments.duration));
        say(format_args!(
            "Watches {address} with MONITOR for {duration}, then measures up to {} keys of each database. \
             It changes nothing.",
            arguments.sample
        ));
        if arguments.dry_run {
            return Ok(());
        }
        sample = server::observe(&origin, &arguments, &mut traffic).await.with_context(|| address.clone())?;
    } else if arguments.dry_run {
        say(format_args!("Reads {source} as the output of MONITOR."));
        return Ok(());
    } else {
        sample.unseen = read_file(source, &mut traffic).with_context(|| format!("cannot read {source}"))?;
        sample
            .unseen
            .push("The sizes of keys, and the server's modules and settings: give a URL for those.".into());
    }
    let report = Report::new(traffic, sample);
    if !arguments.json {
        report.show();
    }
    output::answer(&report)
}

impl Arguments {
    fn tls_files(&self) -> TlsFiles {
        TlsFiles::new(&self.tls_ca_file, &self.tls_cert_file, &self.tls_key_file)
    }
}

/// Returns what it could not read.
fn read_file(path: &str, traffic: &mut Traffic) -> anyhow::Result<Vec<String>> {
    let (mut input, bytes): (Box<dyn Read>, _) = if path == "-" {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path)?;
        let bytes = file.metadata()?.len();
        (Box::new(file), Some(bytes).filter(|&bytes| bytes > 0))
    };
    let (mut reader, mut buffer, meter) =
        (LogReader::default(), vec![0; READ_BYTES], Meter::new("read", bytes));
    while let bytes @ 1.. = input.read(&mut buffer)? {
        reader.read(&buffer[..bytes], &mut |line| traffic.add(&line));
        meter.add(bytes);
    }
    let damage = reader.finish(&mut |line| traffic.add(&line));
    ensure!(
        traffic.commands > 0,
        "it has no line of MONITOR's, such as: 1700000000.000000 [0 10.0.0.1:5000] \"GET\" \"k\""
    );
    Ok(Vec::from_iter(damage))
}
