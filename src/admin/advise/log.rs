//! Reads MONITOR's lines as they come, in bounded memory however long a value is.

use slotway_protocol::command;
use slotway_protocol::{OwnedRequest, Request};

/// More of an argument is dropped. Only a key that is longer still would be put in the wrong slot.
const MAX_ARGUMENT_BYTES: usize = 4096;
/// Arguments past this are dropped.
const MAX_LINE_BYTES: usize = 16 << 20;
/// What an argument takes beside its bytes.
const ARGUMENT_OVERHEAD_BYTES: usize = 16;
const MAX_HEADER_BYTES: usize = 256;

/// A command that a server has run.
pub(super) struct Line<'a> {
    pub seconds: f64,
    pub database: u32,
    /// Its address, or `lua`.
    pub client: &'a str,
    pub request: Request<'a>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    /// Before the first quote.
    #[default]
    Header,
    Quoted,
    /// After a backslash.
    Escape,
    /// After `\x`, and after its first digit.
    Hex(Option<u8>),
    /// After a closing quote, and after the space that follows it.
    Closed,
    Between,
    Damaged,
}

#[derive(Default)]
pub(super) struct LogReader {
    place: Place,
    header: Vec<u8>,
    /// The arguments, one after another, and where each ends.
    text: Vec<u8>,
    ends: Vec<usize>,
    request: OwnedRequest,
    lines: u64,
    /// How many lines could not be read, and the number of the first.
    damaged: (u64, u64),
}

impl LogReader {
    pub(super) fn read(&mut self, bytes: &[u8], visit: &mut impl FnMut(Line<'_>)) {
        for &byte in bytes {
            self.place = match (self.place, byte) {
                (_, b'\n') => {
                    self.end_line(visit, false);
                    Place::Header
                }
                // MONITOR escapes both. The zeros are those of UTF-16, in which PowerShell saves a command's output.
                (place, b'\r' | 0) => place,
                (Place::Header | Place::Between, b'"') => Place::Quoted,
                (Place::Header, _) if self.header.len() < MAX_HEADER_BYTES => {
                    self.header.extend(Some(byte).filter(u8::is_ascii));
                    Place::Header
                }
                (Place::Quoted, b'"') => {
                    self.ends.extend(Some(self.text.len()).filter(|_| self.has_room()));
                    Place::Closed
                }
                (Place::Quoted, b'\\') => Place::Escape,
                (Place::Quoted, _) => self.push(byte),
                (Place::Escape, b'x') => Place::Hex(None),
                (Place::Escape, _) => {
                    let control = b"nrtab".iter().position(|letter| *letter == byte);
                    self.push(control.map_or(byte, |at| b"\n\r\t\x07\x08"[at]))
                }
                (Place::Hex(first), _) => match (first, char::from(byte).to_digit(16)) {
                    (None, Some(digit)) => Place::Hex(Some(digit as u8)),
                    (Some(first), Some(digit)) => self.push(first << 4 | digit as u8),
                    (_, None) => Place::Damaged,
                },
                (Place::Closed | Place::Between, b' ') => Place::Between,
                _ => Place::Damaged,
            };
        }
    }

    /// Takes a last line that has no end, unless it is plainly cut short. It returns what could not be read.
    pub(super) fn finish(mut self, visit: &mut impl FnMut(Line<'_>)) -> Option<String> {
        if self.place == Place::Closed {
            self.end_line(visit, true);
        }
        let (count, first) = self.damaged;
        (count > 0).then(|| {
            format!("{count} of the lines are not MONITOR's, and were skipped. The first is line {first}.")
        })
    }

    fn has_room(&self) -> bool {
        self.text.len() + self.ends.len() * ARGUMENT_OVERHEAD_BYTES < MAX_LINE_BYTES
    }

    fn push(&mut self, byte: u8) -> Place {
        if self.text.len() - self.ends.last().unwrap_or(&0) < MAX_ARGUMENT_BYTES && self.has_room() {
            self.text.push(byte);
        }
        Place::Quoted
    }

    fn end_line(&mut self, visit: &mut impl FnMut(Line<'_>), may_be_cut: bool) {
        self.lines += 1;
        let header = str::from_utf8(&self.header).unwrap_or_default().trim().trim_start_matches('+');
        match (self.place, parse_header(header)) {
            (Place::Closed | Place::Between, Some((seconds, database, client))) => {
                self.request.begin(self.ends.len());
                let starts = [0].into_iter().chain(self.ends.iter().copied());
                starts.zip(&self.ends).for_each(|(start, &end)| self.request.push(&self.text[start..end]));
                let request = self.request.view();
                if !may_be_cut || command::resolve(&request).is_ok() {
                    visit(Line { seconds, database, client, request });
                }
            }
            (Place::Header, _) if matches!(header, "" | "OK") => {}
            _ if self.damaged.0 == 0 => self.damaged = (1, self.lines),
            _ => self.damaged.0 += 1,
        }
        self.header.clear();
        self.text.clear();
        self.ends.clear();
    }
}

/// Such as `1700000000.123456 [0 10.0.0.1:5000]`.
fn parse_header(header: &str) -> Option<(f64, u32, &str)> {
    let (seconds, rest) = header.split_once(" [")?;
    let (database, client) = rest.strip_suffix(']')?.split_once(' ')?;
    Some((seconds.parse().ok().filter(|it: &f64| it.is_finite())?, database.parse().ok()?, client))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &[u8], step: usize) -> (Vec<String>, Option<String>) {
        let (mut reader, mut lines) = (LogReader::default(), Vec::new());
        let mut visit = |line: Line<'_>| {
            let args = Vec::from_iter(line.request.args().map(|arg| arg.escape_ascii().to_string()));
            lines.push(format!("{} {} {}", line.database, line.client, args.join("|")));
        };
        text.chunks(step).for_each(|piece| reader.read(piece, &mut visit));
        let damage = reader.finish(&mut visit);
        (lines, damage)
    }

    #[test]
    fn escapes_and_addresses_are_read_in_any_pieces() {
        let text = br#"1.5 [3 [::1]:7] "SET" "a\"\\\n\xff b" ""
+2.5 [0 lua] "get" "k""#;
        for step in [1, 3, 100] {
            assert_eq!(
                read(text, step),
                (vec![r#"3 [::1]:7 SET|a\"\\\n\xff b|"#.into(), "0 lua get|k".into()], None)
            );
        }
    }

    #[test]
    fn a_long_value_is_cut_and_the_keys_behind_it_are_kept() {
        let text = format!("1 [0 c] \"MSET\" \"a\" \"{}\" \"b\" \"2\"\nnoise\n", "x".repeat(9000));
        let (lines, damage) = read(text.as_bytes(), 1000);
        assert_eq!(lines, [format!("0 c MSET|a|{}|b|2", "x".repeat(MAX_ARGUMENT_BYTES))]);
        assert!(damage.unwrap().contains("line 2"));
    }
}
