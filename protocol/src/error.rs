//! The ways in which a byte stream can fail to be RESP.

/// A stream that cannot be read any further. For requests, the text is the one Redis sends after `ERR `
/// before it closes the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooBig,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    CountLineTooBig,
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: too big bulk count string")]
    LengthLineTooBig,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid bulk length")]
    InvalidLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("Protocol error: a reply starts with the unknown type byte {0:#04x}")]
    UnknownReplyType(u8),
    #[error("Protocol error: a reply is malformed or cut short")]
    MalformedReply,
    #[error("Protocol error: a reply is nested too deeply")]
    NestedTooDeeply,
}
