//! Checks that transactions of appends and reads have one order, which agrees with the clock. The method is that of
//! Jepsen's Elle.
//!
//! A list shows the order of all its appends, and a read shows which of them came before it. That says of many pairs of
//! transactions which was first. If these arrows form a cycle, no order exists.

use std::collections::{HashMap, HashSet};

use super::{Anomaly, Kind, Verdict};
use crate::history::{Access, History, Outcome, Transaction};

/// Why one transaction has to come before another.
#[derive(Clone, Copy, Debug)]
enum Arrow {
    AppendedBefore,
    WasReadBy,
    ReadWithoutSeeing,
    EndedBefore,
}

struct Checker<'a> {
    history: &'a History,
    /// The number of the transaction that appends each token.
    writers: HashMap<&'a str, usize>,
    /// For each transaction, those that come after it.
    arrows: Vec<Vec<(usize, Arrow)>>,
    verdict: &'a mut Verdict,
}

pub fn check(history: &History, verdict: &mut Verdict) {
    let numbered = || history.transactions.iter().enumerate();
    let writers =
        numbered().flat_map(|(number, it)| it.appends().map(move |(_, token)| (token, number))).collect();
    let mut checker =
        Checker { history, writers, arrows: vec![Vec::new(); history.transactions.len()], verdict };
    let found = checker.order_appends();
    let mut ran = Vec::new();
    for (number, transaction) in numbered() {
        let (all, kept) =
            (transaction.appends().count(), transaction.appends().filter(|it| found.contains(it)).count());
        match transaction.outcome {
            Outcome::Refused(_) if kept > 0 => checker.note(Kind::RanThoughRefused, transaction),
            _ if 0 < kept && kept < all => checker.note(Kind::Torn, transaction),
            Outcome::Null if kept < all => checker.note(Kind::Lost, transaction),
            Outcome::Null => checker.order_reads(number, transaction),
            _ => {}
        }
        ran.extend((kept > 0 || transaction.outcome == Outcome::Null).then_some(number));
    }
    checker.order_by_time(ran);
    checker.find_cycles();
}

impl<'a> Checker<'a> {
    fn note(&mut self, kind: Kind, evidence: impl std::fmt::Debug) {
        self.verdict.anomalies.push(Anomaly { kind, operation: None, evidence: format!("{evidence:?}") });
    }

    /// `None` stands for a token that nobody wrote, or for no token.
    fn add(&mut self, from: Option<usize>, to: Option<usize>, arrow: Arrow) {
        if let Some((from, to)) = from.zip(to).filter(|(from, to)| from != to) {
            self.arrows[from].push((to, arrow));
        }
    }

    fn writer(&self, token: Option<&String>) -> Option<usize> {
        self.writers.get(token?.as_str()).copied()
    }

    /// Gives the appends that the lists have at the end.
    fn order_appends(&mut self) -> HashSet<(&'a str, &'a str)> {
        let (history, mut found) = (self.history, HashSet::new());
        let sent: HashSet<_> = history.transactions.iter().flat_map(Transaction::appends).collect();
        let keys: HashSet<_> = sent.iter().map(|(key, _)| *key).collect();
        for (key, list) in history.lists.iter().filter(|(key, _)| keys.contains(key.as_str())) {
            for append in list.iter().map(|token| (key.as_str(), token.as_str())) {
                if !sent.contains(&append) {
                    self.note(Kind::Misdelivered, append);
                } else if !found.insert(append) {
                    self.note(Kind::Repeated, append);
                }
            }
            for pair in list.windows(2) {
                self.add(self.writer(pair.first()), self.writer(pair.last()), Arrow::AppendedBefore);
            }
        }
        found
    }

    fn order_reads(&mut self, number: usize, transaction: &Transaction) {
        let history = self.history;
        for (at, (key, access)) in transaction.accesses.iter().enumerate() {
            let Access::Read(seen) = access else { continue };
            let list = history.lists.get(key).map_or(&[][..], Vec::as_slice);
            // A primary that has been replaced may answer a plain read, but none that a write depends on.
            if transaction.appends().next().is_none()
                && history.upheavals_during(key, &transaction.time).any(|it| !it.is_planned)
            {
                continue;
            }
            let own_earlier = transaction.accesses[..at]
                .iter()
                .filter(|it| it.0 == *key && matches!(it.1, Access::Append(_)));
            let own_seen = seen.iter().filter(|token| self.writer(Some(token)) == Some(number));
            if !list.starts_with(seen) || own_earlier.count() != own_seen.count() {
                self.note(Kind::Stale, (transaction, "the list ends as", list));
                continue;
            }
            self.add(self.writer(seen.last()), Some(number), Arrow::WasReadBy);
            self.add(Some(number), self.writer(list.get(seen.len())), Arrow::ReadWithoutSeeing);
        }
    }

    /// Leaves out the arrows that follow from others. A transaction in doubt has no end.
    fn order_by_time(&mut self, mut ran: Vec<usize>) {
        let all = &self.history.transactions;
        ran.sort_by_key(|&number| all[number].time.start);
        for &earlier in ran.iter().filter(|&&number| all[number].outcome == Outcome::Null) {
            let mut first_end = None;
            for &later in &ran[ran.partition_point(|&it| all[it].time.start <= all[earlier].time.end)..] {
                let Transaction { time, outcome, .. } = &all[later];
                if first_end.is_some_and(|end| end < time.start) {
                    break;
                }
                self.add(Some(earlier), Some(later), Arrow::EndedBefore);
                first_end =
                    first_end.into_iter().chain((*outcome == Outcome::Null).then_some(time.end)).min();
            }
        }
    }

    /// A search in depth, which notes a cycle whenever it comes back to a transaction on its path.
    fn find_cycles(&mut self) {
        let (all, arrows) = (&self.history.transactions, std::mem::take(&mut self.arrows));
        let (mut followed, mut is_on_path) = (vec![0; all.len()], vec![false; all.len()]);
        for start in 0..all.len() {
            let mut path = vec![start];
            while let Some(&from) = path.last() {
                is_on_path[from] = followed[from] < arrows[from].len();
                let Some(&(to, _)) = arrows[from].get(followed[from]) else {
                    path.pop();
                    continue;
                };
                followed[from] += 1;
                if is_on_path[to] {
                    let cycle = path.iter().skip_while(|&&number| number != to).take(8);
                    let steps = cycle.map(|&number| (&all[number], arrows[number][followed[number] - 1].1));
                    self.note(Kind::Cycle, Vec::from_iter(steps));
                } else {
                    path.push(to);
                }
            }
        }
    }
}
