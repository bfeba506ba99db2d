//! Why a script or library is refused, or has failed.

pub(crate) type Outcome<T = ()> = Result<T, Error>;

/// An error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(pub Vec<u8>);

impl Error {
    pub(crate) fn new(message: impl Into<Vec<u8>>) -> Self {
        Self(message.into())
    }

    /// An error that quotes a user's bytes, as far as C would take them.
    pub(crate) fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        let quoted = quoted.split(|&byte| byte == 0).next().unwrap_or_default();
        let mut message = [before.as_bytes(), quoted, after.as_bytes()].concat();
        while message.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        Self(message)
    }
}
