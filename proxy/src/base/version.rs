//! Which Redis a server is.

use std::fmt;

use slotway_protocol::Value;

/// A server's major, minor and patch version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16, pub u16, pub u16);

impl Version {
    /// The oldest Redis that a cluster accepts.
    pub const OLDEST: Self = Self(6, 2, 0);
    /// The first with functions and ACL selectors.
    pub const REDIS_7: Self = Self(7, 0, 0);
    /// What every Valkey reports as its `redis_version`.
    const VALKEY: Self = Self(7, 2, 4);

    pub fn from_hello(hello: &Value) -> Option<Self> {
        if hello.field("server")?.as_str()? == "valkey" {
            return Some(Self::VALKEY);
        }
        let mut parts = hello.field("version")?.as_str()?.split('.').map(|part| part.parse().ok());
        Some(Self(parts.next()??, parts.next()??, parts.next()??))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}.{}", self.0, self.1, self.2)
    }
}
