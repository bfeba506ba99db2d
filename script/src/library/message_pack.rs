//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::{Functions, measure_array};
use crate::convert::truncate;
use crate::vm::{Failure, Kind, Returns, Stack};

/// A table inside this many others is packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;

pub(super) const FUNCTIONS: Functions = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0, 0)),
    ("unpack_one", |stack| unpack(stack, 1, stack.integer_argument_or(2, 0)?)),
    ("unpack_limit", |stack| unpack(stack, stack.integer_argument(2)?, stack.integer_argument_or(3, 0)?)),
];

/// The first bytes of values. Where a type has several widths, each is twice the one before.
mod tag {
    pub const SHORT_MAP: u8 = 0x80;
    pub const SHORT_ARRAY: u8 = 0x90;
    pub const SHORT_STRING: u8 = 0xA0;
    pub const NIL: u8 = 0xC0;
    pub const FALSE: u8 = 0xC2;
    pub const TRUE: u8 = 0xC3;
    pub const FLOAT_32: u8 = 0xCA;
    pub const FLOAT_64: u8 = 0xCB;
    pub const UNSIGNED_8: u8 = 0xCC;
    pub const SIGNED_8: u8 = 0xD0;
    pub const SIGNED_64: u8 = 0xD3;
    pub const STRING_8: u8 = 0xD9;
    pub const ARRAY_16: u8 = 0xDC;
    pub const MAP_16: u8 = 0xDE;
    pub const SHORT_NEGATIVE: u8 = 0xE0;
}

fn pack(stack: Stack) -> Returns {
    Failure::unless(stack.top() > 0, 0, "MessagePack pack needs input.")?;
    let room = stack.reserve(4 * MAX_PACKED_DEPTH as i32);
    Failure::unless(room, 0, "Too many arguments for MessagePack pack.")?;
    let mut output = Vec::with_capacity(128);
    for position in 1..=stack.top() {
        stack.push_copy(position);
        write_value(stack, 0, &mut output)?;
    }
    stack.push_bytes(output);
    Ok(1)
}

/// Pops a value and writes it.
fn write_value(stack: Stack, depth: usize, output: &mut Vec<u8>) -> Result<(), Failure> {
    match stack.kind(-1) {
        Kind::Boolean => output.push(if stack.is_true(-1) { tag::TRUE } else { tag::FALSE }),
        Kind::Number => write_number(stack.number(-1), output),
        Kind::String => {
            let bytes = stack.as_bytes(-1).unwrap_or_default();
            match bytes.len() {
                length @ ..32 => output.push(tag::SHORT_STRING | length as u8),
                length => write_unsigned(tag::STRING_8, 1, length as u64, output),
            }
            output.extend_from_slice(bytes);
        }
        Kind::Table if depth < MAX_PACKED_DEPTH => write_table(stack, depth + 1, output)?,
        _ => output.push(tag::NIL),
    }
    stack.pop(1);
    Failure::unless_room_for(output, stack)
}

/// Writes `bits` in the narrowest width that holds `needed_bits`, given the tag and size of the first width.
fn write_narrowest(mut tag: u8, mut bytes: usize, needed_bits: u32, bits: u64, output: &mut Vec<u8>) {
    while bytes * 8 < needed_bits as usize {
        (tag, bytes) = (tag + 1, bytes * 2);
    }
    output.push(tag);
    output.extend_from_slice(&bits.to_be_bytes()[8 - bytes..]);
}

fn write_unsigned(first_tag: u8, first_bytes: usize, number: u64, output: &mut Vec<u8>) {
    write_narrowest(first_tag, first_bytes, 64 - number.leading_zeros(), number, output);
}

fn write_number(number: f64, output: &mut Vec<u8>) {
    match truncate(number) {
        integer if integer as f64 != number => match f64::from(number as f32) == number {
            true => write_narrowest(tag::FLOAT_32, 4, 32, (number as f32).to_bits().into(), output),
            false => write_narrowest(tag::FLOAT_64, 8, 64, number.to_bits(), output),
        },
        integer @ -32..128 => output.push(integer as u8),
        integer @ 0.. => write_unsigned(tag::UNSIGNED_8, 1, integer as u64, output),
        integer => write_narrowest(tag::SIGNED_8, 1, 65 - integer.leading_ones(), integer as u64, output),
    }
}

fn write_table(stack: Stack, depth: usize, output: &mut Vec<u8>) -> Result<(), Failure> {
    let mut write_header = |short_tag: u8, long_tag, count: usize| match count {
        ..16 => output.push(short_tag | count as u8),
        _ => write_unsigned(long_tag, 2, count as u64, output),
    };
    if let Some((_, count)) = measure_array(stack).filter(|(greatest, count)| greatest == count) {
        write_header(tag::SHORT_ARRAY, tag::ARRAY_16, count);
        for position in 1..=count {
            stack.push_element(-1, position);
            write_value(stack, depth, output)?;
        }
        return Ok(());
    }
    stack.push_nil();
    let count = std::iter::from_fn(|| stack.next(-2).then(|| stack.pop(1))).count();
    write_header(tag::SHORT_MAP, tag::MAP_16, count);
    stack.push_nil();
    while stack.next(-2) {
        stack.push_copy(-2);
        write_value(stack, depth, output)?;
        write_value(stack, depth, output)?;
    }
    Ok(())
}

/// Returns up to `limit` values from `offset` on, after the offset of the next or -1. With both 0, it returns
/// all values and no offset.
fn unpack(stack: Stack, limit: i32, offset: i32) -> Returns {
    let data = stack.bytes_argument(1)?;
    let length = data.len();
    if offset < 0 || limit < 0 {
        return Err(Failure::new(format!(
            "Invalid request to unpack with offset of {offset} and limit of {length}."
        )));
    }
    let rest = data.get(offset as usize..);
    let rest = rest
        .ok_or_else(|| Failure::new(format!("Start offset {offset} greater than input length {length}.")))?;
    let (mut reader, takes_all) = (Reader { stack, rest }, limit == 0 && offset == 0);
    stack.set_top(1);
    while !reader.rest.is_empty() && (takes_all || stack.top() <= limit) {
        reader.push_value()?;
    }
    if !takes_all {
        stack.push_number(if reader.rest.is_empty() { -1.0 } else { (length - reader.rest.len()) as f64 });
        stack.insert(2);
    }
    Ok(stack.top() - 1)
}

struct Reader<'a> {
    stack: Stack<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, bytes: usize) -> Result<&'a [u8], Failure> {
        self.rest.split_off(..bytes).ok_or_else(|| Failure::new("Missing bytes in input."))
    }

    fn unsigned(&mut self, bytes: usize) -> Result<u64, Failure> {
        Ok(self.take(bytes)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn push_value(&mut self) -> Result<(), Failure> {
        // Each level of nesting holds a table on the stack, so this bounds the recursion too.
        if !self.stack.reserve(3) {
            return Err(Failure::new(
                "stack overflow (too many return values at once; use unpack_one or unpack_limit instead.)",
            ));
        }
        match self.take(1)?[0] {
            tag @ tag::SHORT_MAP..tag::SHORT_ARRAY => self.push_map((tag - tag::SHORT_MAP).into()),
            tag @ tag::SHORT_ARRAY..tag::SHORT_STRING => self.push_array((tag - tag::SHORT_ARRAY).into()),
            tag @ tag::ARRAY_16..tag::MAP_16 => {
                self.unsigned(2 << (tag - tag::ARRAY_16)).and_then(|count| self.push_array(count))
            }
            tag @ tag::MAP_16..tag::SHORT_NEGATIVE => {
                self.unsigned(2 << (tag - tag::MAP_16)).and_then(|count| self.push_map(count))
            }
            tag => self.push_scalar(tag),
        }
    }

    fn push_scalar(&mut self, tag: u8) -> Result<(), Failure> {
        let stack = self.stack;
        match tag {
            ..tag::SHORT_MAP | tag::SHORT_NEGATIVE.. => stack.push_number(tag as i8),
            tag::SHORT_STRING..tag::NIL => stack.push_bytes(self.take((tag - tag::SHORT_STRING).into())?),
            tag::NIL => stack.push_nil(),
            tag::FALSE | tag::TRUE => stack.push_boolean(tag == tag::TRUE),
            tag::FLOAT_32 => stack.push_number(f32::from_bits(self.unsigned(4)? as u32)),
            tag::FLOAT_64 => stack.push_number(f64::from_bits(self.unsigned(8)?)),
            tag::UNSIGNED_8..tag::SIGNED_8 => {
                stack.push_number(self.unsigned(1 << (tag - tag::UNSIGNED_8))? as i64 as f64);
            }
            tag::SIGNED_8..=tag::SIGNED_64 => {
                let bytes = 1 << (tag - tag::SIGNED_8);
                let unused_bits = 64 - 8 * bytes;
                stack.push_number(((self.unsigned(bytes)? << unused_bits) as i64 >> unused_bits) as f64);
            }
            tag::STRING_8..tag::ARRAY_16 => {
                let length = self.unsigned(1 << (tag - tag::STRING_8))?;
                stack.push_bytes(self.take(length as usize)?);
            }
            _ => return Err(Failure::new("Bad data format in input.")),
        }
        Ok(())
    }

    fn push_array(&mut self, count: u64) -> Result<(), Failure> {
        // Grown one key at a time, as in Redis: with nils among them, how it grew decides what `#` gives.
        self.stack.push_table(0, 0);
        for position in 1..=count {
            self.push_value()?;
            self.stack.set_element(-2, position as usize);
        }
        Ok(())
    }

    fn push_map(&mut self, count: u64) -> Result<(), Failure> {
        let stack = self.stack;
        stack.push_table(0, 0);
        for _ in 0..count {
            self.push_value()?;
            let is_nil = stack.kind(-1) == Kind::Nil;
            self.push_value()?;
            if !stack.set(-3) {
                stack.push_bytes(if is_nil { "table index is nil" } else { "table index is NaN" });
                return Err(Failure::Thrown);
            }
        }
        Ok(())
    }
}
