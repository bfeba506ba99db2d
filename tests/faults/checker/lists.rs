//! Logs, queues and transactions. Every element is a token of its own, so each one is accounted for.

use std::collections::HashMap;

use super::{Anomaly, Frontier, Kind, Verdict};
use crate::history::{Action, History, Operation, Outcome};

fn elements<'a>(history: &'a History, key: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    history.lists.get(key).into_iter().flatten().map(String::as_str)
}

/// Checks that each token that was `found` was written, and gives its first position.
fn account<'a>(
    operations: &[&Operation],
    found: impl Iterator<Item = &'a str>,
    verdict: &mut Verdict,
) -> HashMap<&'a str, usize> {
    let writes: HashMap<_, _> = operations.iter().filter_map(|&it| Some((it.token()?, it))).collect();
    for write in
        writes.values().filter(|it| it.is_acknowledged() && !matches!(it.outcome, Outcome::Number(_)))
    {
        verdict.note(Kind::Misdelivered, write, "a push answers with a length");
    }
    let mut positions = HashMap::new();
    for (position, token) in found.enumerate() {
        match writes.get(token) {
            None => verdict.anomalies.push(Anomaly {
                kind: Kind::Misdelivered,
                operation: None,
                evidence: format!("{token} was never sent to {}", operations[0].key),
            }),
            Some(write) if write.is_refused() => verdict.note(Kind::RanThoughRefused, write, position),
            Some(write) if positions.contains_key(token) => verdict.note(Kind::Repeated, write, position),
            Some(_) => {}
        }
        positions.entry(token).or_insert(position);
    }
    positions
}

fn missing<'a>(operations: &[&'a Operation], positions: &HashMap<&str, usize>) -> Vec<&'a Operation> {
    let is_missing = |it: &&Operation| it.token().is_some_and(|token| !positions.contains_key(token));
    operations.iter().copied().filter(|it| it.is_acknowledged()).filter(is_missing).collect()
}

pub fn check_log(history: &History, operations: &[&Operation], verdict: &mut Verdict) {
    let before = verdict.anomalies.len();
    let positions = account(operations, elements(history, &operations[0].key), verdict);
    missing(operations, &positions).into_iter().for_each(|it| verdict.note(Kind::Lost, it, "not in the log"));

    let acknowledged = operations.iter().filter(|it| it.is_acknowledged());
    let mut placed = Vec::from_iter(acknowledged.filter_map(|&it| Some((it, *positions.get(it.token()?)?))));
    placed.sort_by_key(|(it, _)| (it.client, it.serial));
    let frontier = Frontier::new(placed.iter().copied());
    for (index, &(operation, position)) in placed.iter().enumerate() {
        // A client's pipeline has an order, though its operations overlap.
        let previous = placed[..index].last().filter(|(it, _)| it.client == operation.client);
        let earlier =
            frontier.before(operation.time.start).into_iter().chain(previous.map(|&(it, at)| (at, it)));
        if let Some((_, other)) = earlier.into_iter().find(|(at, _)| *at > position) {
            verdict.note(Kind::Reordered, operation, ("it comes before", other));
        }
    }
    // Anything above would shift the elements, and be reported a second time here.
    if verdict.anomalies.len() == before {
        for (operation, position) in
            placed.iter().filter(|(it, at)| it.outcome != Outcome::Number(*at as i64 + 1))
        {
            verdict.note(Kind::Misdelivered, operation, ("its element is number", position + 1));
        }
    }
}

pub fn check_queue(history: &History, operations: &[&Operation], verdict: &mut Verdict) {
    let key = &operations[0].key;
    let pops =
        Vec::from_iter(operations.iter().copied().filter(|it| matches!(it.action, Action::Pop { .. })));
    let mut taken = Vec::new();
    for &pop in &pops {
        match &pop.outcome {
            Outcome::Text(token) => taken.push((token.as_str(), pop)),
            Outcome::Number(_) => verdict.note(Kind::Misdelivered, pop, "a pop answers with an element"),
            _ => {}
        }
    }
    let destination =
        history.conveyors.iter().find(|[source, _]| source == key).map(|[_, destination]| destination);
    let moved = destination.into_iter().flat_map(|destination| elements(history, destination));
    let found = taken.iter().map(|(token, _)| *token).chain(elements(history, key)).chain(moved);
    let positions = account(operations, found, verdict);

    let is_in_doubt = |pop: &&&Operation| pop.outcome == Outcome::Unknown;
    let mut doubts = Vec::from_iter(pops.iter().filter(is_in_doubt).map(|pop| pop.time.end));
    doubts.sort();
    // Each pop in doubt explains one element, pushed before the pop was given up.
    let mut missing = missing(operations, &positions);
    missing.sort_by_key(|push| std::cmp::Reverse(push.time.start));
    for push in missing {
        if doubts.pop_if(|ended| *ended >= push.time.start).is_none() {
            verdict.note(Kind::Lost, push, "neither popped nor left");
        }
    }

    // What was popped for a blocked client that has left goes back to the front, behind later pops.
    if pops.iter().filter(is_in_doubt).any(|pop| pop.action == Action::Pop { blocks: true }) {
        return;
    }
    let pushes: HashMap<_, _> = operations.iter().filter_map(|&it| Some((it.token()?, it))).collect();
    let pairs = Vec::from_iter(taken.iter().filter_map(|(token, pop)| Some((*pop, *pushes.get(token)?))));
    let frontier = Frontier::new(pairs.iter().map(|(pop, push)| (*pop, push.time.start)));
    for (pop, push) in pairs.iter().filter(|(_, push)| push.is_acknowledged()) {
        if let Some((_, other)) =
            frontier.before(pop.time.start).filter(|(pushed, _)| push.time.end < *pushed)
        {
            verdict.note(Kind::Reordered, pop, ("a later element had been popped", other));
        }
    }
}

pub fn check_twins(history: &History, verdict: &mut Verdict) {
    for [one, other] in &history.twins {
        if !elements(history, one).eq(elements(history, other)) {
            let evidence = format!("{one} and {other} differ");
            verdict.anomalies.push(Anomaly { kind: Kind::Torn, operation: None, evidence });
        }
    }
}
