//! `cjson`, and its settings.

mod decode;
mod encode;

use super::{Functions, set_identity};
use crate::vm::{Failure, Kind, Returns, Stack, upvalue};

/// The marker that stands for JSON's null.
const NULL: usize = 0;

/// Each is an element of a table that the functions of one instance share.
#[derive(Clone, Copy)]
enum Setting {
    SparseConvert = 1,
    SparseRatio,
    SparseSafe,
    EncodeMaxDepth,
    DecodeMaxDepth,
    Precision,
    KeepBuffer,
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

/// In the order of [`Setting`].
const DEFAULTS: [i32; 9] = [0, 2, 10, 1000, 1000, 14, 1, 0, 1];
const SWITCH: &[&str] = &["off", "on"];

const FUNCTIONS: Functions = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", |stack| {
        allow_arguments(stack, 3)?;
        Ok(Setting::SparseConvert.choose(stack, SWITCH)?
            + Setting::SparseRatio.adjust(stack, 2, 0, i32::MAX)?
            + Setting::SparseSafe.adjust(stack, 3, 0, i32::MAX)?)
    }),
    ("encode_max_depth", |stack| Setting::EncodeMaxDepth.adjust(allow_arguments(stack, 1)?, 1, 1, i32::MAX)),
    ("decode_max_depth", |stack| Setting::DecodeMaxDepth.adjust(allow_arguments(stack, 1)?, 1, 1, i32::MAX)),
    ("encode_number_precision", |stack| Setting::Precision.adjust(allow_arguments(stack, 1)?, 1, 1, 14)),
    ("encode_keep_buffer", |stack| Setting::KeepBuffer.choose(allow_arguments(stack, 1)?, SWITCH)),
    ("encode_invalid_numbers", |stack| {
        Setting::EncodeInvalidNumbers.choose(allow_arguments(stack, 1)?, &["off", "on", "null"])
    }),
    ("decode_invalid_numbers", |stack| {
        Setting::DecodeInvalidNumbers.choose(allow_arguments(stack, 1)?, SWITCH)
    }),
    ("new", |stack| {
        push(stack);
        Ok(1)
    }),
];

/// Pushes an instance of the library with settings of its own.
pub(super) fn push(stack: Stack) {
    stack.push_table(0, 0);
    stack.push_table(DEFAULTS.len(), 0);
    for (value, position) in DEFAULTS.into_iter().zip(1..) {
        stack.push_number(value);
        stack.set_element(-2, position);
    }
    for &(name, function) in FUNCTIONS {
        stack.push_copy(-1);
        stack.push_closure(function, 1);
        stack.set_field(-3, name);
    }
    stack.pop(1);
    stack.push_marker(NULL);
    stack.set_field(-2, "null");
    set_identity(stack, "cjson", "2.1.0");
}

/// Refuses more than `count` arguments, and pads fewer with nil.
fn allow_arguments(stack: Stack, count: i32) -> Result<Stack, Failure> {
    Failure::unless(stack.top() <= count, count + 1, "found too many arguments")?;
    stack.set_top(count);
    Ok(stack)
}

impl Setting {
    fn get(self, stack: Stack) -> usize {
        stack.push_element(upvalue(1), self as usize);
        let value = stack.number(-1);
        stack.pop(1);
        value as usize
    }

    fn set(self, stack: Stack, value: i32) {
        stack.push_number(value);
        stack.set_element(upvalue(1), self as usize);
    }

    /// Takes a number from the argument at `position`, unless that is nil, and returns the setting.
    fn adjust(self, stack: Stack, position: i32, least: i32, greatest: i32) -> Returns {
        if !stack.is_omitted(position) {
            let value = stack.integer_argument(position)?;
            let problem = format!("expected integer between {least} and {greatest}");
            Failure::unless((least..=greatest).contains(&value), 1, &problem)?;
            self.set(stack, value);
        }
        stack.push_number(self.get(stack) as f64);
        Ok(1)
    }

    /// The same for one of `names` in the first argument. Booleans stand for the first two.
    fn choose(self, stack: Stack, names: &[&str]) -> Returns {
        match stack.kind(1) {
            Kind::Nil => {}
            Kind::Boolean => self.set(stack, stack.is_true(1).into()),
            _ => {
                let name = String::from_utf8_lossy(stack.bytes_argument(1)?);
                let choice = names.iter().position(|known| *known == name);
                let choice =
                    choice.ok_or_else(|| Failure::Argument(1, format!("invalid option '{name}'")))?;
                self.set(stack, choice as i32);
            }
        }
        match self.get(stack) {
            choice @ ..2 => stack.push_boolean(choice == 1),
            choice => stack.push_bytes(names[choice]),
        }
        Ok(1)
    }
}
