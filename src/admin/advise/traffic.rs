//! Tallies commands by what a proxy would do with them.

use std::collections::{BTreeSet, HashMap};

use slotway_protocol::Request;
use slotway_protocol::command::{self, Command, CommandId, Flags, Route, sort_options};
use slotway_protocol::number::parse_i64;
use slotway_protocol::slot::key_slot;
use slotway_topology::{Blob, DATABASE_COUNT, INTERNAL_PREFIX, SlotRange, prefixes, settings};

use super::counts::Counts;
use super::log::Line;

/// Clients that are in a transaction at one time. A client that hangs up in one is never heard of again.
const MAX_OPEN_TRANSACTIONS: usize = 10_000;
/// A rule for more prefixes would be for nearly everything.
const MAX_RULE_PREFIXES: usize = 4;
/// Of a key's name, as it is shown.
const MAX_NAME_BYTES: usize = 256;

/// What spanning groups costs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Cost {
    Lock,
    Script,
    Fetch,
    Split,
    Everywhere,
}

/// What could keep some keys on one group.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Remedy {
    Prefixes(BTreeSet<String>),
    Database(u32),
    None,
}

/// Commands that have to run as one: a transaction, a script and its calls, or a single one.
#[derive(Default)]
struct Unit {
    name: String,
    /// What it costs if its keys are on several groups.
    cost: Option<Cost>,
    groups: BTreeSet<usize>,
    slots: BTreeSet<u16>,
    databases: BTreeSet<u32>,
    prefixes: BTreeSet<String>,
    has_unprefixed_key: bool,
    /// Whether a script has used a slot that it did not declare.
    strays: bool,
    is_queuing: bool,
}

#[derive(Default)]
pub(super) struct Traffic {
    /// Where the slots of each group start.
    starts: Vec<u16>,
    pub commands: u64,
    /// The times of the first and the last.
    pub span: Option<(f64, f64)>,
    /// By name and reason.
    pub refused: Counts<(String, &'static str)>,
    pub unknown: Counts<String>,
    pub costly: Counts<(String, Cost)>,
    pub remedies: Counts<Remedy>,
    /// The uses of keys: by key, by prefix, by database and by group.
    pub keys: Counts<(u32, Blob)>,
    pub prefixes: Counts<String>,
    pub databases: Counts<u32>,
    pub groups: Vec<u64>,
    /// By client.
    transactions: HashMap<String, Unit>,
    /// The latest client, and its command unless that is in a transaction. A script's calls follow it.
    latest: (String, Option<Unit>),
}

impl Traffic {
    pub(super) fn new(groups: usize) -> Self {
        let starts = SlotRange::split_evenly(groups).iter().map(|range| *range.slots().start()).collect();
        Self { starts, groups: vec![0; groups], ..Self::default() }
    }

    pub(super) fn group_of(&self, slot: u16) -> usize {
        self.starts.partition_point(|start| *start <= slot) - 1
    }

    pub(super) fn add(&mut self, line: &Line<'_>) {
        let is_call = line.client == "lua";
        if !is_call {
            self.finish();
            self.commands += 1;
            self.span = Some((self.span.map_or(line.seconds, |span| span.0), line.seconds));
            line.client.clone_into(&mut self.latest.0);
        }
        let Ok(command) = command::resolve(&line.request) else {
            return self.unknown.add(printable_name(line.request.arg(0)), 1);
        };
        if let Some(reason) = refusal(command, line) {
            self.refused.add((display_name(command), reason), 1);
        }
        let open = self.transactions.remove(&self.latest.0);
        // What a client does between WATCH and MULTI is not part of its transaction.
        let joins = open.as_ref().is_some_and(|unit| unit.is_queuing) || command.route == Route::Transaction;
        let (mut unit, other) = match joins {
            true => (open.unwrap_or_default(), None),
            false => (self.latest.1.take().unwrap_or_default(), open),
        };
        self.add_keys(&mut unit, command, line, is_call);
        if command.route == Route::AllGroups && command.categories.contains(command::Categories::KEYSPACE) {
            self.costly.add((display_name(command), Cost::Everywhere), 1);
        }
        if !joins && !is_call {
            (unit.name, unit.cost) = (display_name(command), cost(command));
        }
        let open = match command.id {
            CommandId::Exec => {
                self.latest.1 = Some(Unit { name: "MULTI".into(), cost: Some(Cost::Lock), ..unit });
                None
            }
            CommandId::Discard => None,
            CommandId::Unwatch if !unit.is_queuing => None,
            _ if joins => {
                Some(Unit { is_queuing: unit.is_queuing || command.id == CommandId::Multi, ..unit })
            }
            _ => {
                self.latest.1 = Some(unit);
                other
            }
        };
        if let Some(unit) = open {
            if self.transactions.len() >= MAX_OPEN_TRANSACTIONS {
                self.transactions.clear();
            }
            self.transactions.insert(self.latest.0.clone(), unit);
        }
    }

    fn add_keys(&mut self, unit: &mut Unit, command: &Command, line: &Line<'_>, is_call: bool) {
        // With a pattern, SORT reads keys that only its data names.
        let request = &line.request;
        if matches!(command.id, CommandId::Sort | CommandId::SortRo)
            && sort_options(request).any(|at| request.get(at + 1).is_some_and(|it| it.contains(&b'*')))
        {
            self.costly.add((format!("{} with a pattern", display_name(command)), Cost::Fetch), 1);
        }
        for key in keys(command, request) {
            let (slot, prefix) = (key_slot(key), prefixes::prefix(key));
            let group = self.group_of(slot);
            unit.strays |= unit.slots.insert(slot) && is_call;
            unit.groups.insert(group);
            unit.databases.insert(line.database);
            match prefix {
                Some(prefix) if unit.prefixes.len() <= MAX_RULE_PREFIXES => {
                    unit.prefixes.extend([prefix.into()])
                }
                _ => unit.has_unprefixed_key = true,
            }
            // A script's load is in its calls.
            if command.route != Route::Script {
                self.groups[group] += 1;
                self.keys.add((line.database, key[..key.len().min(MAX_NAME_BYTES)].into()), 1);
                self.databases.add(line.database, 1);
                prefix.into_iter().for_each(|prefix| self.prefixes.add(prefix.into(), 1));
            }
        }
    }

    /// Counts the latest command, which no more calls will follow.
    pub(super) fn finish(&mut self) {
        let Some(unit) = self.latest.1.take() else { return };
        let cost = if unit.strays { Some(Cost::Script) } else { unit.cost.filter(|_| unit.groups.len() > 1) };
        let Some(cost) = cost else { return };
        self.costly.add((unit.name, cost), 1);
        let remedy = match Vec::from_iter(unit.databases)[..] {
            _ if cost == Cost::Split => return,
            _ if !unit.has_unprefixed_key && unit.prefixes.len() <= MAX_RULE_PREFIXES => {
                Remedy::Prefixes(unit.prefixes)
            }
            [database] if database > 0 => Remedy::Database(database),
            _ => Remedy::None,
        };
        self.remedies.add(remedy, 1);
    }
}

fn keys<'a>(command: &Command, request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let (is_keyed, request) = (!matches!(command.route, Route::Publish | Route::Subscribe), *request);
    command.keys(&request).filter(move |_| is_keyed).map(move |at| request.arg(at))
}

fn cost(command: &Command) -> Option<Cost> {
    match command.route {
        Route::Script => Some(Cost::Lock),
        Route::Pop | Route::Streams => Some(Cost::Split),
        _ if command.flags.contains(Flags::WRITE) => Some(Cost::Lock),
        Route::Split => Some(Cost::Split),
        Route::Combine | Route::OneSlot => Some(Cost::Fetch),
        _ => None,
    }
}

pub(super) const NOT_AVAILABLE: &str = "It concerns one server, or would undermine the cluster";

fn refusal(command: &Command, line: &Line<'_>) -> Option<&'static str> {
    let request = &line.request;
    let is_missing = |at| request.get(at).and_then(parse_i64).is_some_and(|it| it >= DATABASE_COUNT as i64);
    let is_foreign = |name: &[u8]| str::from_utf8(name).ok().and_then(settings::canonical_name).is_none();
    let names_missing_database = match command.id {
        CommandId::Select => is_missing(1),
        CommandId::Swapdb => is_missing(1) || is_missing(2),
        CommandId::Move => is_missing(2),
        _ => line.database as usize >= DATABASE_COUNT,
    };
    if command.route == Route::Refused {
        Some(NOT_AVAILABLE)
    } else if names_missing_database {
        Some("The cluster has only the databases 0 to 15")
    } else if command.id == CommandId::ConfigSet && request.args().skip(2).step_by(2).any(is_foreign) {
        Some("Only settings about data can be set through a proxy")
    } else {
        keys(command, request)
            .any(|key| key.starts_with(INTERNAL_PREFIX))
            .then_some("The key's prefix is Slotway's own")
    }
}

pub(super) fn display_name(command: &Command) -> String {
    command.name.replace('|', " ").to_uppercase()
}

/// A module's commands have a dot in their names. Any other name may be the secret one of a renamed command.
fn printable_name(name: &[u8]) -> String {
    let is_plain = name.len() <= 64 && name.iter().all(|it| it.is_ascii_alphanumeric() || b"._".contains(it));
    match is_plain && name.contains(&b'.') {
        true => String::from_utf8_lossy(name).to_uppercase(),
        false => "(renamed, or newer than Slotway)".into(),
    }
}
