//! Finds replies in the bytes a server sends, and looks inside them without copying.

use crate::ProtocolError;
use crate::number::{parse_i64, short_header};

/// Scans one RESP2 or RESP3 reply at a time and resumes where the input ran out.
///
/// It counts the values still owed instead of keeping a stack, so nesting costs no memory.
#[derive(Debug, Default)]
pub struct ReplyScanner {
    /// The offset of the next value's first byte.
    position: usize,
    /// The values still to come; zero between replies.
    owed: u64,
    /// How far the current line has been searched for its end.
    searched: usize,
    needed: usize,
}

impl ReplyScanner {
    /// Returns the length of the reply at the start of `input`, or `None` if more bytes are needed.
    ///
    /// After `None`, call again with the same bytes and more. After a length, drop that many bytes first.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, ProtocolError> {
        let (mut position, mut owed) = (self.position, self.owed.max(1));
        while owed > 0 {
            let Some((next, children)) = self.scan_value(input, position)? else {
                (self.position, self.owed) = (position, owed);
                return Ok(None);
            };
            position = next;
            owed = (owed - 1).checked_add(children).ok_or(ProtocolError::MalformedReply)?;
        }
        *self = Self::default();
        Ok(Some(position))
    }

    /// The least length of input at which the unfinished reply can be complete, or zero if unknown.
    pub fn needed_bytes(&self) -> usize {
        self.needed
    }

    /// Gives up what it has seen of the unfinished reply at the start of `input`, after [`Self::scan`] found no
    /// end. Returns how many bytes to drop, some of which may not have arrived, and whether the reply ends there.
    pub fn discard(&mut self, input: &[u8]) -> (usize, bool) {
        let in_payload = self.needed > input.len();
        let (count, owed) =
            if in_payload { (self.needed, self.owed - 1) } else { (self.position, self.owed) };
        *self = Self { owed, ..Self::default() };
        (count, owed == 0)
    }

    /// The offset after one scalar or aggregate header, and how many values that adds.
    #[inline(always)]
    fn scan_value(&mut self, input: &[u8], at: usize) -> Result<Option<(usize, u64)>, ProtocolError> {
        if let Some((length, start)) = short_header(input, at, b'$') {
            return self.scan_payload(input, start + length);
        }
        let Some(&marker) = input.get(at) else { return Ok(None) };
        if !b"+-:_,#($=!*~>%|".contains(&marker) {
            return Err(ProtocolError::UnknownReplyType(marker));
        }
        let Some(next) = self.line_end(input, at)? else { return Ok(None) };
        let size = || parse_i64(&input[at + 1..next - 2]).ok_or(ProtocolError::MalformedReply);
        let children = match marker {
            b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => 0,
            _ => match (marker, size()?) {
                (b'$' | b'*', -1) => 0,
                (_, ..0) => return Err(ProtocolError::MalformedReply),
                (b'$' | b'=' | b'!', length) => return self.scan_payload(input, next + length as usize),
                (b'%', pairs) => pairs as u64 * 2,
                // An attribute is followed by the value that it describes.
                (b'|', pairs) => pairs as u64 * 2 + 1,
                (_, length) => length as u64,
            },
        };
        Ok(Some((next, children)))
    }

    #[inline(always)]
    fn scan_payload(&mut self, input: &[u8], end: usize) -> Result<Option<(usize, u64)>, ProtocolError> {
        match input.get(end..end + 2) {
            Some(b"\r\n") => Ok(Some((end + 2, 0))),
            Some(_) => Err(ProtocolError::MalformedReply),
            None => {
                self.needed = end + 2;
                Ok(None)
            }
        }
    }

    /// The offset after the CRLF of the line at `at`.
    #[inline(always)]
    fn line_end(&mut self, input: &[u8], at: usize) -> Result<Option<usize>, ProtocolError> {
        let from = self.searched.max(at + 1);
        // Most lines are a few bytes long, too short to repay a vectorised search.
        let Some(offset) = input[from..].iter().position(|&byte| byte == b'\n') else {
            self.searched = input.len();
            return Ok(None);
        };
        let end = from + offset;
        if input[end - 1] == b'\r' { Ok(Some(end + 1)) } else { Err(ProtocolError::MalformedReply) }
    }
}

/// Whether a whole reply is an error.
#[inline]
pub fn is_error(reply: &[u8]) -> bool {
    matches!(reply.first(), Some(b'-' | b'!'))
}

/// Whether a whole reply is any of the three nulls.
pub fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"$-1\r\n" | b"*-1\r\n" | b"_\r\n")
}

/// The value of a whole reply, if it is an integer.
pub fn integer(reply: &[u8]) -> Option<i64> {
    parse_i64(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
}

/// The content of a whole reply, if it is a string of any kind or a RESP3 double.
pub fn string(reply: &[u8]) -> Option<&[u8]> {
    match reply.first()? {
        b'+' | b',' => reply[1..].strip_suffix(b"\r\n"),
        b'$' => after_header(reply)?.1.strip_suffix(b"\r\n"),
        b'=' => after_header(reply)?.1.strip_suffix(b"\r\n")?.get(4..),
        _ => None,
    }
}

/// The elements of a whole reply, each a whole reply itself, if it is an aggregate. A map yields its keys
/// and values in turn.
pub fn elements(reply: &[u8]) -> Option<Elements<'_>> {
    let per_entry = match reply.first()? {
        b'*' | b'~' | b'>' => 1,
        b'%' => 2,
        _ => return None,
    };
    let (entries, rest) = after_header(reply)?;
    Some(Elements { rest, remaining: entries.checked_mul(per_entry)? })
}

fn after_header(reply: &[u8]) -> Option<(usize, &[u8])> {
    let end = reply.iter().position(|&byte| byte == b'\r')?;
    Some((usize::try_from(parse_i64(&reply[1..end])?).ok()?, reply.get(end + 2..)?))
}

/// See [`elements`].
#[derive(Clone, Debug, Default)]
pub struct Elements<'a> {
    rest: &'a [u8],
    remaining: usize,
}

impl<'a> Elements<'a> {
    /// How many elements are left.
    pub fn remaining(&self) -> usize {
        self.remaining
    }

    /// The elements that are left, as they stand on the wire.
    pub fn bytes(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.remaining = self.remaining.checked_sub(1)?;
        let length = ReplyScanner::default().scan(self.rest).ok()??;
        let (element, rest) = self.rest.split_at(length);
        self.rest = rest;
        Some(element)
    }
}
