//! Turns replies into Lua values, and Lua values into replies.

use slotway_protocol::Protocol;

use super::vm::{Failure, Kind, Stack};
use slotway_compute::Reply;

/// How deeply the tables that a script returns may nest.
const MAX_REPLY_DEPTH: usize = 1000;
/// Set in an error's table when INFO has counted the error already.
pub(crate) const COUNTED_FIELD: &str = "ignore_error_stats_update";

/// Drops the fraction. A number that does not fit becomes the least integer, as in Redis on x86-64.
pub(crate) fn truncate(number: f64) -> i64 {
    if number < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// Replaces the top value with a table that holds it under `name`.
fn wrap(stack: Stack, name: &str) {
    stack.push_table(0, 1);
    stack.insert(-2);
    stack.set_field(-2, name);
}

pub(crate) fn push_status(stack: Stack, text: &[u8]) {
    stack.push_table(0, 1);
    stack.push_bytes("ok");
    stack.push_bytes(text);
    stack.set(-3);
}

/// Pushes the table for an error. A message of one word gets the code `ERR`.
pub(crate) fn push_error(stack: Stack, message: &[u8]) {
    let (code, text) = match memchr::memchr(b' ', message) {
        Some(space) => (&message[..space], &message[space + 1..]),
        None => (&b"ERR"[..], message),
    };
    stack.push_bytes([code, b" ", trim_line_ends(text)].concat());
    wrap(stack, "err");
}

/// Pushes the table for an error that a command answered with.
pub(crate) fn push_counted_error(stack: Stack, message: &[u8]) {
    push_error(stack, message);
    stack.push_boolean(true);
    stack.set_field(-2, COUNTED_FIELD);
}

/// Raises an error table with the code `ERR`.
pub(crate) fn throw(stack: Stack, text: &str) -> Failure {
    push_error(stack, format!("ERR {text}").as_bytes());
    Failure::Thrown
}

pub(crate) fn trim_line_ends(mut text: &[u8]) -> &[u8] {
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// Pushes the first value of `input`, which is a host's whole reply, and moves past it.
pub(crate) fn push_reply(stack: Stack, input: &mut &[u8]) {
    let end = input.iter().position(|&byte| byte == b'\r').expect("a reply's line is complete");
    let (marker, line) = (input[0], &input[1..end]);
    *input = &input[end + 2..];
    let integer = || slotway_protocol::number::parse_i64(line);
    let length = || integer().and_then(|length| usize::try_from(length).ok());
    match marker {
        b':' => stack.push_number(integer().map_or_else(|| parse_double(line), |number| number as f64)),
        b'+' => push_status(stack, line),
        b'-' => push_counted_error(stack, line),
        b'_' => stack.push_nil(),
        b'#' => stack.push_boolean(line == b"t"),
        b',' => {
            stack.push_number(parse_double(line));
            wrap(stack, "double");
        }
        b'(' => {
            stack.push_bytes(line);
            wrap(stack, "big_number");
        }
        _ => match length() {
            None => stack.push_boolean(false),
            Some(length) if matches!(marker, b'$' | b'=') => {
                let bytes = &input[..length];
                *input = &input[length + 2..];
                if marker == b'$' { stack.push_bytes(bytes) } else { push_verbatim(stack, bytes) }
            }
            Some(length) => push_aggregate(stack, marker, length, input),
        },
    }
}

fn parse_double(line: &[u8]) -> f64 {
    str::from_utf8(line).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

fn push_verbatim(stack: Stack, bytes: &[u8]) {
    stack.push_table(0, 2);
    stack.push_bytes(&bytes[4..]);
    stack.set_field(-2, "string");
    stack.push_bytes(&bytes[..3]);
    stack.set_field(-2, "format");
    wrap(stack, "verbatim_string");
}

fn push_aggregate(stack: Stack, marker: u8, length: usize, input: &mut &[u8]) {
    assert!(stack.reserve(8), "a host's replies nest only a few levels deep");
    match marker {
        b'%' | b'~' => {
            // Not sized ahead, since the size decides the order in which `pairs` finds the keys.
            stack.push_table(0, 0);
            for _ in 0..length {
                push_reply(stack, input);
                if marker == b'%' {
                    push_reply(stack, input)
                } else {
                    stack.push_boolean(true)
                }
                stack.set(-3);
            }
            wrap(stack, if marker == b'%' { "map" } else { "set" });
        }
        b'|' => {
            for _ in 0..length * 2 {
                push_reply(stack, input);
                stack.pop(1);
            }
            push_reply(stack, input);
        }
        _ => {
            stack.push_table(length, 0);
            for position in 1..=length {
                push_reply(stack, input);
                stack.set_element(-2, position);
            }
        }
    }
}

/// Writes what a script returned.
pub(crate) struct ReplyWriter<'a> {
    stack: Stack<'a>,
    reply: &'a mut Reply,
    /// What `redis.setresp` chose, which decides what a boolean means.
    script_protocol: Protocol,
    /// Once the limit is reached no other table is entered, so one that holds itself twice still ends.
    is_too_deep: bool,
    /// Where in `reply` this one starts.
    start: usize,
}

impl<'a> ReplyWriter<'a> {
    pub fn new(stack: Stack<'a>, reply: &'a mut Reply, script_protocol: Protocol) -> Self {
        Self { stack, start: reply.bytes.len(), reply, script_protocol, is_too_deep: false }
    }

    /// Pops a value that is inside `depth` tables, and writes it.
    pub fn write(&mut self, depth: usize) {
        let (stack, top) = (self.stack, self.stack.top());
        match stack.kind(top) {
            // The caller then answers with an error instead.
            _ if depth > 0 && !stack.heap().admits_buffer(self.reply.bytes.len() - self.start) => {}
            Kind::String => self.reply.bulk(stack.as_bytes(top).unwrap_or_default()),
            Kind::Number => self.reply.integer(truncate(stack.number(top))),
            Kind::Boolean => self.write_boolean(stack.is_true(top)),
            Kind::Table => {
                self.is_too_deep |= depth >= MAX_REPLY_DEPTH || !stack.reserve(8);
                if self.is_too_deep {
                    self.reply.error("ERR reached lua stack limit");
                } else if !self.has_named_field(top) || !self.write_typed(top, depth + 1) {
                    self.write_array(top, depth + 1);
                }
            }
            _ => self.reply.null(),
        }
        stack.set_top(top - 1);
    }

    fn write_boolean(&mut self, value: bool) {
        match (self.script_protocol, self.reply.protocol) {
            (Protocol::Resp2, _) if !value => self.reply.null(),
            (Protocol::Resp3, Protocol::Resp3) => self.reply.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
            _ => self.reply.flag(value),
        }
    }

    /// False for a plain array, which spares it a look-up for each type's name.
    fn has_named_field(&self, table: i32) -> bool {
        let stack = self.stack;
        // Only in a short array is a walk over the keys the cheaper way.
        if stack.length(table) > 8 {
            return true;
        }
        stack.push_nil();
        while stack.next(table) {
            if stack.kind(-2) == Kind::String {
                return true;
            }
            stack.pop(1);
        }
        false
    }

    /// Writes a table whose field names a type of reply, if this is one.
    fn write_typed(&mut self, table: i32, depth: usize) -> bool {
        let stack = self.stack;
        let has = |name, kind| {
            stack.set_top(table);
            stack.push_field(table, name) == kind
        };
        let text = || stack.as_bytes(-1).unwrap_or_default();
        if has("err", Kind::String) {
            self.reply.error(trim_line_ends(until_zero(text())));
        } else if has("ok", Kind::String) {
            self.reply.simple(until_zero(text()));
        } else if has("double", Kind::Number) {
            self.reply.double(stack.number(-1));
        } else if has("big_number", Kind::String) {
            self.write_big_number(text());
        } else if has("verbatim_string", Kind::Table)
            && stack.push_field(table + 1, "format") == Kind::String
            && stack.push_field(table + 1, "string") == Kind::String
        {
            self.write_verbatim(stack.as_bytes(-2).unwrap_or_default(), text());
        } else if has("map", Kind::Table) {
            self.write_entries(true, depth);
        } else if has("set", Kind::Table) {
            self.write_entries(false, depth);
        } else {
            return false;
        }
        true
    }

    fn write_big_number(&mut self, digits: &[u8]) {
        let line: Vec<u8> =
            digits.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect();
        if self.reply.is_resp3() {
            self.reply.raw(&[b"(", &line[..], b"\r\n"].concat());
        } else {
            self.reply.bulk(line);
        }
    }

    fn write_verbatim(&mut self, format: &[u8], text: &[u8]) {
        if !self.reply.is_resp3() {
            return self.reply.bulk(text);
        }
        let start = self.reply.bytes.len();
        let padded = [until_zero(format), b"   "].concat();
        self.reply.bulk([&padded[..3], b":", text].concat());
        self.reply.bytes[start] = b'=';
    }

    /// Writes the table on top as a map, or its keys as a set.
    fn write_entries(&mut self, is_map: bool, depth: usize) {
        let (stack, header, mut count) = (self.stack, self.reply.defer(), 0);
        stack.push_nil();
        while stack.next(-2) {
            stack.push_copy(-2);
            self.write(depth);
            if is_map {
                self.write(depth)
            } else {
                stack.pop(1)
            }
            count += 1;
        }
        if is_map { self.reply.close_map(header, count) } else { self.reply.close_set(header, count) }
    }

    /// Writes the elements before the first nil.
    fn write_array(&mut self, table: i32, depth: usize) {
        let (stack, header, mut count) = (self.stack, self.reply.defer(), 0);
        stack.set_top(table);
        loop {
            stack.push_element(table, count + 1);
            if stack.kind(-1) == Kind::Nil {
                return self.reply.close_array(header, count);
            }
            self.write(depth);
            count += 1;
        }
    }
}

/// Redis treats the text of statuses and errors as C strings.
pub(crate) fn until_zero(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
