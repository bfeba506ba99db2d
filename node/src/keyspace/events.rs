//! Keyspace notifications.

use crate::pubsub::Scope;
use crate::server::Server;

/// Classes of events, and the two kinds of channel that carry them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Events(u16);

impl Events {
    pub const GENERIC: Self = Self(1);
    pub const STRING: Self = Self(1 << 1);
    pub const LIST: Self = Self(1 << 2);
    pub const SET: Self = Self(1 << 3);
    pub const HASH: Self = Self(1 << 4);
    pub const ZSET: Self = Self(1 << 5);
    pub const EXPIRED: Self = Self(1 << 6);
    pub const EVICTED: Self = Self(1 << 7);
    pub const STREAM: Self = Self(1 << 8);
    const MODULE: Self = Self(1 << 9);
    /// Everything above.
    const ALL: Self = Self((1 << 10) - 1);
    pub const NEW: Self = Self(1 << 10);
    pub const KEY_MISS: Self = Self(1 << 11);
    const KEYSPACE: Self = Self(1 << 12);
    const KEYEVENT: Self = Self(1 << 13);

    /// The letters of `notify-keyspace-events`, in the order in which they are printed.
    const LETTERS: [(u8, Self); 15] = [
        (b'A', Self::ALL),
        (b'g', Self::GENERIC),
        (b'$', Self::STRING),
        (b'l', Self::LIST),
        (b's', Self::SET),
        (b'h', Self::HASH),
        (b'z', Self::ZSET),
        (b'x', Self::EXPIRED),
        (b'e', Self::EVICTED),
        (b't', Self::STREAM),
        (b'd', Self::MODULE),
        (b'n', Self::NEW),
        (b'K', Self::KEYSPACE),
        (b'E', Self::KEYEVENT),
        (b'm', Self::KEY_MISS),
    ];

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn from_letters(letters: &[u8]) -> Option<Self> {
        letters.iter().try_fold(Self(0), |events, letter| {
            Self::LETTERS.iter().find(|(known, _)| known == letter).map(|(_, class)| Self(events.0 | class.0))
        })
    }

    pub fn letters(mut self) -> Vec<u8> {
        let mut letters = Vec::new();
        for (letter, class) in Self::LETTERS {
            if self.contains(class) {
                letters.push(letter);
                self.0 &= !class.0;
            }
        }
        letters
    }
}

impl Server {
    #[inline]
    pub fn notify(&mut self, class: Events, event: &str, db: usize, key: &[u8]) {
        if self.config.keyspace_events.contains(class) && !self.pubsub.is_empty() {
            self.publish_event(event.as_bytes(), db, key);
        }
    }

    fn publish_event(&mut self, event: &[u8], db: usize, key: &[u8]) {
        let forms = [(Events::KEYSPACE, "keyspace", key, event), (Events::KEYEVENT, "keyevent", event, key)];
        for (form, name, subject, message) in forms {
            if self.config.keyspace_events.contains(form) {
                let channel = [format!("__{name}@{db}__:").as_bytes(), subject].concat();
                self.publish(Scope::Channel, &channel, message);
            }
        }
    }
}
