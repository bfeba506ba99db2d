//! A decoded reply, for paths where convenience matters more than speed.

use std::fmt;

use crate::number::parse_i64;
use crate::{Protocol, ProtocolError, encode};

/// Decoding recurses, so the depth is bounded.
const MAX_NESTING: usize = 128;

/// Any RESP2 or RESP3 reply. Attributes are dropped.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Simple(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Vec<u8>),
    /// `$-1`, or RESP3's only null.
    Null,
    /// `*-1`.
    NullArray,
    Array(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    /// The digits as they were sent.
    Double(Vec<u8>),
    Boolean(bool),
    BigNumber(Vec<u8>),
    /// The text, without its three-letter format.
    Verbatim(Vec<u8>),
}

impl Value {
    /// Decodes the reply at the start of `input`, which must be whole: see [`crate::ReplyScanner`].
    pub fn decode(mut input: &[u8]) -> Result<Self, ProtocolError> {
        decode_nested(&mut input, 0)
    }

    /// A bulk string with a copy of `bytes`.
    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    /// Appends the reply, giving RESP3's types their RESP2 forms if `protocol` asks for that.
    pub fn encode(&self, out: &mut Vec<u8>, protocol: Protocol) {
        let resp3 = protocol == Protocol::Resp3;
        match self {
            Self::Simple(text) => encode::simple(out, text),
            Self::Error(message) => encode::error(out, message),
            Self::Integer(number) => encode::integer(out, *number),
            Self::Double(digits) if resp3 => encode::line(out, b',', digits),
            Self::BigNumber(digits) if resp3 => encode::line(out, b'(', digits),
            Self::Bulk(bytes) | Self::Double(bytes) | Self::BigNumber(bytes) => encode::bulk(out, bytes),
            Self::Boolean(truth) if resp3 => encode::line(out, b'#', if *truth { b"t" } else { b"f" }),
            Self::Boolean(truth) => encode::integer(out, i64::from(*truth)),
            Self::Verbatim(text) => encode::verbatim(out, protocol, text),
            Self::Null => encode::null(out, protocol),
            Self::NullArray => encode::null_array(out, protocol),
            Self::Array(items) => encode::array(out, items.len()),
            Self::Set(items) => encode::set(out, protocol, items.len()),
            Self::Push(items) => encode::push(out, protocol, items.len()),
            Self::Map(pairs) => {
                encode::map(out, protocol, pairs.len());
                for (key, value) in pairs {
                    key.encode(out, protocol);
                    value.encode(out, protocol);
                }
            }
        }
        for item in self.as_array().unwrap_or_default() {
            item.encode(out, protocol);
        }
    }

    /// The content of a string of any kind, or the digits of a double or big number.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(bytes) | Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            Self::Double(digits) | Self::BigNumber(digits) => Some(digits),
            _ => None,
        }
    }

    /// [`Self::as_bytes`], if that is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()?).ok()
    }

    /// The value of an integer.
    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    /// The message of an error.
    pub fn as_error(&self) -> Option<&[u8]> {
        if let Self::Error(message) = self { Some(message) } else { None }
    }

    /// The items of an array, set or push.
    pub fn as_array(&self) -> Option<&[Value]> {
        if let Self::Array(items) | Self::Set(items) | Self::Push(items) = self { Some(items) } else { None }
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2. None for anything else.
    pub fn pairs(&self) -> impl Iterator<Item = (&Value, &Value)> {
        let map = if let Self::Map(pairs) = self { pairs.as_slice() } else { &[] };
        let flat = self.as_array().unwrap_or_default().chunks_exact(2);
        map.iter().map(|(key, value)| (key, value)).chain(flat.map(|pair| (&pair[0], &pair[1])))
    }

    /// The value under `name` among [`Self::pairs`].
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.pairs().find(|(key, _)| key.as_bytes() == Some(name.as_bytes())).map(|(_, value)| value)
    }

    /// Whether this is either null.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullArray)
    }
}

fn decode_nested(input: &mut &[u8], depth: usize) -> Result<Value, ProtocolError> {
    const MALFORMED: ProtocolError = ProtocolError::MalformedReply;
    if depth > MAX_NESTING {
        return Err(ProtocolError::NestedTooDeeply);
    }
    let length = memchr::memchr(b'\n', input).and_then(|end| end.checked_sub(1)).ok_or(MALFORMED)?;
    let (&marker, line) = take(input, length)?.split_first().ok_or(MALFORMED)?;
    let size = || parse_i64(line).and_then(|size| usize::try_from(size).ok()).ok_or(MALFORMED);
    let child = |input: &mut &[u8]| decode_nested(input, depth + 1);
    let items = |input: &mut &[u8]| (0..size()?).map(|_| child(input)).collect::<Result<Vec<_>, _>>();
    let pairs = |input: &mut &[u8]| {
        (0..size()?).map(|_| Ok((child(input)?, child(input)?))).collect::<Result<Vec<_>, ProtocolError>>()
    };
    Ok(match (marker, line) {
        (b'_', _) | (b'$', b"-1") => Value::Null,
        (b'*', b"-1") => Value::NullArray,
        (b'+', _) => Value::Simple(line.to_vec()),
        (b'-', _) => Value::Error(line.to_vec()),
        (b':', _) => Value::Integer(parse_i64(line).ok_or(MALFORMED)?),
        (b',', _) => Value::Double(line.to_vec()),
        (b'(', _) => Value::BigNumber(line.to_vec()),
        (b'#', _) => Value::Boolean(line == b"t"),
        (b'$', _) => Value::bulk(take(input, size()?)?),
        (b'!', _) => Value::Error(take(input, size()?)?.to_vec()),
        (b'=', _) => Value::Verbatim(take(input, size()?)?.get(4..).ok_or(MALFORMED)?.to_vec()),
        (b'*', _) => Value::Array(items(input)?),
        (b'~', _) => Value::Set(items(input)?),
        (b'>', _) => Value::Push(items(input)?),
        (b'%', _) => Value::Map(pairs(input)?),
        (b'|', _) => pairs(input).and_then(|_| child(input))?,
        _ => return Err(ProtocolError::UnknownReplyType(marker)),
    })
}

/// Takes `length` bytes and the CRLF after them.
fn take<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8], ProtocolError> {
    let (taken, rest) = input.split_at_checked(length).ok_or(ProtocolError::MalformedReply)?;
    *input = rest.strip_prefix(b"\r\n").ok_or(ProtocolError::MalformedReply)?;
    Ok(taken)
}

/// Strings are shown escaped, so a reply can go into a log or a test's failure as it is.
impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Simple(text) => write!(out, "+{}", text.escape_ascii()),
            Self::Error(message) => write!(out, "-{}", message.escape_ascii()),
            Self::Integer(number) => write!(out, ":{number}"),
            Self::Bulk(bytes) => write!(out, "\"{}\"", bytes.escape_ascii()),
            Self::Null => out.write_str("null"),
            Self::NullArray => out.write_str("null-array"),
            Self::Array(items) => write!(out, "{items:?}"),
            Self::Map(_) => out.debug_map().entries(self.pairs()).finish(),
            Self::Set(items) => write!(out, "~{items:?}"),
            Self::Push(items) => write!(out, ">{items:?}"),
            Self::Double(digits) => write!(out, ",{}", digits.escape_ascii()),
            Self::Boolean(truth) => write!(out, "#{truth}"),
            Self::BigNumber(digits) => write!(out, "({}", digits.escape_ascii()),
            Self::Verbatim(text) => write!(out, "=\"{}\"", text.escape_ascii()),
        }
    }
}
