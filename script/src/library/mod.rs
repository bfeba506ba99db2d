//! The libraries that Redis gives scripts beside Lua's own.

mod bit;
mod json;
mod message_pack;
mod random;
mod structure;

pub(crate) use random::seed;

use super::sandbox::define;
use super::vm::{Kind, Native, Stack};

/// Adds them to the globals.
pub(super) fn open(stack: Stack) {
    let libraries =
        [("bit", bit::FUNCTIONS), ("cmsgpack", message_pack::FUNCTIONS), ("struct", structure::FUNCTIONS)];
    for (name, functions) in libraries {
        stack.push_table(0, functions.len());
        define(stack, stack.top(), functions);
        stack.set_field(Stack::GLOBALS, name);
    }
    stack.push_field(Stack::GLOBALS, "cmsgpack");
    set_identity(stack, "cmsgpack", "lua-cmsgpack 0.4.0");
    stack.push_field(Stack::GLOBALS, "math");
    define(stack, stack.top(), random::FUNCTIONS);
    stack.pop(2);
    json::push(stack);
    stack.set_field(Stack::GLOBALS, "cjson");
}

type Functions = &'static [(&'static str, Native)];

/// Tells scripts which library, in which version, the table on top behaves as.
fn set_identity(stack: Stack, name: &str, version: &str) {
    for (field, text) in [("_NAME", name), ("_VERSION", version)] {
        stack.push_bytes(text);
        stack.set_field(-2, field);
    }
}

/// The greatest key and the number of keys of the table on top, if all are whole numbers from 1 up.
fn measure_array(stack: Stack) -> Option<(usize, usize)> {
    let (mut greatest, mut count) = (0, 0);
    stack.push_nil();
    while stack.next(-2) {
        let key = if stack.kind(-2) == Kind::Number { stack.number(-2) } else { 0.0 };
        if key < 1.0 || f64::from(key as i32) != key {
            stack.pop(2);
            return None;
        }
        (greatest, count) = (greatest.max(key as usize), count + 1);
        stack.pop(1);
    }
    Some((greatest, count))
}
