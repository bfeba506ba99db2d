//! The servers that a job takes keys from, and which keys it takes from each.

use std::collections::BTreeMap;

use slotway_coordination::job::{Origin, Work};
use slotway_link::Address;
use slotway_protocol::Value;
use slotway_topology::{Colocation, Group, Scope, SlotRange, SlotSet, Topology};

use super::error::{JobError, Outcome};
use super::selection::Selection;
use super::wire::Endpoint;
use crate::drivers::servers::Servers;

/// A server that keys are taken from.
pub(crate) struct Source {
    pub place: Place,
    pub selection: Selection,
}

pub(crate) enum Place {
    Group(Group),
    Outside(Origin),
}

impl Source {
    /// The sources of the part of `work` whose source is named `part`, or else of all its parts.
    pub(crate) async fn all(
        servers: &Servers,
        work: &Work,
        part: Option<&str>,
        topology: &Topology,
    ) -> Outcome<Vec<Self>> {
        let current = &topology.colocation;
        let select = |group: &Group| match work {
            Work::Slots(moves) => {
                let moves: Vec<_> = moves.iter().filter(|one| one.from == group.name).collect();
                let to = |slot| topology.group(&moves.iter().find(|one| one.slots.contains(slot))?.to);
                let is_wanted = !moves.is_empty() && part.is_none_or(|part| part == group.name);
                is_wanted.then(|| Selection::new(current, |slot| to(slot).map(|group| group.id)))
            }
            // Strays go along, so a group without slots is a source too.
            Work::Rules { scope, rules } => {
                Some(Selection::to_owners(topology, rules, Some(group.id)).in_scope(Some(scope)))
            }
            _ => Some(Selection::to_owners(topology, current, Some(group.id))),
        };
        if let Work::Import(import) = work {
            return of_import(servers, &import.origin, topology).await;
        }
        let source =
            |group: &Group| Some(Self { selection: select(group)?, place: Place::Group(group.clone()) });
        Ok(topology.groups.iter().filter_map(source).collect())
    }

    /// The keys that a group owns, which stay where they are.
    pub(crate) fn own_keys(topology: &Topology, group: &Group) -> Self {
        let owned = SlotSet::of(&group.slots);
        let selection = Selection::new(&topology.colocation, |slot| owned.contains(slot).then_some(group.id));
        Self { place: Place::Group(group.clone()), selection }
    }

    pub(super) fn endpoint<'a>(&'a self, servers: &'a Servers) -> Endpoint<'a> {
        match &self.place {
            Place::Group(group) => Endpoint::Primary(servers, group),
            Place::Outside(origin) => Endpoint::Outside(servers, origin),
        }
    }

    pub(crate) fn name(&self) -> String {
        match &self.place {
            Place::Group(group) => group.name.clone(),
            Place::Outside(origin) => origin.address.clone(),
        }
    }
}

/// The origin itself or, if it is part of a Redis Cluster, each of that cluster's primaries.
pub(super) async fn of_import(
    servers: &Servers,
    origin: &Origin,
    topology: &Topology,
) -> Outcome<Vec<Source>> {
    let scope = origin.database.map(Scope::Database);
    let selection = Selection::to_owners(topology, &topology.colocation, None).in_scope(scope.as_ref());
    let mut wire = Endpoint::Outside(servers, origin).connect().await?;
    if wire.info("cluster").await?.field("cluster_enabled") != Some("1") {
        return Ok(vec![Source { place: Place::Outside(origin.clone()), selection }]);
    }
    let mut primaries = BTreeMap::<Address, Vec<SlotRange>>::new();
    for entry in wire.call(&[b"CLUSTER", b"SLOTS"]).await?.as_array().unwrap_or_default() {
        let (range, address) = served_range(entry, origin).ok_or_else(|| wire.malformed("CLUSTER SLOTS"))?;
        primaries.entry(address).or_default().push(range);
    }
    if primaries.is_empty() {
        return Err(JobError::Stop(format!("{} is in cluster mode, and no server has any slot", wire.name)));
    }
    let source = |(address, ranges): (Address, Vec<SlotRange>)| Source {
        place: Place::Outside(Origin { address: address.to_string(), ..origin.clone() }),
        selection: selection.clone().at_home(&Colocation::default(), SlotSet::of(&ranges)),
    };
    Ok(primaries.into_iter().map(source).collect())
}

fn served_range(entry: &Value, origin: &Origin) -> Option<(SlotRange, Address)> {
    let number = |value: &Value| u16::try_from(value.as_integer()?).ok();
    let [first, last, primary, ..] = entry.as_array()? else { return None };
    let [host, port, ..] = primary.as_array()? else { return None };
    // A server that does not know its own address leaves it out.
    let asked: Address = origin.address.parse().ok()?;
    let host = host.as_str().filter(|host| !host.is_empty()).unwrap_or(asked.host());
    Some((SlotRange::new(number(first)?, number(last)?)?, Address::new(host, number(port)?)))
}
