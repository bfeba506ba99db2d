//! What follows from the tallies, as JSON and as text.

use std::collections::BTreeSet;

use indicatif::{BinaryBytes, HumanCount};
use serde::Serialize;
use slotway_topology::Blob;

use super::server::Sample;
use super::traffic::{Cost, Remedy, Traffic};
use crate::output::{say, table};

/// How many keys and rules are listed.
const MAX_LISTED: usize = 10;
/// Beyond this many groups, the text gives only the busiest and the quietest.
const MAX_GROUP_ROWS: usize = 16;

#[derive(Serialize)]
pub(super) struct Report {
    commands: u64,
    seconds: f64,
    refused: Vec<Finding>,
    /// Modules' commands, and others that Slotway has no entry for.
    unknown: Vec<Finding>,
    obstacles: Vec<String>,
    across_groups: Vec<Finding>,
    rules: Vec<Rule>,
    /// How many of the commands across groups no rule can keep on one.
    without_rule: u64,
    hot_keys: Vec<HotKey>,
    big_keys: Vec<BigKey>,
    groups: Vec<Share>,
    unseen: Vec<String>,
}

#[derive(Serialize)]
struct Finding {
    command: String,
    count: u64,
    note: &'static str,
}

#[derive(Serialize)]
struct Rule {
    /// The command that adds it.
    add: String,
    /// How many commands it would keep on one group.
    count: u64,
    /// How much of all the load that group would get from it.
    load_percent: f64,
}

#[derive(Serialize)]
struct HotKey {
    database: u32,
    key: Blob,
    count: u64,
    load_percent: f64,
}

#[derive(Serialize)]
struct BigKey {
    database: u32,
    key: Blob,
    bytes: u64,
}

/// What one group would get, without any rule. `None` is unknown.
#[derive(Serialize)]
struct Share {
    group: String,
    load_percent: Option<f64>,
    memory_percent: Option<f64>,
}

fn percent(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| (part / whole * 1000.0).round() / 10.0)
}

impl Report {
    pub(super) fn new(mut traffic: Traffic, sample: Sample) -> Self {
        traffic.finish();
        let (uses, bytes) = (traffic.groups.iter().sum::<u64>() as f64, sample.group_bytes.iter().sum());
        let load = |count: u64| percent(count as f64, uses).unwrap_or(0.0);
        let groups = traffic.groups.iter().enumerate().map(|(position, &count)| Share {
            group: format!("g{}", position + 1),
            load_percent: percent(count as f64, uses),
            memory_percent: sample.group_bytes.get(position).and_then(|&own| percent(own, bytes)),
        });
        let (mut rules, without_rule) = (Vec::new(), traffic.remedies.get(&Remedy::None));
        for (remedy, count) in merged(traffic.remedies.ranked()) {
            let (flags, uses) = match remedy {
                Remedy::Prefixes(all) => {
                    let flags = all.iter().map(|prefix| format!(" --prefix '{prefix}'")).collect();
                    (flags, all.iter().map(|prefix| traffic.prefixes.get(prefix)).sum())
                }
                Remedy::Database(number) => (format!(" --db {number}"), traffic.databases.get(&number)),
                Remedy::None => continue,
            };
            rules.push(Rule { add: format!("slotway colocate add{flags}"), count, load_percent: load(uses) });
        }
        rules.truncate(MAX_LISTED);
        let hot_keys = traffic.keys.ranked().take(MAX_LISTED).filter(|(_, count)| *count > 1);
        let big_keys = sample.keys.ranked().take(MAX_LISTED);
        let finding = |command, count, note| Finding { command, count, note };
        let modules = "Every group needs the command. Its keys must share a slot, and it must name one";
        let mut unseen = sample.unseen;
        unseen.push("Whatever ran at other times, such as nightly jobs.".into());
        unseen.push("Administrative commands such as CONFIG and DEBUG, which MONITOR leaves out.".into());
        Self {
            commands: traffic.commands,
            seconds: traffic
                .span
                .map_or(0.0, |(first, last)| ((last - first).max(0.0) * 1000.0).round() / 1000.0),
            refused: traffic.refused.ranked().map(|((name, why), count)| finding(name, count, why)).collect(),
            unknown: traffic.unknown.ranked().map(|(name, count)| finding(name, count, modules)).collect(),
            obstacles: sample.obstacles,
            across_groups: traffic
                .costly
                .ranked()
                .map(|((name, it), count)| finding(name, count, explain(it)))
                .collect(),
            rules,
            without_rule,
            hot_keys: hot_keys
                .map(|((database, key), count)| HotKey { database, key, count, load_percent: load(count) })
                .collect(),
            big_keys: big_keys.map(|((database, key), bytes)| BigKey { database, key, bytes }).collect(),
            groups: groups.collect(),
            unseen,
        }
    }

    pub(super) fn show(&self) {
        let count = |count: u64| HumanCount(count).to_string();
        let share = |percent: Option<f64>| percent.map_or("unknown".into(), |it| format!("{it:.1}%"));
        let row = |it: &Finding| [it.command.clone(), count(it.count), it.note.into()];
        say(format_args!("Saw {} commands in {:.1} s.", count(self.commands), self.seconds));
        if self.commands > 0 && self.refused.is_empty() {
            say("None of them would be refused.");
        }
        section("Refused", ["COMMAND", "COUNT", "WHY"], self.refused.iter().map(row));
        section("Not Redis's own", ["COMMAND", "COUNT", "NOTE"], self.unknown.iter().map(row));
        sentences("On the server", &self.obstacles);
        let title = format!("Dearer on {} groups", self.groups.len());
        section(&title, ["COMMAND", "COUNT", "WHY"], self.across_groups.iter().map(row));
        let rules =
            self.rules.iter().map(|it| [it.add.clone(), count(it.count), share(Some(it.load_percent))]);
        section("Rules that would help", ["RULE", "COMMANDS HELPED", "LOAD PUT ON ONE GROUP"], rules);
        if self.without_rule > 0 {
            let commands = count(self.without_rule);
            say(format_args!(
                "\nNo rule covers {commands} of those commands. A common {{tag}} in their keys would."
            ));
        }
        let hot = self.hot_keys.iter();
        let hot = hot.map(|it| {
            [it.key.to_string(), it.database.to_string(), count(it.count), share(Some(it.load_percent))]
        });
        section("Hot keys", ["KEY", "DB", "USES", "LOAD"], hot);
        let big = self.big_keys.iter();
        let big =
            big.map(|it| [it.key.to_string(), it.database.to_string(), BinaryBytes(it.bytes).to_string()]);
        section("Big keys", ["KEY", "DB", "MEMORY"], big);
        let mut groups = Vec::from_iter(&self.groups);
        if groups.len() > MAX_GROUP_ROWS {
            groups.sort_by(|one, other| {
                other.load_percent.unwrap_or(0.0).total_cmp(&one.load_percent.unwrap_or(0.0))
            });
            groups.drain(MAX_GROUP_ROWS / 2..groups.len() - MAX_GROUP_ROWS / 2);
        }
        let title = format!(
            "Shares without a rule, of which an even one is {:.1}%",
            100.0 / self.groups.len() as f64
        );
        let groups =
            groups.iter().map(|it| [it.group.clone(), share(it.load_percent), share(it.memory_percent)]);
        section(&title, ["GROUP", "LOAD", "MEMORY"], groups);
        sentences("Not seen", &self.unseen);
    }
}

/// Joins the rules that share a prefix, which can have only one slot. The most helpful come first.
fn merged(remedies: impl Iterator<Item = (Remedy, u64)>) -> Vec<(Remedy, u64)> {
    let mut all = Vec::<(Remedy, u64)>::new();
    for (mut remedy, mut count) in remedies {
        if let Remedy::Prefixes(prefixes) = &mut remedy {
            let own: BTreeSet<_> = prefixes.clone();
            all.retain(|(other, other_count)| match other {
                Remedy::Prefixes(others) if !others.is_disjoint(&own) => {
                    prefixes.extend(others.iter().cloned());
                    count += other_count;
                    false
                }
                _ => true,
            });
        }
        all.push((remedy, count));
    }
    all.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    all
}

fn explain(cost: Cost) -> &'static str {
    match cost {
        Cost::Lock => "Its keys are on several groups, so it locks their slots and takes three round trips",
        Cost::Script => {
            "The script uses keys of slots that it does not declare, so such scripts run one at a time"
        }
        Cost::Fetch => "The proxy reads keys from several groups, and computes the result",
        Cost::Split => "It is split among the groups, which costs little",
        Cost::Everywhere => "It asks every group",
    }
}

fn section<const N: usize>(title: &str, headings: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let mut rows = rows.peekable();
    if rows.peek().is_some() {
        say(format_args!("\n{title}:"));
        table(headings, rows);
    }
}

fn sentences(title: &str, all: &[String]) {
    if !all.is_empty() {
        say(format_args!("\n{title}:"));
        all.iter().for_each(|sentence| say(format_args!("- {}", crate::output::plain(sentence))));
    }
}
