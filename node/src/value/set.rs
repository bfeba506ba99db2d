//! Sets: sorted integers or packed members while small, and a table after that.

use either::Either;
use slotway_protocol::number::parse_i64;

use super::element::Item;
use super::integer_set::IntegerSet;
use super::packed::{Packed, are_distinct};
use super::{Dict, Element, EncodingLimits, extrapolate};

/// A set of byte strings.
#[derive(Clone)]
pub struct Set(Storage);

#[derive(Clone)]
enum Storage {
    Integers(IntegerSet),
    Packed(Packed),
    Table(Box<Dict<()>>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Storage::Integers(IntegerSet::default()))
    }
}

fn is_packable(count: usize, longest_bytes: usize, limits: &EncodingLimits) -> bool {
    count <= limits.set_max_listpack_entries
        && longest_bytes <= limits.set_max_listpack_value
        && Packed::can_hold(count, longest_bytes)
}

impl Set {
    /// Builds a set in one pass, or returns `None` if a member repeats.
    pub fn collect(members: &[impl AsRef<[u8]>], limits: &EncodingLimits) -> Option<Self> {
        let mut members = members.iter().map(AsRef::as_ref);
        if members.len() <= limits.set_max_intset_entries
            && let Some(numbers) = members.clone().map(parse_i64).collect()
        {
            return Some(Self(Storage::Integers(IntegerSet::collect(numbers)?)));
        }
        if is_packable(members.len(), members.clone().map(<[u8]>::len).max().unwrap_or(0), limits) {
            let packed = Packed::collect(members.clone().map(Item::of));
            return are_distinct(members).then_some(Self(Storage::Packed(packed)));
        }
        let mut set = Self(Storage::Table(Box::default()));
        members.all(|member| set.insert(member, limits)).then_some(set)
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.0 {
            Storage::Integers(integers) => integers.len(),
            Storage::Packed(packed) => packed.len(),
            Storage::Table(table) => table.len(),
        }
    }

    /// Whether `member` is in the set.
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Storage::Integers(integers) => parse_i64(member).is_some_and(|number| integers.contains(number)),
            Storage::Packed(packed) => packed.find::<1>(member).is_some(),
            Storage::Table(table) => table.contains(member),
        }
    }

    /// Adds `member` and returns whether it is new.
    pub fn insert(&mut self, member: &[u8], limits: &EncodingLimits) -> bool {
        match &mut self.0 {
            Storage::Table(table) => return table.insert(member, ()).is_none(),
            Storage::Packed(packed) if packed.find::<1>(member).is_some() => return false,
            Storage::Packed(packed) if is_packable(packed.len() + 1, member.len(), limits) => {
                packed.append([Item::of(member)]);
                return true;
            }
            Storage::Packed(_) => self.make_table(),
            Storage::Integers(integers) => match parse_i64(member) {
                Some(number) if integers.len() < limits.set_max_intset_entries => {
                    return integers.insert(number);
                }
                Some(number) if integers.contains(number) => return false,
                Some(_) if integers.len() > 0 => self.make_table(),
                _ => {
                    let lengths = integers.iter().map(|number| Element::from(number).len());
                    if is_packable(integers.len() + 1, lengths.fold(member.len(), usize::max), limits) {
                        self.0 = Storage::Packed(Packed::collect(integers.iter().map(Item::Integer)));
                    } else {
                        self.make_table();
                    }
                }
            },
        }
        self.insert(member, limits)
    }

    /// Removes `member` and returns whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Storage::Integers(integers) => parse_i64(member).is_some_and(|number| integers.remove(number)),
            Storage::Packed(packed) => {
                let Some((start, cursor)) = packed.find::<1>(member) else { return false };
                packed.splice(start..cursor.offset(), 1, []);
                true
            }
            Storage::Table(table) => table.remove(member).is_some(),
        }
    }

    /// Every member.
    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        match &self.0 {
            Storage::Integers(integers) => Either::Left(Either::Left(integers.iter().map(Element::from))),
            Storage::Packed(packed) => Either::Left(Either::Right(packed.items().map(Element::from))),
            Storage::Table(table) => Either::Right(table.iter().map(|(member, ())| member.into())),
        }
    }

    /// A random member.
    pub fn random(&self) -> Option<Element<'_>> {
        let index = || (self.len() > 0).then(|| fastrand::usize(..self.len()));
        match &self.0 {
            Storage::Integers(integers) => Some(integers.get(index()?).into()),
            Storage::Packed(packed) => packed.items().nth(index()?).map(Element::from),
            Storage::Table(table) => table.random().map(|(member, ())| member.into()),
        }
    }

    /// One step of SSCAN: visits about `count` members and returns the next cursor.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Element<'a>)) -> u64 {
        if let Storage::Table(table) = &self.0 {
            return table.scan_some(cursor, count, |member, ()| visit(member.into()));
        }
        self.iter().for_each(visit);
        0
    }

    fn make_table(&mut self) {
        let mut table = Dict::new();
        for member in self.iter() {
            table.insert(&member, ());
        }
        self.0 = Storage::Table(Box::new(table));
    }

    pub(super) fn encoding_name(&self) -> &'static str {
        match self.0 {
            Storage::Integers(_) => "intset",
            Storage::Packed(_) => "listpack",
            Storage::Table(_) => "hashtable",
        }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        match &self.0 {
            Storage::Integers(integers) => integers.heap_bytes(),
            Storage::Packed(packed) => packed.heap_bytes(),
            Storage::Table(table) => {
                let sizes = table.iter().map(|(member, ())| member.heap_bytes());
                size_of::<Dict<()>>() + table.table_bytes() + extrapolate(sizes, table.len(), samples)
            }
        }
    }
}
