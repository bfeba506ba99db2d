//! Counters and registers.

use std::collections::HashMap;

use super::{Frontier, Kind, Verdict};
use crate::history::{Action, History, Operation, Outcome};

/// Notes that `read` missed the write `missed`.
fn note_missed(history: &History, read: &Operation, missed: &Operation, verdict: &mut Verdict) {
    if read.time.start >= history.healed_at {
        verdict.note(Kind::Lost, missed, ("at the end", read));
    } else if history.upheavals_of(read).any(|upheaval| !upheaval.is_planned) {
        verdict.excused_reads += 1;
    } else {
        verdict.note(Kind::Stale, read, ("missed", missed));
    }
}

pub fn check_counter(history: &History, operations: &[&Operation], verdict: &mut Verdict) {
    let increments = || operations.iter().copied().filter(|it| it.action == Action::Increment);
    let acknowledged = Frontier::new(increments().filter_map(|it| match it.outcome {
        Outcome::Number(value) => Some((it, value)),
        _ => None,
    }));
    let mut starts = Vec::from_iter(increments().filter(|it| !it.is_refused()).map(|it| it.time.start));
    starts.sort();
    let mut results = HashMap::new();
    for &operation in operations.iter().filter(|it| it.is_acknowledged()) {
        let is_read = operation.action == Action::ReadCounter;
        let value = match &operation.outcome {
            Outcome::Number(value) if !is_read => Some(*value),
            Outcome::Text(text) if is_read => text.parse().ok(),
            Outcome::Null if is_read => Some(0),
            _ => None,
        };
        let Some(value) = value else {
            verdict.note(Kind::Misdelivered, operation, "no counter answers that");
            continue;
        };
        let sent = starts.partition_point(|start| *start <= operation.time.end);
        if value > sent as i64 {
            verdict.note(Kind::Repeated, operation, ("increments that could have run by then", sent));
        }
        let earlier = acknowledged.before(operation.time.start);
        if is_read {
            earlier
                .filter(|(least, _)| value < *least)
                .inspect(|(_, it)| note_missed(history, operation, it, verdict));
        } else if let Some(other) = results.insert(value, operation) {
            verdict.note(Kind::Lost, other, ("the same value was reached again", operation));
        } else if let Some((_, other)) = earlier.filter(|(least, _)| value < *least) {
            verdict.note(Kind::Lost, other, ("the counter went back", operation));
        }
    }
}

pub fn check_register(history: &History, operations: &[&Operation], verdict: &mut Verdict) {
    let writes: HashMap<_, _> = operations.iter().filter_map(|&it| Some((it.token()?, it))).collect();
    let acknowledged =
        Frontier::new(writes.values().filter(|it| it.is_acknowledged()).map(|&it| (it, it.time.start)));
    for &operation in operations.iter().filter(|it| it.is_acknowledged()) {
        let latest = acknowledged.before(operation.time.start);
        let missed = match (&operation.action, &operation.outcome) {
            (Action::Write(_), Outcome::Text(text)) if text == "OK" => None,
            (Action::ReadRegister, Outcome::Null) => latest,
            (Action::ReadRegister, Outcome::Text(token)) => match writes.get(token.as_str()) {
                Some(write) if write.is_refused() => {
                    verdict.note(Kind::RanThoughRefused, write, operation);
                    None
                }
                // A write whose outcome is unknown may land after later ones.
                Some(write) if write.time.start <= operation.time.end => {
                    latest.filter(|(started, _)| write.is_acknowledged() && write.time.end < *started)
                }
                _ => {
                    verdict.note(Kind::Misdelivered, operation, "nobody had written that here");
                    None
                }
            },
            _ => {
                verdict.note(Kind::Misdelivered, operation, "no register answers that");
                None
            }
        };
        missed.inspect(|(_, missed)| note_missed(history, operation, missed, verdict));
    }
}
