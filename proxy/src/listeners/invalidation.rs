//! A server's report that keys have changed.

use slotway_protocol::reply;

/// What a server says is no longer valid.
pub enum Invalidation<'a> {
    Keys(Vec<&'a [u8]>),
    Everything,
}

impl<'a> Invalidation<'a> {
    /// Reads a RESP3 push, if it is an invalidation.
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let mut elements = reply::elements(Some(message).filter(|message| message[0] == b'>')?)?;
        reply::string(elements.next()?).filter(|kind| *kind == b"invalidate")?;
        Some(
            reply::elements(elements.next()?)
                .map_or(Self::Everything, |keys| Self::Keys(keys.filter_map(reply::string).collect())),
        )
    }
}
