//! Cuts a replication stream into commands, and drops their long values on the way.
//!
//! Only names are wanted from the stream, so a value of 512 MB must not cost the dashboard 512 MB.

use bytes::{Buf, BytesMut};
use slotway_protocol::number::parse_i64;
use slotway_protocol::{OwnedRequest, Request};

/// Stands in for an argument that was dropped.
pub(super) const DROPPED: &[u8] = b"__slotway__:dropped";

const MAX_ARGUMENT_BYTES: usize = 64 * 1024;
/// Once this much of a command is kept, only its short arguments are.
const ROOMY_COMMAND_BYTES: usize = 4 << 20;
const SHORT_ARGUMENT_BYTES: usize = 512;
const MAX_HEADER_BYTES: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

#[derive(Default)]
pub(super) struct Parser {
    command: OwnedRequest,
    arguments_seen: usize,
    /// Zero between commands.
    arguments_total: usize,
    kept_bytes: usize,
    /// What is left of an argument that is being dropped.
    dropping_bytes: usize,
    /// How much of the stream the command in progress has taken.
    command_bytes: u64,
}

impl Parser {
    /// Takes what it can from `input`. Once a command is whole, returns it and its length in the stream.
    pub(super) fn next(&mut self, input: &mut BytesMut) -> Result<Option<(Request<'_>, u64)>, Malformed> {
        if self.arguments_total == 0 {
            let Some((count, header_bytes)) = header(input, b'*')? else { return Ok(None) };
            if count == 0 {
                return Err(Malformed);
            }
            if self.kept_bytes > ROOMY_COMMAND_BYTES {
                self.command = OwnedRequest::default();
            }
            self.command.begin(count);
            (self.arguments_seen, self.arguments_total, self.kept_bytes, self.command_bytes) =
                (0, count, 0, 0);
            self.consume(input, header_bytes);
        }
        loop {
            let dropped = self.dropping_bytes.min(input.len());
            self.consume(input, dropped);
            self.dropping_bytes -= dropped;
            if self.dropping_bytes == 0 && self.arguments_seen == self.arguments_total {
                self.arguments_total = 0;
                return Ok(Some((self.command.view(), self.command_bytes)));
            }
            if !self.take_argument(input)? {
                return Ok(None);
            }
        }
    }

    fn take_argument(&mut self, input: &mut BytesMut) -> Result<bool, Malformed> {
        let Some((length, header_bytes)) = header(input, b'$')? else { return Ok(false) };
        let limit =
            if self.kept_bytes < ROOMY_COMMAND_BYTES { MAX_ARGUMENT_BYTES } else { SHORT_ARGUMENT_BYTES };
        // The first argument is nearly always the key.
        if length <= limit || self.arguments_seen == 1 {
            let Some(argument) = input.get(header_bytes..header_bytes + length + 2) else { return Ok(false) };
            self.command.push(&argument[..length]);
            self.kept_bytes += length;
            self.consume(input, header_bytes + length + 2);
        } else {
            self.command.push(DROPPED);
            self.dropping_bytes = length + 2;
            self.consume(input, header_bytes);
        }
        self.arguments_seen += 1;
        Ok(true)
    }

    fn consume(&mut self, input: &mut BytesMut, bytes: usize) {
        input.advance(bytes);
        self.command_bytes += bytes as u64;
    }
}

/// The number in a header, and the header's length.
fn header(input: &[u8], marker: u8) -> Result<Option<(usize, usize)>, Malformed> {
    let Some(end) = input.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(Malformed) };
    };
    let digits = input[..end].strip_prefix(&[marker]).and_then(|line| line.strip_suffix(b"\r"));
    let number = digits.and_then(parse_i64).and_then(|number| u32::try_from(number).ok());
    Ok(Some((number.ok_or(Malformed)? as usize, end + 1)))
}

#[cfg(test)]
mod tests {
    use slotway_protocol::encode;

    use super::*;

    #[test]
    fn long_values_are_dropped_wherever_the_stream_is_cut() {
        let long = vec![b'x'; MAX_ARGUMENT_BYTES + 1];
        let mut stream = Vec::new();
        encode::command(&mut stream, &[&b"MSET"[..], b"a", &long, b"", &long]);
        encode::command(&mut stream, &[&b"DEL"[..], &long]);
        for chunk_bytes in [1, 7, 5000, stream.len()] {
            let (mut parser, mut input) = (Parser::default(), BytesMut::new());
            let (mut commands, mut offset) = (Vec::new(), 0);
            for chunk in stream.chunks(chunk_bytes) {
                input.extend_from_slice(chunk);
                while let Some((command, length)) = parser.next(&mut input).unwrap() {
                    commands.push(command.args().map(<[u8]>::to_vec).collect::<Vec<_>>());
                    offset += length;
                }
            }
            assert_eq!(commands, [vec![&b"MSET"[..], b"a", DROPPED, b"", DROPPED], vec![b"DEL", &long]]);
            assert_eq!(offset, stream.len() as u64);
        }
    }

    #[test]
    fn anything_but_commands_is_malformed() {
        for stream in ["+OK\r\n", "*0\r\n", "*1\r\n$-1\r\n", "*1\n", &"9".repeat(40)] {
            assert_eq!(Parser::default().next(&mut stream.into()).err(), Some(Malformed), "{stream:?}");
        }
    }
}
