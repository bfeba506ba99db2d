//! The error a command answers with.

use std::borrow::Cow;

/// What a command handler returns. On `Err`, whatever it wrote to the reply is replaced by the error.
pub(crate) type Outcome<T = ()> = Result<T, Error>;

/// An error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Error(Cow<'static, [u8]>);

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::fixed("ERR value is out of range, must be positive");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const INDEX_OUT_OF_RANGE: Self = Self::fixed("ERR index out of range");

    /// An error whose text never varies.
    pub const fn fixed(message: &'static str) -> Self {
        Self(Cow::Borrowed(message.as_bytes()))
    }

    /// An error from a `String` or from bytes.
    pub fn new(message: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(message.into()))
    }

    /// An error that quotes a user's bytes, which need not be UTF-8.
    pub fn quoting(before: &str, quoted: &[u8], after: &str) -> Self {
        let mut message = [before.as_bytes(), Self::quotable(quoted), after.as_bytes()].concat();
        while message.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        Self::new(message)
    }

    /// The part of a user's bytes that Redis quotes: it takes them for a C string.
    pub fn quotable(bytes: &[u8]) -> &[u8] {
        bytes.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The wrong number of arguments for the command called `name`.
    pub fn arity(name: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{name}' command"))
    }

    /// A deadline that the command called `name` cannot set.
    pub fn invalid_expire_time(name: &str) -> Self {
        Self::new(format!("ERR invalid expire time in '{name}' command"))
    }

    /// A subcommand that exists, with arguments that fit none of its forms.
    pub fn subcommand_syntax(container: &str, subcommand: &[u8]) -> Self {
        let hint = format!("'. Try {container} HELP.");
        Self::quoting("ERR unknown subcommand or wrong number of arguments for '", subcommand, &hint)
    }

    pub fn message(&self) -> &[u8] {
        &self.0
    }

    /// The first word, by which INFO counts errors.
    pub fn code(&self) -> &[u8] {
        self.0.split(|&byte| byte == b' ').next().unwrap_or_default()
    }
}
