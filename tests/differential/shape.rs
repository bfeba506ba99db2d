//! A reply with the parts that Redis leaves open marked as such.

use std::fmt;

use slotway_harness::{PATIENCE, Value};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Exact(Value),
    /// The type's marker on the wire, and the items. A map has its keys and values in turn.
    Aggregate(char, Vec<Shape>),
    /// A time that depends on the moment at which a command ran.
    Clock {
        milliseconds: i128,
    },
    /// Anything that fits this description.
    Open(String),
}

impl From<&Value> for Shape {
    fn from(reply: &Value) -> Self {
        let marker = match reply {
            Value::Array(_) => '*',
            Value::Set(_) => '~',
            Value::Push(_) => '>',
            Value::Map(pairs) => {
                let items = pairs.iter().flat_map(|(key, value)| [key.into(), value.into()]);
                return Self::Aggregate('%', items.collect());
            }
            scalar => return Self::Exact(scalar.clone()),
        };
        Self::Aggregate(marker, reply.as_array().unwrap_or_default().iter().map(Self::from).collect())
    }
}

impl Shape {
    /// The first part of this that is as none of the oracles has it, beside what they have there.
    pub fn departure<'a>(&'a self, oracles: &[&'a Shape]) -> Option<(&'a Shape, Vec<&'a Shape>)> {
        if oracles.iter().any(|oracle| self.is_close_to(oracle)) {
            return None;
        }
        let alike: Vec<_> = oracles.iter().filter(|oracle| self.has_outline_of(oracle)).collect();
        if alike.is_empty() {
            return Some((self, oracles.to_vec()));
        }
        let parts = |at: usize| alike.iter().map(|oracle| &oracle.items()[at]).collect::<Vec<_>>();
        self.items().iter().enumerate().find_map(|(at, item)| item.departure(&parts(at)))
    }

    fn is_close_to(&self, other: &Shape) -> bool {
        match (self, other) {
            (Self::Clock { milliseconds: ours }, Self::Clock { milliseconds: theirs }) => {
                ours.abs_diff(*theirs) < PATIENCE.as_millis()
            }
            _ => self == other,
        }
    }

    fn has_outline_of(&self, other: &Shape) -> bool {
        let (Self::Aggregate(marker, items), Self::Aggregate(their_marker, theirs)) = (self, other) else {
            return false;
        };
        marker == their_marker && items.len() == theirs.len()
    }

    pub fn items(&self) -> &[Shape] {
        if let Self::Aggregate(_, items) = self { items } else { &[] }
    }

    pub fn items_mut(&mut self) -> &mut [Shape] {
        if let Self::Aggregate(_, items) = self { items } else { &mut [] }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Exact(value) = self { value.as_bytes() } else { None }
    }

    /// The scalars at every depth, in order.
    pub fn leaves(&mut self) -> Vec<&mut Shape> {
        match self {
            Self::Aggregate(_, items) => items.iter_mut().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }

    /// Calls `change` with the name and value of each field of a map, or of the array that stands for one.
    pub fn each_field(&mut self, mut change: impl FnMut(&[u8], &mut Shape)) {
        for [name, value] in self.items_mut().as_chunks_mut().0 {
            change(name.bytes().unwrap_or_default(), value);
        }
    }

    /// Forgets the order of the items.
    pub fn sort(&mut self) {
        self.items_mut().sort();
    }

    /// Forgets the order of items that come in pairs.
    pub fn sort_pairs(&mut self) {
        self.items_mut().as_chunks_mut::<2>().0.sort();
    }

    /// Keeps only the type of a number or a string. Errors and nulls stay as they are.
    pub fn open(&mut self) {
        let description = match self {
            Self::Exact(Value::Integer(_)) => "an integer",
            Self::Exact(Value::Bulk(_)) => "a string",
            Self::Exact(Value::Simple(_)) => "a status",
            Self::Exact(Value::Verbatim(_)) => "a text",
            Self::Exact(Value::Double(_)) => "a double",
            _ => return,
        };
        *self = Self::Open(description.to_owned());
    }

    /// Marks an integer as a time. Negative ones are codes, and stay exact.
    pub fn clock(&mut self, unit_ms: i128) {
        if let Self::Exact(Value::Integer(units @ 0..)) = self {
            *self = Self::Clock { milliseconds: i128::from(*units) * unit_ms };
        }
    }
}

impl fmt::Debug for Shape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(value) => value.fmt(out),
            Self::Aggregate(marker, items) => write!(out, "{marker}{items:?}"),
            Self::Clock { milliseconds } => write!(out, "about {milliseconds} ms"),
            Self::Open(description) => write!(out, "({description})"),
        }
    }
}
