//! `slowlog`, `hotkeys` and `bigkeys`.

use std::cmp::Reverse;

use anyhow::ensure;
use indicatif::{BinaryBytes, HumanCount, ProgressBar, ProgressStyle};
use slotway_link::http;
use slotway_topology::Blob;
use slotway_topology::api::{self, BigKey, BigKeys, HotKeys, PlacedHotKey, SlowLogMatches, TracedCommand};

use super::Target;
use crate::output::{self, complain, list, say, table};

#[derive(clap::Args)]
struct Listing {
    /// How many to show
    #[arg(long, short = 'n', value_name = "N", default_value_t = 20)]
    limit: usize,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct SlowLogArguments {
    /// Show the slowest commands instead of the latest
    #[arg(long)]
    slowest: bool,
    #[command(flatten)]
    listing: Listing,
}

#[derive(clap::Args)]
pub struct HotKeysArguments {
    #[command(flatten)]
    listing: Listing,
}

#[derive(clap::Args)]
pub struct BigKeysArguments {
    /// Stop after about this many keys of each group
    #[arg(long, value_name = "N", default_value_t = api::DEFAULT_SAMPLE_KEYS)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    sample: u64,
    #[command(flatten)]
    listing: Listing,
}

pub async fn slow_log(SlowLogArguments { slowest, listing }: SlowLogArguments) -> anyhow::Result<()> {
    let client = listing.target.quick()?;
    let mut log: SlowLogMatches =
        match client.get(&format!("{}?slowest={slowest}", api::SLOW_LOG_ROUTE)).await {
            // A dashboard of release 0.1.0 cannot sort.
            Err(http::Error::Api { code, .. }) if code == api::code::INVALID => {
                client.get(api::SLOW_LOG_ROUTE).await?
            }
            answer => answer?,
        };
    if slowest {
        log.commands.sort_by_key(|it| Reverse(it.command.duration_us));
    }
    let is_empty = log.commands.is_empty();
    log.commands.truncate(listing.limit);
    if listing.target.json {
        output::answer(&log)?;
    } else if is_empty {
        say("No command was slow. CONFIG SET slowlog-log-slower-than sets the threshold, in microseconds.");
    } else {
        table(["TIME", "TOOK", "GROUP", "SERVER", "COMMAND"], log.commands.iter().map(slow_row));
    }
    require_whole(&log.problems)
}

fn slow_row(TracedCommand { command, proxy, .. }: &TracedCommand) -> [String; 5] {
    let mut words: Vec<_> = command.arguments.iter().map(word).collect();
    words.extend(command.internal.then(|| "(from the dashboard)".into()));
    words.extend(proxy.as_ref().map(|_| format!("(from {})", command.client_address)));
    [
        output::time(command.time_unix_ms),
        format!("{:.1} ms", command.duration_us as f64 / 1000.0),
        list(Some(&command.group).filter(|group| !group.is_empty())),
        command.server.clone(),
        words.join(" "),
    ]
}

pub async fn hot_keys(HotKeysArguments { listing }: HotKeysArguments) -> anyhow::Result<()> {
    let mut hot: HotKeys = listing.target.quick()?.get(api::HOT_KEYS_ROUTE).await?;
    let is_empty = hot.keys.is_empty();
    hot.keys.truncate(listing.limit);
    if listing.target.json {
        return output::answer(&hot);
    }
    let total = HumanCount(hot.requests_per_second as u64);
    if is_empty {
        say(format_args!("No key stands out among {total} requests a second."));
        return Ok(());
    }
    let row = |PlacedHotKey { database, key, requests_per_second, slot, group }: &PlacedHotKey| {
        [
            HumanCount(*requests_per_second).to_string(),
            list(group),
            list(slot),
            database.to_string(),
            word(key),
        ]
    };
    table(["REQUESTS/S", "GROUP", "SLOT", "DB", "KEY"], hot.keys.iter().map(row));
    say(format_args!("\nEstimated from a sample of {total} requests a second."));
    Ok(())
}

pub async fn big_keys(BigKeysArguments { sample, listing }: BigKeysArguments) -> anyhow::Result<()> {
    let client = listing.target.patient()?;
    let path = |restart| format!("{}?restart={restart}&sample={sample}", api::BIG_KEYS_ROUTE);
    let style = ProgressStyle::with_template("[{bar:20}] {human_pos} of {human_len} keys")?;
    let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
    let mut scan: BigKeys = client.get(&path(true)).await?;
    while !scan.complete {
        bar.set_length(scan.keys_total);
        bar.set_position(scan.keys_scanned);
        scan = client.get(&path(false)).await?;
    }
    bar.finish_and_clear();
    scan.keys.truncate(listing.limit);
    if listing.target.json {
        output::answer(&scan)?;
    } else {
        let row = |BigKey { database, key, group, kind, bytes, length }: &BigKey| {
            let (bytes, length) = (BinaryBytes(*bytes).to_string(), list(length.map(HumanCount)));
            [bytes, kind.escape_debug().to_string(), length, group.clone(), database.to_string(), word(key)]
        };
        table(["MEMORY", "TYPE", "LENGTH", "GROUP", "DB", "KEY"], scan.keys.iter().map(row));
        say(format_args!(
            "\nScanned {} of {} keys.",
            HumanCount(scan.keys_scanned),
            HumanCount(scan.keys_total)
        ));
    }
    require_whole(&scan.problems)
}

/// Bare if that is unambiguous, and otherwise quoted and escaped.
fn word(bytes: &Blob) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if !bytes.0.is_empty() && bytes.0.iter().all(is_plain) {
        return String::from_utf8_lossy(&bytes.0).into_owned();
    }
    bytes.to_string()
}

fn require_whole(problems: &[String]) -> anyhow::Result<()> {
    problems.iter().for_each(|problem| complain(problem.escape_debug()));
    ensure!(problems.is_empty(), "the list is incomplete");
    Ok(())
}
