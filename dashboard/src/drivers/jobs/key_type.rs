//! The types of key that can be copied a piece at a time.

use slotway_protocol::Value;

use super::error::Outcome;
use super::target::Batch;
use super::wire::Wire;

/// The types that can be read in pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyType {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl KeyType {
    /// The type of a key. `None` if it is gone, or has a module's type.
    pub(crate) async fn of(source: &mut Wire, name: &[u8]) -> Outcome<Option<Self>> {
        Ok(Self::named(&source.call(&[b"TYPE", name]).await?))
    }

    /// The type that a reply to TYPE names.
    pub(crate) fn named(type_name: &Value) -> Option<Self> {
        Some(match type_name.as_str() {
            Some("string") => Self::String,
            Some("list") => Self::List,
            Some("set") => Self::Set,
            Some("zset") => Self::SortedSet,
            Some("hash") => Self::Hash,
            Some("stream") => Self::Stream,
            _ => return None,
        })
    }

    /// The command that counts such a key's bytes or elements.
    pub(super) fn length_command(self) -> &'static [u8] {
        match self {
            Self::String => b"STRLEN",
            Self::List => b"LLEN",
            Self::Set => b"SCARD",
            Self::SortedSet => b"ZCARD",
            Self::Hash => b"HLEN",
            Self::Stream => b"XLEN",
        }
    }

    /// Adds `items` to the key `name`. They are as a piece has them: a member comes before its value or score.
    pub(super) fn write(self, batch: &mut Batch, name: &[u8], items: &[&[u8]]) {
        match self {
            Self::String => batch.commands(&[b"APPEND", name], items),
            Self::List => batch.commands(&[b"RPUSH", name], items),
            Self::Set => batch.commands(&[b"SADD", name], items),
            Self::Hash => batch.commands(&[b"HSET", name], items),
            Self::SortedSet => {
                batch.commands(&[b"ZADD", name], &items.iter().rev().copied().collect::<Vec<_>>())
            }
            Self::Stream => unreachable!("streams are written with their groups"),
        }
    }
}
