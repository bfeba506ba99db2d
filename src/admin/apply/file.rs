//! The file that says what a cluster should be.

use std::collections::{BTreeMap, HashSet};
use std::num::NonZeroU8;
use std::path::Path;

use anyhow::{anyhow, ensure};
use serde::{Deserialize, Serialize};
use slotway_dashboard::{MAX_DOWN_AFTER, MIN_DOWN_AFTER};
use slotway_link::Address;
use slotway_link::units::{Duration, Size};
use slotway_topology::policy::{Limits, check_zone};
use slotway_topology::settings::canonical_name;
use slotway_topology::users::check_user_name;
use slotway_topology::{Blob, Colocation, Durability, Group, Rule, Scope, Topology};
use toml::{Spanned, Value};

use crate::config::file::Document;

/// A cluster, as it is or as it should be.
#[derive(Clone)]
pub struct Shape {
    /// In a wanted group, `primary` is only the server that leads at first.
    pub groups: Vec<Group>,
    /// Whether the groups have their weighted shares of the slots.
    pub is_balanced: bool,
    pub zones: BTreeMap<String, String>,
    pub settings: BTreeMap<String, String>,
    /// `None` if the file leaves them as they are.
    pub rules: Option<Vec<WantedRule>>,
    pub limits: Option<BTreeMap<String, Limits>>,
}

/// Scopes that share a slot.
#[derive(Clone)]
pub struct WantedRule {
    pub scopes: Vec<Scope>,
    pub slot: Option<u16>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    rebalance: Option<bool>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    settings: BTreeMap<Spanned<String>, Value>,
    #[serde(default)]
    group: Vec<GroupEntry>,
    rule: Option<Vec<Spanned<RuleEntry>>>,
    limits: Option<BTreeMap<Spanned<String>, LimitsEntry>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct GroupEntry {
    name: Spanned<String>,
    servers: Vec<Spanned<String>>,
    /// One for each server. An empty one is not known.
    zones: Option<Spanned<Vec<String>>>,
    weight: Option<Spanned<f64>>,
    durability: Option<Durability>,
    min_replicas_to_write: Option<u8>,
    replica_reads: Option<bool>,
    max_replica_lag: Option<Duration>,
    down_after: Option<Spanned<Duration>>,
    quorum: Option<u16>,
    parallel_syncs: Option<NonZeroU8>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleEntry {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    prefixes: Vec<Blob>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    databases: Vec<u8>,
    slot: Option<u16>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LimitsEntry {
    connections: Option<u64>,
    requests_per_second: Option<u64>,
    bytes_per_second: Option<Size>,
    memory: Option<Size>,
}

/// What is wrong, and at which byte of the file.
type Mistake = (usize, String);

fn at<T>(place: &Spanned<T>, outcome: Result<(), impl ToString>) -> Result<(), Mistake> {
    outcome.map_err(|cause| (place.span().start, cause.to_string()))
}

fn require<T>(place: &Spanned<T>, holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), Mistake> {
    at(place, if holds { Ok(()) } else { Err(otherwise()) })
}

impl Shape {
    /// Finds every mistake that can be seen without the cluster.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let document = Document::read(path)?;
        let file: File = document.parse()?;
        ensure!(!file.group.is_empty(), "{} has no [[group]]", path.display());
        file.check().map_err(|(offset, cause)| anyhow!("{}: {cause}", document.place(offset)))
    }

    /// It leaves out whatever has its default.
    pub fn to_toml(&self) -> anyhow::Result<String> {
        fn spanned<T>(value: T) -> Spanned<T> {
            Spanned::new(0..0, value)
        }
        fn unless<T: PartialEq>(default: T, value: T) -> Option<T> {
            (value != default).then_some(value)
        }
        let plain = Group::new(0, String::new(), String::new());
        let group = |it: &Group| {
            let zones =
                Vec::from_iter(it.servers().map(|it| self.zones.get(it).cloned().unwrap_or_default()));
            GroupEntry {
                name: spanned(it.name.clone()),
                servers: it.servers().cloned().map(spanned).collect(),
                zones: unless(vec![String::new(); zones.len()], zones).map(spanned),
                weight: unless(plain.weight, it.weight).map(spanned),
                durability: unless(plain.durability, it.durability),
                min_replicas_to_write: unless(0, it.min_replicas_to_write),
                replica_reads: unless(false, it.replica_reads),
                max_replica_lag: unless(plain.max_replica_lag_ms, it.max_replica_lag_ms)
                    .map(Duration::from_millis),
                down_after: it.down_after_ms.map(Duration::from_millis).map(spanned),
                quorum: it.quorum,
                parallel_syncs: unless(plain.parallel_syncs, it.parallel_syncs).and_then(NonZeroU8::new),
            }
        };
        let rule = |WantedRule { scopes, slot }: &WantedRule| {
            let mut entry = RuleEntry { prefixes: Vec::new(), databases: Vec::new(), slot: *slot };
            for scope in scopes {
                match scope {
                    Scope::Prefix(prefix) => entry.prefixes.push(prefix.clone()),
                    Scope::Database(number) => entry.databases.push(*number),
                }
            }
            spanned(entry)
        };
        let limits = |(user, it): (&String, &Limits)| {
            let size = |bytes| unless(0, bytes as usize).map(Size);
            let entry = LimitsEntry {
                connections: unless(0, it.connections),
                requests_per_second: unless(0, it.requests_per_second),
                bytes_per_second: size(it.bytes_per_second),
                memory: size(it.memory_bytes),
            };
            (spanned(user.clone()), entry)
        };
        Ok(toml::to_string(&File {
            rebalance: unless(true, self.is_balanced),
            settings: self
                .settings
                .iter()
                .map(|(name, value)| (spanned(name.clone()), value.as_str().into()))
                .collect(),
            group: self.groups.iter().map(group).collect(),
            rule: self.rules.as_ref().filter(|it| !it.is_empty()).map(|all| all.iter().map(rule).collect()),
            limits: self
                .limits
                .as_ref()
                .filter(|it| !it.is_empty())
                .map(|all| all.iter().map(limits).collect()),
        })?)
    }
}

impl File {
    fn check(self) -> Result<Shape, Mistake> {
        let (mut groups, mut zones, mut names, mut servers) =
            (Vec::new(), BTreeMap::new(), HashSet::new(), HashSet::new());
        for entry in &self.group {
            let name = entry.name.get_ref();
            require(&entry.name, names.insert(name), || format!("there are two groups named {name}"))?;
            let group = groups.push_mut(entry.check()?);
            for (written, address) in entry.servers.iter().zip(group.servers()) {
                require(written, servers.insert(address.clone()), || format!("{address} is listed twice"))?;
            }
            let known = entry.zones.iter().flat_map(Spanned::get_ref).cloned();
            zones.extend(group.servers().cloned().zip(known).filter(|(_, zone)| !zone.is_empty()));
        }
        require(&self.group[0].name, groups.iter().any(|it| it.weight > 0.0), || {
            "every group has the weight 0".into()
        })?;
        let mut settings = BTreeMap::new();
        for (name, value) in &self.settings {
            let text = match value {
                Value::String(text) => Some(text.clone()),
                Value::Integer(number) => Some(number.to_string()),
                Value::Boolean(is_on) => Some(if *is_on { "yes" } else { "no" }.into()),
                _ => None,
            };
            let known = canonical_name(name.get_ref());
            require(name, known.is_some(), || {
                format!("{:?} is not a setting that CONFIG SET changes on all servers", name.get_ref())
            })?;
            require(name, text.is_some(), || format!("{name} takes text, a whole number, true or false"))?;
            settings.extend(known.map(String::from).zip(text));
        }
        let limits = self.limits.iter().flatten().map(|(user, entry)| {
            let mut limits = Limits::default();
            let bytes = |size: Option<Size>| size.map_or(0, |size| size.0 as u64);
            (limits.connections, limits.requests_per_second) =
                (entry.connections.unwrap_or(0), entry.requests_per_second.unwrap_or(0));
            (limits.bytes_per_second, limits.memory_bytes) =
                (bytes(entry.bytes_per_second), bytes(entry.memory));
            at(user, check_user_name(user.get_ref().as_bytes()))?;
            at(user, limits.check()).map(|()| (user.get_ref().clone(), limits))
        });
        let limits = Some(limits.collect::<Result<_, _>>()?).filter(|_| self.limits.is_some());
        let rules = self.rule.as_deref().map(check_rules).transpose()?;
        Ok(Shape { groups, is_balanced: self.rebalance.unwrap_or(true), zones, settings, rules, limits })
    }
}

impl GroupEntry {
    fn check(&self) -> Result<Group, Mistake> {
        let name = self.name.get_ref();
        let address = |it: &Spanned<String>| {
            it.get_ref()
                .parse::<Address>()
                .map(String::from)
                .map_err(|error| (it.span().start, error.to_string()))
        };
        let mut replicas = self.servers.iter().map(address).collect::<Result<Vec<_>, _>>()?;
        require(&self.name, !replicas.is_empty(), || format!("group {name} has no server"))?;
        let plain = Group::new(0, name.clone(), replicas.remove(0));
        at(&self.name, Topology { groups: vec![plain.clone()], ..Topology::default() }.validate())?;
        if let Some(zones) = &self.zones {
            let (given, servers) = (zones.get_ref().len(), self.servers.len());
            require(zones, given == servers, || {
                format!("group {name} has {servers} servers, so it takes as many zones, not {given}")
            })?;
            zones
                .get_ref()
                .iter()
                .filter(|it| !it.is_empty())
                .try_for_each(|it| at(zones, check_zone(it)))?;
        }
        let group = Group {
            replicas,
            weight: self.weight.as_ref().map_or(plain.weight, |it| *it.get_ref()),
            durability: self.durability.unwrap_or_default(),
            min_replicas_to_write: self.min_replicas_to_write.unwrap_or(0),
            replica_reads: self.replica_reads.unwrap_or(false),
            max_replica_lag_ms: self
                .max_replica_lag
                .map_or(plain.max_replica_lag_ms, |it| it.0.as_millis() as u64),
            down_after_ms: self
                .down_after
                .as_ref()
                .map(|it| it.get_ref().0.as_millis() as u64)
                .filter(|ms| *ms > 0),
            quorum: self.quorum.filter(|it| *it > 0),
            parallel_syncs: self.parallel_syncs.map_or(plain.parallel_syncs, NonZeroU8::get),
            ..plain
        };
        if let Some(weight) = &self.weight {
            require(weight, group.weight.is_finite() && group.weight >= 0.0, || {
                "a weight is a number that is not negative".into()
            })?;
        }
        if let Some((written, ms)) = self.down_after.as_ref().zip(group.down_after_ms) {
            require(written, (MIN_DOWN_AFTER..=MAX_DOWN_AFTER).contains(&Duration::from_millis(ms)), || {
                format!("down_after is at least {MIN_DOWN_AFTER} and at most {MAX_DOWN_AFTER}")
            })?;
        }
        let (needed, listed) =
            (group.required_copies().max(group.min_replicas_to_write), group.replicas.len());
        require(&self.name, listed >= needed.into(), || {
            format!("writes to group {name} would need {needed} of its replicas, and it has {listed}")
        })?;
        Ok(group)
    }
}

fn check_rules(entries: &[Spanned<RuleEntry>]) -> Result<Vec<WantedRule>, Mistake> {
    let mut all = Vec::new();
    let check = |entry: &Spanned<RuleEntry>| {
        let RuleEntry { prefixes, databases, slot } = entry.get_ref();
        let prefixes = prefixes.iter().cloned().map(Scope::Prefix);
        let scopes = Vec::from_iter(prefixes.chain(databases.iter().copied().map(Scope::Database)));
        require(entry, !scopes.is_empty(), || "a rule takes prefixes or databases".into())?;
        all.extend(scopes.iter().map(|scope| Rule { scope: scope.clone(), slot: slot.unwrap_or(0) }));
        at(entry, Colocation::try_from(all.clone()).map(drop))?;
        Ok(WantedRule { scopes, slot: *slot })
    };
    entries.iter().map(check).collect()
}
