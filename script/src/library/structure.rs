//! `struct`: packs numbers and strings into binary records, as a format string describes them.

use super::Functions;
use crate::convert::{truncate, until_zero};
use crate::vm::{Failure, Returns, Stack};

const MAX_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT_BYTES: usize = 8;

pub(super) const FUNCTIONS: Functions = &[("pack", pack), ("unpack", unpack), ("size", size)];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of 0, the whole string when packing, and as long as the previous value says when unpacking.
    Characters,
    ZeroTerminated,
}

/// Reads a format string.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment_bytes: usize,
}

impl<'a> Format<'a> {
    fn new(stack: Stack<'a>) -> Result<Self, Failure> {
        let rest = until_zero(stack.bytes_argument(1)?);
        Ok(Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment_bytes: 1 })
    }

    fn number_or(&mut self, default: usize) -> Result<usize, Failure> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number.map(|number| number as usize).map_err(|_| Failure::new("integral size overflow"))
    }

    /// The next field and its size, after the options that come before it.
    fn next(&mut self) -> Result<Option<(Field, usize)>, Failure> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Field::Signed } else { Field::Unsigned };
            return Ok(Some(match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    bytes @ ..=MAX_INTEGER_BYTES => (integer, bytes),
                    bytes => {
                        let problem =
                            format!("integral size {bytes} is larger than limit of {MAX_INTEGER_BYTES}");
                        return Err(Failure::new(problem));
                    }
                },
                b'f' => (Field::Float, 4),
                b'd' => (Field::Float, 8),
                b'x' => (Field::Padding, 1),
                b'c' => (Field::Characters, self.number_or(1)?),
                b's' => (Field::ZeroTerminated, 0),
                option => {
                    self.apply(option)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn apply(&mut self, option: u8) -> Result<(), Failure> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => {
                self.alignment_bytes = self.number_or(NATIVE_ALIGNMENT_BYTES)?;
                if !self.alignment_bytes.is_power_of_two() {
                    return Err(Failure::new(format!(
                        "alignment {} is not a power of 2",
                        self.alignment_bytes
                    )));
                }
            }
            _ => return Err(Failure::Argument(1, format!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    /// Where a field starts if the previous one ended at `offset`.
    fn align(&self, offset: usize, field: Field, bytes: usize) -> usize {
        if bytes == 0 || field == Field::Characters {
            return offset;
        }
        let unit = bytes.min(self.alignment_bytes);
        offset + ((unit - (offset & (unit - 1))) & (unit - 1))
    }

    /// Appends `bits` as so many `bytes`. Those beyond the eighth are zero.
    fn write(&self, bits: u64, bytes: usize, output: &mut Vec<u8>) {
        let start = output.len();
        output.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(bytes));
        if self.is_big_endian {
            output[start..].reverse();
        }
    }

    fn read_number(&self, field: Field, bytes: &[u8]) -> f64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        let bits =
            if self.is_big_endian { bytes.iter().fold(0, append) } else { bytes.iter().rfold(0, append) };
        let unused_bits = 64_u32.saturating_sub(8 * bytes.len() as u32);
        match field {
            Field::Float if bytes.len() == 4 => f32::from_bits(bits as u32).into(),
            Field::Float => f64::from_bits(bits),
            Field::Signed => (bits.wrapping_shl(unused_bits) as i64).wrapping_shr(unused_bits) as f64,
            _ => bits as f64,
        }
    }
}

fn pack(stack: Stack) -> Returns {
    let (mut format, mut output, mut position) = (Format::new(stack)?, Vec::new(), 2);
    // The first missing argument reads as nil.
    stack.push_nil();
    while let Some((field, bytes)) = format.next()? {
        output.resize(format.align(output.len(), field, bytes), 0);
        match field {
            Field::Padding => output.push(0),
            Field::Characters | Field::ZeroTerminated => {
                let text = stack.bytes_argument(position)?;
                Failure::unless(text.len() >= bytes, position + 1, "string too short")?;
                output.extend_from_slice(if bytes == 0 { text } else { &text[..bytes] });
                output.extend((field == Field::ZeroTerminated).then_some(0));
            }
            _ => {
                let number = stack.number_argument(position)?;
                let bits = match field {
                    Field::Float if bytes == 4 => (number as f32).to_bits().into(),
                    Field::Float => number.to_bits(),
                    _ if number < 0.0 => truncate(number) as u64,
                    _ => number as u128 as u64,
                };
                format.write(bits, bytes, &mut output);
            }
        }
        Failure::unless_room_for(&output, stack)?;
        position += i32::from(field != Field::Padding);
    }
    stack.push_bytes(output);
    Ok(1)
}

/// Returns the values, and then the position after them.
fn unpack(stack: Stack) -> Returns {
    let (mut format, data) = (Format::new(stack)?, stack.bytes_argument(2)?);
    let first = stack.integer_argument_or(3, 1)?;
    Failure::unless(first != 0, 3, "offset must be 1 or greater")?;
    let too_short = || Failure::Argument(2, "data string too short".to_owned());
    let (mut offset, base) = (usize::try_from(first).map_err(|_| too_short())? - 1, stack.top());
    while let Some((field, mut bytes)) = format.next()? {
        offset = format.align(offset, field, bytes);
        let rest = data.get(offset..).filter(|rest| rest.len() >= bytes).ok_or_else(too_short)?;
        if !stack.reserve(2) {
            return Err(Failure::new("stack overflow (too many results)"));
        }
        match field {
            Field::Padding => {}
            Field::Characters => {
                if bytes == 0 {
                    let previous = stack.as_number(-1).filter(|_| stack.top() > base);
                    let previous =
                        previous.ok_or_else(|| Failure::new("format 'c0' needs a previous size"))?;
                    bytes = truncate(previous) as usize;
                    stack.pop(1);
                }
                stack.push_bytes(rest.get(..bytes).ok_or_else(too_short)?);
            }
            Field::ZeroTerminated => {
                let end = memchr::memchr(0, rest).ok_or_else(|| Failure::new("unfinished string in data"))?;
                stack.push_bytes(&rest[..end]);
                bytes = end + 1;
            }
            _ => stack.push_number(format.read_number(field, &rest[..bytes])),
        }
        offset += bytes;
    }
    stack.push_number((offset + 1) as f64);
    Ok(stack.top() - base)
}

fn size(stack: Stack) -> Returns {
    let (mut format, mut offset) = (Format::new(stack)?, 0);
    while let Some((field, bytes)) = format.next()? {
        Failure::unless(field != Field::ZeroTerminated, 1, "option 's' has no fixed size")?;
        Failure::unless((field, bytes) != (Field::Characters, 0), 1, "option 'c0' has no fixed size")?;
        offset = format.align(offset, field, bytes) + bytes;
    }
    stack.push_number(offset as f64);
    Ok(1)
}
