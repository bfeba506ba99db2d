//! MONITOR, SLOWLOG, LATENCY, and MEMORY apart from USAGE.

use std::fmt::Write;

use super::info::MemoryReport;
use super::prelude::*;
use super::{infallible, ok};
use crate::client::Role;

const SLOWLOG_HELP: &str = "\
GET [<count>]
    Shows the latest slow commands: 10 of them, or all for -1.
LEN | RESET
    Counts or clears them.";
const LATENCY_HELP: &str = "\
LATEST | DOCTOR
    Shows the last and the worst spike of each event, as data or as text.
HISTORY <event> | GRAPH <event>
    Shows an event's spikes, as data or as bars.
RESET [<event> ...]
    Forgets spikes.
HISTOGRAM [<command> ...]
    Counts calls by how long they took.";
const MEMORY_HELP: &str = "\
USAGE <key> [SAMPLES <count>]
    Estimates the bytes that a key takes, from 5 of its elements or from all for 0.
STATS | DOCTOR | MALLOC-STATS
    Shows where memory goes, as data or as text.
PURGE
    Gives free memory back to the system.";
const GRAPH_COLUMNS: u64 = 60;

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Monitor => monitor,
        CommandId::SlowlogHelp => infallible!(|_, _, reply| reply.help("SLOWLOG", SLOWLOG_HELP)),
        CommandId::SlowlogGet => slow_log,
        CommandId::SlowlogLen => {
            infallible!(|context, _, reply| reply.integer(context.server.diagnostics.slow_log.len()))
        }
        CommandId::SlowlogReset => |context, _, reply| {
            context.server.diagnostics.slow_log.clear();
            ok(reply)
        },
        CommandId::LatencyHelp => infallible!(|_, _, reply| reply.help("LATENCY", LATENCY_HELP)),
        CommandId::LatencyLatest => latest_latency,
        CommandId::LatencyHistory => latency_history,
        CommandId::LatencyGraph => latency_graph,
        CommandId::LatencyDoctor => latency_report,
        CommandId::LatencyReset => reset_latency,
        CommandId::LatencyHistogram => latency_histogram,
        CommandId::MemoryHelp => infallible!(|_, _, reply| reply.help("MEMORY", MEMORY_HELP)),
        CommandId::MemoryStats => memory_stats,
        CommandId::MemoryDoctor | CommandId::MemoryMallocStats => memory_report,
        CommandId::MemoryPurge => |context, _, reply| {
            context.server.background.release_memory();
            ok(reply)
        },
        _ => return None,
    })
}

fn monitor(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    if !context.can_block() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let client = context.client();
    if client.role == Role::Normal && !std::mem::replace(&mut client.monitors, true) {
        context.server.diagnostics.monitors.push(context.client_key);
        reply.ok();
    }
    Ok(())
}

fn slow_log(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if request.len() > 3 {
        return Err(Error::subcommand_syntax("SLOWLOG", request.arg(1)));
    }
    let parse_count =
        |count| parse::ranged_or(count, -1..=i64::MAX, "ERR count should be greater than or equal to -1");
    let count = usize::try_from(request.get(2).map_or(Ok(10), parse_count)?).unwrap_or(usize::MAX);
    let entries = context.server.diagnostics.slow_log.iter().take(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.at_seconds);
        reply.integer(entry.elapsed_us);
        reply.bulks(&entry.args);
        reply.bulk(&entry.peer);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn latest_latency(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    reply.array(context.server.diagnostics.latency.len());
    for (event, series) in &context.server.diagnostics.latency {
        let &(at_seconds, elapsed_ms) = series.samples.back().expect("a series starts with a sample");
        reply.array(4);
        reply.bulk(event);
        reply.integer(at_seconds);
        reply.integer(elapsed_ms);
        reply.integer(series.worst_ms);
    }
    Ok(())
}

fn spikes(context: &Context, event: &[u8]) -> Vec<(i64, u64)> {
    let series = context.server.diagnostics.latency.get(&*String::from_utf8_lossy(event));
    series.into_iter().flat_map(|series| series.samples.iter().copied()).collect()
}

fn latency_history(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let spikes = spikes(context, request.arg(2));
    reply.array(spikes.len());
    for (at_seconds, elapsed_ms) in spikes {
        reply.array(2);
        reply.integer(at_seconds);
        reply.integer(elapsed_ms);
    }
    Ok(())
}

fn latency_graph(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let spikes = spikes(context, request.arg(2));
    let worst_ms = spikes.iter().map(|&(_, elapsed_ms)| elapsed_ms).max();
    let worst_ms = worst_ms
        .ok_or_else(|| Error::quoting("ERR No samples available for event '", request.arg(2), "'"))?;
    let row = |(at_seconds, elapsed_ms): (i64, u64)| {
        let bar = "#".repeat((elapsed_ms * GRAPH_COLUMNS).div_ceil(worst_ms) as usize);
        format!("{:>6} s ago {elapsed_ms:>6} ms {bar}\n", context.now_ms() / 1000 - at_seconds)
    };
    reply.verbatim(String::from_iter(spikes.into_iter().map(row)));
    Ok(())
}

fn latency_report(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let mut text = match context.server.config.latency_threshold_ms {
        0 => "Latency monitoring is off; set latency-monitor-threshold to turn it on.\n".to_owned(),
        threshold_ms => format!(
            "Events that took {threshold_ms} ms or more: {}.\n",
            context.server.diagnostics.latency.len()
        ),
    };
    for (event, series) in &context.server.diagnostics.latency {
        let _ = writeln!(text, "{event}: {} spikes, the worst {} ms.", series.samples.len(), series.worst_ms);
    }
    reply.verbatim(text);
    Ok(())
}

fn reset_latency(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let events = &mut context.server.diagnostics.latency;
    let before = events.len();
    events.retain(|event, _| request.len() > 2 && request.args().skip(2).all(|name| !parse::is(name, event)));
    reply.integer(before - events.len());
    Ok(())
}

fn latency_histogram(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let is_asked = |name: &str| {
        let container = name.split('|').next().unwrap_or(name);
        request.len() == 2
            || request.args().skip(2).any(|asked| parse::is(asked, name) || parse::is(asked, container))
    };
    let with_stats =
        super::known().map(|command| (command.name, &context.server.stats.commands[command.id as usize]));
    let called = Vec::from_iter(with_stats.filter(|(name, stats)| stats.calls > 0 && is_asked(name)));
    reply.map(called.len());
    for (name, stats) in called {
        reply.named(name).map(2);
        reply.named("calls").integer(stats.calls);
        let (buckets, mut total) = (stats.histogram.iter().enumerate().filter(|(_, count)| **count > 0), 0);
        reply.named("histogram_usec").map(buckets.clone().count());
        for (power, count) in buckets {
            total += count;
            reply.integer(1_u64 << power);
            reply.integer(total);
        }
    }
    Ok(())
}

fn memory_stats(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let report = MemoryReport::of(context.server);
    let (counts, ratios) = (report.counts(), report.ratios());
    reply.map(counts.len() + ratios.len());
    counts.into_iter().for_each(|(name, count)| reply.named(name).integer(count));
    ratios.into_iter().for_each(|(name, ratio)| reply.named(name).double(ratio));
    Ok(())
}

fn memory_report(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let lines = MemoryReport::of(context.server).counts().map(|(name, count)| format!("{name}: {count}\n"));
    reply.verbatim(lines.concat());
    Ok(())
}
