//! Appends RESP to a buffer. The aggregate functions write only the header; the elements follow it.

use crate::Protocol;

/// `+OK`.
pub const OK: &[u8] = b"+OK\r\n";

/// A type byte, a number and CRLF.
#[inline]
pub fn header(out: &mut Vec<u8>, marker: u8, number: impl itoa::Integer) {
    out.push(marker);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// A one-line reply. Line breaks become spaces, so that text from a user cannot forge a second reply.
pub(crate) fn line(out: &mut Vec<u8>, marker: u8, text: &[u8]) {
    out.push(marker);
    out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

/// A status line.
pub fn simple(out: &mut Vec<u8>, text: impl AsRef<[u8]>) {
    line(out, b'+', text.as_ref());
}

/// An error. `message` starts with its code, such as `ERR`.
pub fn error(out: &mut Vec<u8>, message: impl AsRef<[u8]>) {
    line(out, b'-', message.as_ref());
}

/// An integer.
#[inline]
pub fn integer(out: &mut Vec<u8>, number: i64) {
    header(out, b':', number);
}

/// A binary-safe string.
#[inline]
pub fn bulk(out: &mut Vec<u8>, bytes: impl AsRef<[u8]>) {
    let bytes = bytes.as_ref();
    out.reserve(bytes.len() + 16);
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Text for people to read, as INFO returns it.
pub fn verbatim(out: &mut Vec<u8>, protocol: Protocol, text: impl AsRef<[u8]>) {
    let text = text.as_ref();
    if protocol == Protocol::Resp2 {
        return bulk(out, text);
    }
    header(out, b'=', text.len() + 4);
    out.extend_from_slice(b"txt:");
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// A missing string.
#[inline]
pub fn null(out: &mut Vec<u8>, protocol: Protocol) {
    out.extend_from_slice(if protocol == Protocol::Resp2 { b"$-1\r\n" } else { b"_\r\n" });
}

/// A missing array.
#[inline]
pub fn null_array(out: &mut Vec<u8>, protocol: Protocol) {
    out.extend_from_slice(if protocol == Protocol::Resp2 { b"*-1\r\n" } else { b"_\r\n" });
}

/// The header of an array.
#[inline]
pub fn array(out: &mut Vec<u8>, length: usize) {
    header(out, b'*', length);
}

/// The header of a map, which RESP2 flattens to an array.
pub fn map(out: &mut Vec<u8>, protocol: Protocol, pairs: usize) {
    if protocol == Protocol::Resp2 { array(out, pairs * 2) } else { header(out, b'%', pairs) }
}

/// The header of a set.
pub fn set(out: &mut Vec<u8>, protocol: Protocol, length: usize) {
    header(out, if protocol == Protocol::Resp2 { b'*' } else { b'~' }, length);
}

/// The header of a message that answers no request.
pub fn push(out: &mut Vec<u8>, protocol: Protocol, length: usize) {
    header(out, if protocol == Protocol::Resp2 { b'*' } else { b'>' }, length);
}

/// An array of strings, which is also the form of a request.
pub fn command<A: AsRef<[u8]>>(out: &mut Vec<u8>, args: &[A]) {
    array(out, args.len());
    for arg in args {
        bulk(out, arg);
    }
}
