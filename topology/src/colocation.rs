//! Rules that put a whole key prefix or a whole database into one slot.

use std::cmp::Reverse;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slotway_protocol::slot::{SLOT_COUNT, key_slot};

use crate::{Blob, DATABASE_COUNT, INTERNAL_PREFIX};

/// A key that starts like any prefix is compared with all of them, so there cannot be many.
const MAX_RULES: usize = 256;
const MAX_PREFIX_BYTES: usize = 512;

/// The keys that a rule applies to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// Keys that start with these bytes, in any database.
    Prefix(Blob),
    /// Every key of this database.
    Database(u8),
}

/// Sends every key in `scope` to `slot`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Rule {
    #[serde(flatten)]
    pub scope: Scope,
    pub slot: u16,
}

/// A set of rules. A database rule beats a prefix rule, the longest prefix wins, and a key that no rule
/// covers goes by its hash tag.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Vec<Rule>", into = "Vec<Rule>")]
pub struct Colocation {
    databases: [Option<u16>; DATABASE_COUNT],
    /// Longest first.
    prefixes: Vec<(Blob, u16)>,
    /// A bit for each byte that starts a prefix: most keys are ruled out by one look here.
    first_bytes: [u64; 4],
}

impl Colocation {
    /// The slot of `key` in `database`.
    #[inline]
    pub fn slot(&self, database: u8, key: &[u8]) -> u16 {
        let by_prefix = || self.matching_prefix(key).map(|(_, slot)| *slot);
        self.database_slot(database).or_else(by_prefix).unwrap_or_else(|| key_slot(key))
    }

    /// The slot that holds all of `database`, if a rule says so.
    #[inline]
    pub fn database_slot(&self, database: u8) -> Option<u16> {
        *self.databases.get(usize::from(database))?
    }

    /// Whether there is no rule.
    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty() && self.databases.iter().all(Option::is_none)
    }

    /// The rule that decides the slot of `key` in `database`, if one does.
    pub fn rule_for(&self, database: u8, key: &[u8]) -> Option<Rule> {
        self.database_rule(database).or_else(|| self.matching_prefix(key).map(prefix_rule))
    }

    /// The rules, in the order in which they are tried.
    pub fn rules(&self) -> Vec<Rule> {
        let databases = (0..DATABASE_COUNT as u8).filter_map(|database| self.database_rule(database));
        databases.chain(self.prefixes.iter().map(prefix_rule)).collect()
    }

    /// The prefixes that have a rule, each with its slot, in the order in which they are tried.
    pub fn prefixes(&self) -> impl Iterator<Item = (&[u8], u16)> {
        self.prefixes.iter().map(|(prefix, slot)| (&prefix.0[..], *slot))
    }

    fn database_rule(&self, database: u8) -> Option<Rule> {
        self.database_slot(database).map(|slot| Rule { scope: Scope::Database(database), slot })
    }

    #[inline]
    fn matching_prefix(&self, key: &[u8]) -> Option<&(Blob, u16)> {
        let first = usize::from(*key.first()?);
        if self.first_bytes[first / 64] >> (first % 64) & 1 == 0 {
            return None;
        }
        self.prefixes.iter().find(|(prefix, _)| key.starts_with(&prefix.0))
    }

    fn insert(&mut self, Rule { scope, slot }: Rule) -> Result<(), String> {
        if usize::from(slot) >= SLOT_COUNT {
            return Err(format!("there is no slot {slot}"));
        }
        let repeated = match &scope {
            Scope::Database(database) => {
                let entry = self.databases.get_mut(usize::from(*database));
                let missing = || format!("there is no database {database}: use 0 to {}", DATABASE_COUNT - 1);
                entry.ok_or_else(missing)?.replace(slot).is_some()
            }
            Scope::Prefix(prefix) => {
                if !(1..=MAX_PREFIX_BYTES).contains(&prefix.0.len()) {
                    return Err(format!("a prefix has 1 to {MAX_PREFIX_BYTES} bytes"));
                }
                if prefix.0.starts_with(INTERNAL_PREFIX) {
                    return Err(format!("the {scope} is reserved for Slotway's own keys"));
                }
                let first = usize::from(prefix.0[0]);
                self.first_bytes[first / 64] |= 1 << (first % 64);
                let repeated = self.prefixes.iter().any(|(other, _)| other == prefix);
                self.prefixes.push((prefix.clone(), slot));
                repeated
            }
        };
        if repeated { Err(format!("there are two rules for {scope}")) } else { Ok(()) }
    }
}

fn prefix_rule((prefix, slot): &(Blob, u16)) -> Rule {
    Rule { scope: Scope::Prefix(prefix.clone()), slot: *slot }
}

impl TryFrom<Vec<Rule>> for Colocation {
    type Error = String;

    fn try_from(rules: Vec<Rule>) -> Result<Self, String> {
        if rules.len() > MAX_RULES {
            return Err(format!("a cluster has at most {MAX_RULES} colocation rules"));
        }
        let mut colocation = Self::default();
        rules.into_iter().try_for_each(|rule| colocation.insert(rule))?;
        colocation.prefixes.sort_by_cached_key(|(prefix, _)| (Reverse(prefix.0.len()), prefix.clone()));
        Ok(colocation)
    }
}

impl From<Colocation> for Vec<Rule> {
    fn from(colocation: Colocation) -> Self {
        colocation.rules()
    }
}

impl Scope {
    /// The slot that a new rule gets. Hashing spreads unrelated rules over the groups.
    pub fn default_slot(&self) -> u16 {
        match self {
            Self::Prefix(prefix) => key_slot(&prefix.0),
            Self::Database(database) => key_slot(format!("db{database}").as_bytes()),
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => write!(out, "prefix {prefix}"),
            Self::Database(database) => write!(out, "database {database}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(json: &str) -> serde_json::Result<Colocation> {
        serde_json::from_str(json)
    }

    #[test]
    fn database_beats_longest_prefix_beats_tag() {
        let rules = parse(
            r#"[{"prefix": "a", "slot": 1}, {"prefix": "ab", "slot": 2}, {"database": 3, "slot": 3},
                {"prefix": [255, 0], "slot": 4}]"#,
        )
        .unwrap();
        assert_eq!(rules.slot(0, b"a{tag}"), 1);
        assert_eq!(rules.slot(0, b"abc"), 2);
        assert_eq!(rules.slot(3, b"abc"), 3);
        assert_eq!(rules.slot(0, b"\xff\0key"), 4);
        assert_eq!(rules.slot(0, b"b{tag}"), key_slot(b"tag"));
        assert_eq!(rules.slot(0, b""), key_slot(b""));
        assert_eq!(parse(&serde_json::to_string(&rules).unwrap()).unwrap(), rules);
    }

    #[test]
    fn unusable_rules_are_refused() {
        for (json, cause) in [
            (r#"[{"prefix": "", "slot": 1}]"#, "1 to 512 bytes"),
            (r#"[{"prefix": "__slotway__:x", "slot": 1}]"#, "reserved"),
            (r#"[{"database": 16, "slot": 1}]"#, "no database 16"),
            (r#"[{"database": 1, "slot": 16384}]"#, "no slot"),
            (r#"[{"prefix": "a", "slot": 1}, {"prefix": "a", "slot": 2}]"#, "two rules"),
        ] {
            assert!(parse(json).unwrap_err().to_string().contains(cause), "{json}");
        }
    }
}
