//! Short ways to say what a reply should be.
//!
//! Text matches a string of any kind, and a number an integer. An array, vector or tuple matches an array,
//! set or push item by item, and a map as its keys and values in turn. A [`Value`] matches only itself.

use std::fmt::Debug;

use slotway_protocol::Value;

const SHOWN_CHARACTERS: usize = 2000;

/// A pattern for a reply.
pub trait Expected: Debug {
    fn matches(&self, reply: &Value) -> bool;
}

/// Asserts that `reply` matches.
#[track_caller]
pub fn assert_reply(reply: &Value, expected: impl Expected) {
    assert_answer("the reply", reply, expected);
}

#[track_caller]
pub(crate) fn assert_answer(subject: &str, reply: &Value, expected: impl Expected) {
    if !expected.matches(reply) {
        let [subject, expected, reply] = [subject.to_owned(), format!("{expected:?}"), format!("{reply:?}")]
            .map(|text| text.chars().take(SHOWN_CHARACTERS).collect::<String>());
        panic!("{subject}\n  expected: {expected}\n    actual: {reply}");
    }
}

/// Either null.
#[derive(Clone, Copy, Debug)]
pub struct Null;

/// Anything but an error.
#[derive(Clone, Copy, Debug)]
pub struct Any;

/// An error that contains this text.
#[derive(Clone, Copy, Debug)]
pub struct Error<'a>(pub &'a str);

/// A string that contains this text.
#[derive(Clone, Copy, Debug)]
pub struct Contains<'a>(pub &'a str);

/// These items, in any order.
#[derive(Clone, Copy, Debug)]
pub struct Unordered<T>(pub T);

macro_rules! expected {
    ($($kind:ty),+ => |$expected:pat_param, $reply:ident| $matches:expr) => {$(
        impl Expected for $kind {
            fn matches(&self, $reply: &Value) -> bool {
                let $expected = self;
                $matches
            }
        }
    )+};
}

expected!(Null => |_, reply| reply.is_null());
expected!(Any => |_, reply| reply.as_error().is_none());
expected!(Error<'_> => |Error(text), reply| contains(reply.as_error(), text));
expected!(Contains<'_> => |Contains(text), reply| contains(reply.as_bytes(), text));
expected!(Value => |value, reply| value == reply);
expected!(str, String => |text, reply| reply.as_bytes() == Some(text.as_bytes()));
expected!([u8], Vec<u8> => |bytes, reply| reply.as_bytes() == Some(bytes));
expected!(i32, i64, u64, usize => |number, reply| reply.as_integer().map(i128::from) == Some(*number as i128));

fn contains(bytes: Option<&[u8]>, text: &str) -> bool {
    bytes.is_some_and(|bytes| String::from_utf8_lossy(bytes).contains(text))
}

fn items(reply: &Value) -> Option<Vec<&Value>> {
    match reply {
        Value::Map(pairs) => Some(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
        _ => Some(reply.as_array()?.iter().collect()),
    }
}

impl<T: Expected + ?Sized> Expected for &T {
    fn matches(&self, reply: &Value) -> bool {
        T::matches(self, reply)
    }
}

impl<T: Expected> Expected for [T] {
    fn matches(&self, reply: &Value) -> bool {
        let all_match = |items: Vec<&Value>| self.iter().zip(items).all(|(one, item)| one.matches(item));
        items(reply).is_some_and(|items| items.len() == self.len() && all_match(items))
    }
}

impl<T: Expected, const LENGTH: usize> Expected for [T; LENGTH] {
    fn matches(&self, reply: &Value) -> bool {
        self.as_slice().matches(reply)
    }
}

impl<T: Expected> Expected for Vec<T> {
    fn matches(&self, reply: &Value) -> bool {
        self.as_slice().matches(reply)
    }
}

impl<T: IntoIterator<Item: Expected> + Clone + Debug> Expected for Unordered<T> {
    fn matches(&self, reply: &Value) -> bool {
        let Some(mut left) = items(reply) else { return false };
        let take = |one: T::Item| {
            left.iter().position(|item| one.matches(item)).map(|at| left.swap_remove(at)).is_some()
        };
        self.0.clone().into_iter().all(take) && left.is_empty()
    }
}

macro_rules! tuples {
    ($(($($kind:ident $index:tt)*))+) => {$(
        impl<$($kind: Expected),*> Expected for ($($kind,)*) {
            fn matches(&self, reply: &Value) -> bool {
                <[&dyn Expected]>::matches(&[$(&self.$index),*], reply)
            }
        }
    )+};
}

tuples!(() (A 0) (A 0 B 1) (A 0 B 1 C 2) (A 0 B 1 C 2 D 3) (A 0 B 1 C 2 D 3 E 4) (A 0 B 1 C 2 D 3 E 4 F 5));
tuples!((A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9));
