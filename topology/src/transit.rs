//! The journal of data on its way from one group to another.
//!
//! A proxy first moves the data, in one transaction on the source, to a staging key and adds that key's
//! name to the set [`JOURNAL_KEY`] in the same database. Once the data is delivered it deletes both. The name
//! alone says how to undo the first step, so the dashboard can give back what a dead proxy left.

use crate::INTERNAL_PREFIX;

/// The set of staging keys in a database.
pub const JOURNAL_KEY: &[u8] = b"__slotway__:transit";

/// Follows [`INTERNAL_PREFIX`] and carries the version of the name's format.
const FORMAT: &str = "transit:1:";

/// What was taken from the source key, and so what the staging key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// The head of a list, in a list.
    ListLeft,
    /// The tail of a list, in a list.
    ListRight,
    /// A member of a set, in a set.
    SetMember,
    /// The whole key, renamed.
    Key,
}

impl Kind {
    const ALL: [Self; 4] = [Self::ListLeft, Self::ListRight, Self::SetMember, Self::Key];

    fn name(self) -> &'static str {
        match self {
            Self::ListLeft => "left",
            Self::ListRight => "right",
            Self::SetMember => "member",
            Self::Key => "key",
        }
    }
}

/// One piece of data in transit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Transit {
    pub kind: Kind,
    pub proxy_id: String,
    /// Never used twice by one proxy.
    pub serial: u64,
    pub source_key: Vec<u8>,
}

impl Transit {
    /// The name under which the data waits.
    pub fn staging_key(&self) -> Vec<u8> {
        let fields = format!("{FORMAT}{}:{}:{}:", self.kind.name(), self.proxy_id, self.serial);
        [INTERNAL_PREFIX, fields.as_bytes(), &self.source_key].concat()
    }

    /// Reads a staging key's name. `None` for any other key, and for a format this version does not know.
    pub fn parse(staging_key: &[u8]) -> Option<Self> {
        let rest = staging_key.strip_prefix(INTERNAL_PREFIX)?.strip_prefix(FORMAT.as_bytes())?;
        let mut fields = rest.splitn(4, |&byte| byte == b':');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let (kind, proxy_id, serial) = (text()?, text()?, text()?);
        Some(Self {
            kind: Kind::ALL.into_iter().find(|known| known.name() == kind)?,
            proxy_id: proxy_id.to_owned(),
            serial: serial.parse().ok()?,
            source_key: fields.next()?.to_vec(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_back_any_source_key() {
        for (kind, key) in Kind::ALL.into_iter().zip([&b""[..], b"a:b:", b"\xff\0", b"{tag}"]) {
            let transit = Transit { kind, proxy_id: "p1".into(), serial: u64::MAX, source_key: key.to_vec() };
            assert_eq!(Transit::parse(&transit.staging_key()), Some(transit));
        }
    }

    #[test]
    fn other_names_are_not_staging_keys() {
        assert!(JOURNAL_KEY.starts_with(INTERNAL_PREFIX));
        for name in [JOURNAL_KEY, b"__slotway__:transit:2:key:p:1:k", b"__slotway__:transit:1:key:p:1"] {
            assert_eq!(Transit::parse(name), None);
        }
    }
}
