//! Writes replies in the client's protocol.

use slotway_protocol::{Protocol, encode};

use crate::double::DoubleText;

/// The bytes on their way to one client. Aggregate methods write only the header.
#[derive(Debug, Default)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
}

/// The place of an aggregate's header whose length is not known yet. Nested ones are closed innermost first.
#[must_use]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(encode::OK);
    }

    /// Bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        encode::simple(&mut self.bytes, text);
    }

    /// An error inside an aggregate. A command that fails as a whole returns `Err` instead.
    pub fn error(&mut self, message: impl AsRef<[u8]>) {
        encode::error(&mut self.bytes, message);
    }

    /// Any integer type.
    #[inline]
    pub fn integer(&mut self, number: impl itoa::Integer) {
        encode::header(&mut self.bytes, b':', number);
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, set: bool) {
        self.raw(if set { b":1\r\n" } else { b":0\r\n" });
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        encode::bulk(&mut self.bytes, bytes);
    }

    /// The name of a map's entry, to be followed by its value.
    pub fn named(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// An integer's digits as a string.
    pub fn bulk_integer(&mut self, number: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(number));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of strings.
    pub fn bulks<A: AsRef<[u8]>>(&mut self, items: impl IntoIterator<Item = A>) {
        let (header, mut length) = (self.defer(), 0);
        for item in items {
            self.bulk(item);
            length += 1;
        }
        self.close_array(header, length);
    }

    #[inline]
    pub fn double(&mut self, number: f64) {
        self.double_text(&*DoubleText::new(number));
    }

    /// A number already formatted: a double in RESP3 and a string in RESP2.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.bytes.push(b',');
        self.raw(text.as_ref());
        self.raw(b"\r\n");
    }

    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        encode::verbatim(&mut self.bytes, self.protocol, text);
    }

    #[inline]
    pub fn null(&mut self) {
        encode::null(&mut self.bytes, self.protocol);
    }

    #[inline]
    pub fn null_array(&mut self) {
        encode::null_array(&mut self.bytes, self.protocol);
    }

    #[inline]
    pub fn array(&mut self, length: usize) {
        encode::array(&mut self.bytes, length);
    }

    pub fn map(&mut self, pairs: usize) {
        encode::map(&mut self.bytes, self.protocol, pairs);
    }

    pub fn set(&mut self, length: usize) {
        encode::set(&mut self.bytes, self.protocol, length);
    }

    pub fn push(&mut self, length: usize) {
        encode::push(&mut self.bytes, self.protocol, length);
    }

    /// The answer to a HELP subcommand: one status line for each line of `text`, then HELP's own.
    pub fn help(&mut self, container: &str, text: &str) {
        self.array(text.lines().count() + 3);
        self.simple(format!("{container} <subcommand> [<argument> ...], with one of:"));
        text.lines().chain(["HELP", "    Shows this text."]).for_each(|line| self.simple(line));
    }

    /// Marks where a header will go. Closing it moves what was written since, so prefer a known length.
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.bytes.len())
    }

    pub fn close_array(&mut self, header: Deferred, length: usize) {
        self.close(header, |reply| reply.array(length));
    }

    pub fn close_map(&mut self, header: Deferred, pairs: usize) {
        self.close(header, |reply| reply.map(pairs));
    }

    pub fn close_set(&mut self, header: Deferred, length: usize) {
        self.close(header, |reply| reply.set(length));
    }

    fn close(&mut self, Deferred(start): Deferred, write_header: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write_header(self);
        let header_bytes = self.bytes.len() - end;
        self.bytes[start..].rotate_right(header_bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deferred_headers_nest() {
        let mut reply = Reply::new(Protocol::Resp3);
        reply.ok();
        let outer = reply.defer();
        reply.bulk("k");
        reply.bulks(["a"]);
        reply.close_map(outer, 1);
        assert_eq!(reply.bytes, b"+OK\r\n%1\r\n$1\r\nk\r\n*1\r\n$1\r\na\r\n");
    }
}
