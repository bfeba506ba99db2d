//! Reading keys back from the cluster, in a form that can be compared whatever their encoding.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{DefaultHasher, Hash, Hasher};

use slotway_protocol::{Value, reply};
use slotway_topology::Group;

use super::copy::{KeyReader, Pieces};
use super::error::Outcome;
use super::key_type::KeyType;
use super::selection::Databases;
use super::wire::Endpoint;
use crate::drivers::servers::Servers;

/// Connections for reading from the cluster's primaries.
pub(crate) struct OwnerReaders<'a> {
    servers: &'a Servers,
    groups: &'a [Group],
    connected: BTreeMap<u16, KeyReader>,
}

impl<'a> OwnerReaders<'a> {
    pub(crate) fn new(servers: &'a Servers, groups: &'a [Group]) -> Self {
        Self { servers, groups, connected: BTreeMap::new() }
    }

    pub(crate) async fn reader(&mut self, id: u16, database: u8) -> Outcome<&mut KeyReader> {
        let group = self.groups.iter().find(|group| group.id == id).expect("an owner is a group");
        let reader = match self.connected.entry(id) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(KeyReader::connect(Endpoint::Primary(self.servers, group)).await?)
            }
        };
        reader.wire.select(database).await?;
        Ok(reader)
    }

    pub(super) async fn databases_in_use(&mut self) -> Outcome<Databases> {
        let mut all = Databases::default();
        for group in self.groups {
            all = all.with(self.reader(group.id, 0).await?.wire.databases_in_use().await?);
        }
        Ok(all)
    }
}

/// A key's type and content. A module's value cannot be read in any common form, so only its type counts.
pub(crate) async fn digest(reader: &mut KeyReader, name: &[u8]) -> Outcome<(Value, u64)> {
    let type_name = reader.wire.call(&[b"TYPE", name]).await?;
    let Some(kind) = KeyType::named(&type_name) else { return Ok((type_name, 0)) };
    let (mut pieces, mut sum, mut position) = (Pieces::begin(reader, name, kind).await?, 0_u64, 0_u64);
    while let Some(piece) = pieces.next(reader, name).await? {
        let items: Vec<_> = match kind {
            KeyType::Stream => reply::elements(&piece.0).unwrap_or_default().collect(),
            _ => piece.strings().collect(),
        };
        for item in items.chunks(if matches!(kind, KeyType::Hash | KeyType::SortedSet) { 2 } else { 1 }) {
            position += 1;
            sum = sum.wrapping_add(match (kind, item) {
                // Versions print the same score in different ways.
                (KeyType::SortedSet, [member, score]) => hash((member, parse_score(score))),
                (KeyType::Hash | KeyType::Set, _) => hash(item),
                _ => hash((position, item)),
            });
        }
    }
    if kind == KeyType::Stream {
        for group in
            reader.wire.read_value(&[b"XINFO", b"GROUPS", name]).await?.as_array().unwrap_or_default()
        {
            sum = sum
                .wrapping_add(hash(["name", "pending", "last-delivered-id"].map(|field| group.field(field))));
        }
    }
    Ok((type_name, sum))
}

fn parse_score(text: &[u8]) -> Option<u64> {
    Some((str::from_utf8(text).ok()?.parse::<f64>().ok()? + 0.0).to_bits())
}

pub(super) fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
