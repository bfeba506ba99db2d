//! The names that a mirror has copied, which spare the clean-up a second scan of the source.

use slotway_protocol::{ReplyScanner, encode, reply};
use slotway_topology::DATABASE_COUNT;

/// Past this the names are forgotten, and the source is scanned after all.
const MAX_BYTES: usize = 32 << 20;

/// A name that is copied again is listed again.
pub(crate) struct CopiedNames {
    /// In RESP, by database. `None` once the list is incomplete.
    databases: Option<[Vec<u8>; DATABASE_COUNT]>,
    room_bytes: usize,
}

impl CopiedNames {
    /// One of `shares` lists that are kept at the same time. With none, it lists nothing.
    pub(crate) fn new(shares: usize) -> Self {
        Self { databases: (shares > 0).then(Default::default), room_bytes: MAX_BYTES / shares.max(1) }
    }

    pub(super) fn add(&mut self, database: u8, name: &[u8]) {
        let Some(databases) = &mut self.databases else { return };
        let encoded = &mut databases[usize::from(database)];
        let before = encoded.len();
        encode::bulk(encoded, name);
        match self.room_bytes.checked_sub(encoded.len() - before) {
            Some(left) => self.room_bytes = left,
            None => self.databases = None,
        }
    }

    pub(super) fn give_up(&mut self) {
        self.databases = None;
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.databases.is_some()
    }

    pub(crate) fn names(&self, database: u8) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.databases.as_ref().map_or(&[][..], |all| &all[usize::from(database)]);
        std::iter::from_fn(move || {
            let length = ReplyScanner::default().scan(rest).ok()??;
            reply::string(rest.split_off(..length)?)
        })
    }
}
