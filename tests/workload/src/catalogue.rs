//! The templates and definitions of all families.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::grammar::{self, Node};
use crate::{Layout, Options, Version};

/// The family that draws on all the repeatable ones.
pub const MIXED: &str = "mixed";
pub const UNREPEATABLE: &str = "unrepeatable";

macro_rules! files {
    ($($name:literal)*) => {
        &[$(($name, include_str!(concat!("../families/", $name, ".txt")))),*]
    };
}

const FILES: &[(&str, &str)] = files!(
    "strings" "bitmaps" "hashes" "lists" "sets" "sorted-sets" "streams" "hyperloglog" "geo" "sort" "keys"
    "databases" "scan" "dump" "blocking" "transactions" "scripts" "pubsub" "connection" "server"
    "unrepeatable"
);
const COMMON: &str = include_str!("../families/common.txt");

/// The families whose replies and data can be compared between servers.
pub fn families() -> impl Iterator<Item = &'static str> {
    FILES.iter().map(|(name, _)| *name).filter(|name| *name != UNREPEATABLE).chain([MIXED])
}

/// What a template's marks say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// `@often`: four times as likely as others.
    Often,
    /// `@rare`: a quarter as likely.
    Rare,
    /// `@fill`: creates data. It is chosen often, and run before any family starts.
    Fill,
    /// `@7.2`, `@8.2`: needs that version's behaviour.
    Since(Version),
    /// `@slot`: all its keys share a slot if `cross_slot` is `spread`, and otherwise now and then.
    Slot,
    /// `@alone`: never part of another episode, such as a transaction.
    Alone,
    /// `@unscripted`: never run from a script.
    Unscripted,
    /// `@fixed`: never mutated, since that could make the outcome unrepeatable.
    Fixed,
    /// `@unspread`: shows what moving a value between groups may change.
    Unspread,
    /// `@server`: only for a lone server.
    Server,
    /// `@refused`: its keys are on several groups, and it gets CROSSSLOT if `cross_slot` is `spread`.
    Refused,
}

impl Mark {
    fn named(name: &str) -> Self {
        match name {
            "often" => Self::Often,
            "rare" => Self::Rare,
            "fill" => Self::Fill,
            "7.2" => Self::Since(Version::Redis72),
            "8.2" => Self::Since(Version::Redis82),
            "slot" => Self::Slot,
            "alone" => Self::Alone,
            "unscripted" => Self::Unscripted,
            "fixed" => Self::Fixed,
            "unspread" => Self::Unspread,
            "server" => Self::Server,
            "refused" => Self::Refused,
            _ => panic!("unknown mark @{name}"),
        }
    }
}

pub struct Template {
    pub family: &'static str,
    pub body: Node,
    marks: Vec<Mark>,
}

impl Template {
    pub fn is(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    pub fn weight(&self) -> usize {
        match () {
            () if self.is(Mark::Rare) => 1,
            () if self.is(Mark::Often) || self.is(Mark::Fill) => 16,
            () => 4,
        }
    }

    pub fn suits(&self, options: &Options) -> bool {
        let is_spread = options.is_cluster && options.layout == Layout::Spread;
        self.marks.iter().all(|mark| match mark {
            Mark::Since(version) => *version <= options.version,
            Mark::Server => !options.is_cluster,
            Mark::Unspread => !is_spread,
            Mark::Refused => is_spread,
            _ => true,
        })
    }
}

#[derive(Default)]
pub struct Catalogue {
    pub templates: Vec<Template>,
    /// The usual form of each name, and the odd one.
    pub definitions: HashMap<&'static str, (Node, Option<Node>)>,
}

pub static CATALOGUE: LazyLock<Catalogue> = LazyLock::new(|| {
    let mut catalogue = Catalogue::default();
    for (family, text) in FILES.iter().chain(&[("", COMMON)]) {
        grammar::entries(text).for_each(|entry| catalogue.add(family, entry));
    }
    catalogue
});

impl Catalogue {
    fn add(&mut self, family: &'static str, mut entry: &'static str) {
        if let Some((name, body)) = entry.strip_prefix('<').and_then(|rest| rest.split_once("> =")) {
            assert!(
                self.definitions.insert(name, grammar::parse(body)).is_none(),
                "<{name}> is defined twice"
            );
            return;
        }
        let mut marks = Vec::new();
        while let Some((name, rest)) = entry.strip_prefix('@').and_then(|marked| marked.split_once(' ')) {
            marks.push(Mark::named(name));
            entry = rest;
        }
        self.templates.push(Template { family, body: grammar::parse(entry).0, marks });
    }
}
