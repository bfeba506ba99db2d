//! Hashes: packed in insertion order while small, and a table after that.

use either::Either;

use super::element::Item;
use super::packed::{Packed, are_distinct};
use super::{Blob, Dict, Element, EncodingLimits, extrapolate};

/// A map from fields to values.
#[derive(Clone)]
pub struct Hash(Storage);

#[derive(Clone)]
enum Storage {
    Packed(Packed),
    Table(Box<Dict<Blob>>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Storage::Packed(Packed::default()))
    }
}

impl Hash {
    /// Builds a hash in one pass, or returns `None` if a field repeats.
    pub fn collect(pairs: &[[Blob; 2]], limits: &EncodingLimits) -> Option<Self> {
        let texts = pairs.as_flattened();
        let longest_bytes = texts.iter().map(|text| text.len()).max().unwrap_or(0);
        if pairs.len() <= limits.hash_max_listpack_entries
            && longest_bytes <= limits.hash_max_listpack_value
            && Packed::can_hold(texts.len(), longest_bytes)
        {
            let packed = Packed::collect(texts.iter().map(|text| Item::of(text)));
            return are_distinct(pairs.iter().map(|[field, _]| &**field))
                .then_some(Self(Storage::Packed(packed)));
        }
        let mut hash = Self(Storage::Table(Box::default()));
        pairs.iter().all(|[field, value]| hash.insert(field, value, limits)).then_some(hash)
    }

    /// The number of fields.
    pub fn len(&self) -> usize {
        match &self.0 {
            Storage::Packed(packed) => packed.len() / 2,
            Storage::Table(table) => table.len(),
        }
    }

    /// The value of `field`.
    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        match &self.0 {
            Storage::Packed(packed) => packed.find::<2>(field)?.1.next().map(Element::from),
            Storage::Table(table) => table.get(field).map(Element::from),
        }
    }

    /// Sets `field` and returns whether it is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &EncodingLimits) -> bool {
        let count = self.len() + 1;
        let packed = match &mut self.0 {
            Storage::Packed(packed) => packed,
            Storage::Table(table) => return table.insert(field, value.into()).is_none(),
        };
        let longest_bytes = field.len().max(value.len());
        if longest_bytes <= limits.hash_max_listpack_value && Packed::can_hold(2 * count, longest_bytes) {
            if let Some((_, mut cursor)) = packed.find::<2>(field) {
                let start = cursor.offset();
                cursor.next();
                packed.splice(start..cursor.offset(), 1, [Item::of(value)]);
                return false;
            }
            if count <= limits.hash_max_listpack_entries {
                packed.append([Item::of(field), Item::of(value)]);
                return true;
            }
        }
        let mut table = Dict::new();
        for (field, value) in self.iter() {
            table.insert(&field, value.into());
        }
        self.0 = Storage::Table(Box::new(table));
        self.insert(field, value, limits)
    }

    /// Removes `field` and returns whether it was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Storage::Packed(packed) => {
                let Some((start, mut cursor)) = packed.find::<2>(field) else { return false };
                cursor.next();
                packed.splice(start..cursor.offset(), 2, []);
                true
            }
            Storage::Table(table) => table.remove(field).is_some(),
        }
    }

    /// Every field with its value.
    pub fn iter(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
        match &self.0 {
            Storage::Packed(packed) => {
                Either::Left(packed.pairs().map(|pair| (pair.0.into(), pair.1.into())))
            }
            Storage::Table(table) => Either::Right(table.iter().map(|pair| (pair.0.into(), pair.1.into()))),
        }
    }

    /// A random field with its value.
    pub fn random(&self) -> Option<(Element<'_>, Element<'_>)> {
        match &self.0 {
            Storage::Packed(_) => self.iter().nth(fastrand::usize(..self.len().max(1))),
            Storage::Table(table) => table.random().map(|(field, value)| (field.into(), value.into())),
        }
    }

    /// One step of HSCAN: visits about `count` fields and returns the next cursor.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Element<'a>, Element<'a>),
    ) -> u64 {
        if let Storage::Table(table) = &self.0 {
            return table.scan_some(cursor, count, |field, value| visit(field.into(), value.into()));
        }
        self.iter().for_each(|(field, value)| visit(field, value));
        0
    }

    pub(super) fn encoding_name(&self) -> &'static str {
        match self.0 {
            Storage::Packed(_) => "listpack",
            Storage::Table(_) => "hashtable",
        }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        match &self.0 {
            Storage::Packed(packed) => packed.heap_bytes(),
            Storage::Table(table) => {
                let sizes = table.iter().map(|(field, value)| field.heap_bytes() + value.heap_bytes());
                size_of::<Dict<Blob>>() + table.table_bytes() + extrapolate(sizes, table.len(), samples)
            }
        }
    }
}
