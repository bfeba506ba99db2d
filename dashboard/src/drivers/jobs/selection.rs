//! Which keys of a server are wanted, and which group each goes to.

use std::collections::BTreeMap;

use slotway_protocol::slot::SLOT_COUNT;
use slotway_topology::{Colocation, DATABASE_COUNT, INTERNAL_PREFIX, Scope, SlotSet, Topology};

/// A key's slot, and the id of the group that gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub slot: u16,
    pub group: u16,
}

#[derive(Clone)]
pub(crate) struct Selection {
    rules: Colocation,
    /// By slot.
    destinations: Vec<Option<u16>>,
    scope: Option<Scope>,
    /// The slots that the server answers for, and the rules by which it does. Its other keys are strays.
    home: Option<(Colocation, SlotSet)>,
}

impl Selection {
    /// The keys whose slots, under `rules`, have a destination.
    pub(crate) fn new(rules: &Colocation, destination: impl Fn(u16) -> Option<u16>) -> Self {
        let destinations = (0..SLOT_COUNT as u16).map(destination).collect();
        Self { rules: rules.clone(), destinations, scope: None, home: None }
    }

    /// Every key, for the group that owns its slot under `rules`, unless that is the group `except`.
    pub(crate) fn to_owners(topology: &Topology, rules: &Colocation, except: Option<u16>) -> Self {
        let table = topology.slot_table();
        let owner = |slot| table.owner(slot).map(|position| topology.groups[position].id);
        Self::new(rules, |slot| owner(slot).filter(|&owner| Some(owner) != except))
    }

    pub(crate) fn in_scope(self, scope: Option<&Scope>) -> Self {
        Self { scope: scope.cloned(), ..self }
    }

    pub(crate) fn at_home(self, rules: &Colocation, slots: SlotSet) -> Self {
        Self { home: Some((rules.clone(), slots)), ..self }
    }

    pub(crate) fn exclude(&mut self, slots: &SlotSet) {
        slots.iter().for_each(|slot| self.destinations[usize::from(slot)] = None);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.destinations.iter().all(Option::is_none)
    }

    /// The id of the group that gets the keys of `slot`.
    pub(crate) fn destination(&self, slot: u16) -> Option<u16> {
        self.destinations[usize::from(slot)]
    }

    /// The wanted keys among `names`, by the id of the group that gets them.
    pub(crate) fn by_group<'a>(
        &self,
        database: u8,
        names: impl Iterator<Item = &'a [u8]>,
    ) -> BTreeMap<u16, Vec<&'a [u8]>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (name, placement) in names.filter_map(|name| Some((name, self.place(database, name)?))) {
            groups.entry(placement.group).or_default().push(name);
        }
        groups
    }

    /// Whether any slot goes to this group.
    pub(crate) fn feeds(&self, group: u16) -> bool {
        self.destinations.contains(&Some(group))
    }

    #[inline]
    pub(crate) fn place(&self, database: u8, key: &[u8]) -> Option<Placement> {
        let slot = self.rules.slot(database, key);
        let group = self.destination(slot)?;
        let is_wanted = self.databases().contains(database)
            && !key.starts_with(INTERNAL_PREFIX)
            && self.prefix().is_none_or(|prefix| key.starts_with(prefix))
            && self.home.as_ref().is_none_or(|(rules, slots)| slots.contains(rules.slot(database, key)));
        is_wanted.then_some(Placement { slot, group })
    }

    /// The databases that can have a wanted key.
    pub(crate) fn databases(&self) -> Databases {
        match self.scope {
            Some(Scope::Database(only)) => Databases::only(only),
            _ => Databases::ALL,
        }
    }

    /// A pattern for SCAN that every wanted key matches.
    pub(crate) fn pattern(&self) -> Option<Vec<u8>> {
        Some(self.prefix()?.iter().flat_map(|&byte| [b'\\', byte]).chain([b'*']).collect())
    }

    fn prefix(&self) -> Option<&[u8]> {
        if let Some(Scope::Prefix(prefix)) = &self.scope { Some(&prefix.0) } else { None }
    }
}

/// Some of the cluster's databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Databases(u16);

const _: () = assert!(DATABASE_COUNT == u16::BITS as usize);

impl Databases {
    pub(crate) const ALL: Self = Self(u16::MAX);

    /// None, if the cluster has no such database.
    pub(crate) fn only(database: u8) -> Self {
        Self(1_u16.checked_shl(database.into()).unwrap_or(0))
    }

    pub(crate) fn contains(self, database: u8) -> bool {
        self.0 & Self::only(database).0 != 0
    }

    pub(crate) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn within(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = u8> {
        (0..DATABASE_COUNT as u8).filter(move |&database| self.contains(database))
    }
}
