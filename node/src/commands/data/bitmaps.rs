//! Strings as arrays of bits, numbered from the top bit of the first byte.

use std::ops::Range;

use slotway_protocol::number::parse_i64;

use super::{bitfield, common};
use crate::commands::prelude::*;
use crate::value::Blob;

pub fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Bitcount => bitcount,
        CommandId::Bitfield | CommandId::BitfieldRo => bitfield::bitfield,
        CommandId::Bitop => bitop,
        CommandId::Bitpos => bitpos,
        CommandId::Getbit => getbit,
        CommandId::Setbit => setbit,
        _ => return None,
    })
}

/// Reads an offset in units of `unit_bits` and returns it in bits.
pub fn parse_offset(context: &Context, arg: &[u8], unit_bits: usize) -> Outcome<usize> {
    parse_i64(arg)
        .and_then(|offset| usize::try_from(offset.checked_mul(unit_bits as i64)?).ok())
        .filter(|offset| offset / 8 < common::string_limit_bytes(context))
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

/// The string at `key`, at least `length_bytes` long, and whether it had to grow for that.
pub fn grown<'c>(context: &'c mut Context, key: &[u8], length_bytes: usize) -> Outcome<(&'c mut [u8], bool)> {
    let string = context.write_or_default::<Blob>(key)?;
    let grows = string.len() < length_bytes;
    Ok((string.padded_mut(length_bytes), grows))
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

fn bit(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn getbit(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let offset = parse_offset(context, request.arg(2), 1)?;
    reply.flag(context.read::<Blob>(request.arg(1))?.is_some_and(|string| bit(string, offset)));
    Ok(())
}

fn setbit(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, offset) = (request.arg(1), parse_offset(context, request.arg(2), 1)?);
    let wanted = parse::ranged_or(request.arg(3), 0..=1, "ERR bit is not an integer or out of range")? == 1;
    let (bytes, grew) = grown(context, key, offset / 8 + 1)?;
    let old = bit(bytes, offset);
    if old != wanted {
        bytes[offset / 8] ^= mask(offset);
    }
    if grew || old != wanted {
        context.changed(key, Events::STRING, "setbit");
    }
    reply.flag(old);
    Ok(())
}

fn parse_unit_bits(arg: Option<&[u8]>) -> Outcome<usize> {
    arg.map_or(Some(8), |arg| parse::choice(arg, &[("bit", 1), ("byte", 8)])).ok_or(Error::SYNTAX)
}

fn bit_range(start: i64, stop: i64, unit_bits: usize, bytes: &[u8]) -> Range<usize> {
    let units = common::string_range(start, stop, bytes.len() * 8 / unit_bits);
    units.start * unit_bits..units.end * unit_bits
}

/// Splits a range of bits into those before its whole 64-bit words, the words, and those after.
fn split_words(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, impl Iterator<Item = u64>, Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let words = bytes[start / 8..bits.end / 8].as_chunks().0;
    let end = start + 64 * words.len();
    (bits.start..start, words.iter().map(|&word| u64::from_be_bytes(word)), end..bits.end)
}

fn bitcount(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let Some(bytes) = context.read::<Blob>(request.arg(1))? else {
        reply.integer(0);
        return Ok(());
    };
    let bits = match request.len() {
        2 => 0..bytes.len() * 8,
        4 | 5 => match (parse::integer(request.arg(2))?, parse::integer(request.arg(3))?) {
            (start, stop) if stop < start && start < 0 => 0..0,
            (start, stop) => bit_range(start, stop, parse_unit_bits(request.get(4))?, bytes),
        },
        _ => return Err(Error::SYNTAX),
    };
    let (head, words, tail) = split_words(bytes, bits);
    let loose_count = head.chain(tail).filter(|&offset| bit(bytes, offset)).count();
    reply.integer(loose_count + words.map(|word| word.count_ones() as usize).sum::<usize>());
    Ok(())
}

fn bitpos(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let wanted = match parse::integer(request.arg(2))? {
        wanted @ (0 | 1) => wanted == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let Some(bytes) = context.read::<Blob>(request.arg(1))? else {
        reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if request.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let start = request.get(3).map_or(Ok(0), parse::integer)?;
    let unit_bits = parse_unit_bits(request.get(5))?;
    let stop = request.get(4).map(parse::integer).transpose()?;
    let bits = bit_range(start, stop.unwrap_or(-1), unit_bits, bytes);
    // Without an explicit end, the string counts as followed by zeros.
    let padding = (!wanted && stop.is_none() && !bits.is_empty()).then_some(bits.end);
    reply.integer(find_bit(bytes, bits, wanted).or(padding).map_or(-1, |offset| offset as i64));
    Ok(())
}

fn find_bit(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let (head, words, _) = split_words(bytes, bits.clone());
    let skipped_words = words.take_while(|&word| word == if wanted { 0 } else { u64::MAX });
    let is_wanted = |&offset: &usize| bit(bytes, offset) == wanted;
    head.clone().find(is_wanted).or_else(|| (head.end + 64 * skipped_words.count()..bits.end).find(is_wanted))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
}

fn bitop(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let operators =
        [("and", Operator::And), ("or", Operator::Or), ("xor", Operator::Xor), ("not", Operator::Not)];
    let operator = parse::choice(request.arg(1), &operators).ok_or(Error::SYNTAX)?;
    if operator == Operator::Not && request.len() != 4 {
        return Err(Error::fixed("ERR BITOP NOT must be called with a single source key."));
    }
    let operands = common::read_all::<Blob>(context, request.args().skip(3))?;
    let length_bytes = operands.iter().flatten().map(|operand| operand.len()).max().unwrap_or(0);
    let identity = if matches!(operator, Operator::And | Operator::Not) { 0xFF } else { 0 };
    let mut result = vec![identity; length_bytes];
    for operand in operands {
        let operand = operand.map_or(&[][..], |operand| operand);
        let (overlap, beyond) = result.split_at_mut(operand.len());
        let pairs = overlap.iter_mut().zip(operand);
        match operator {
            Operator::And => {
                pairs.for_each(|(byte, other)| *byte &= other);
                beyond.fill(0);
            }
            Operator::Or => pairs.for_each(|(byte, other)| *byte |= other),
            Operator::Xor | Operator::Not => pairs.for_each(|(byte, other)| *byte ^= other),
        }
    }
    let result = (length_bytes > 0).then(|| Blob::editable(result).into());
    common::store(context, request.arg(2), result, Events::STRING, "set");
    reply.integer(length_bytes);
    Ok(())
}
