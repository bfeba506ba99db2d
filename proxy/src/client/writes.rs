//! Where a client has written, for WAIT.

use std::cell::{Cell, RefCell};

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Writes {
    /// A bit for each group id.
    groups: RefCell<Vec<u64>>,
    in_doubt: Cell<bool>,
}

impl Writes {
    #[inline]
    pub fn note(&self, group: u16) {
        let (mut groups, word) = (self.groups.borrow_mut(), usize::from(group / 64));
        if groups.len() <= word {
            groups.resize(word + 1, 0);
        }
        groups[word] |= 1 << (group % 64);
    }

    pub fn replace(&self, other: Self) {
        self.groups.swap(&other.groups);
        self.in_doubt.set(other.in_doubt.get());
    }

    pub fn includes(&self, group: u16) -> bool {
        self.groups.borrow().get(usize::from(group / 64)).is_some_and(|word| word >> (group % 64) & 1 == 1)
    }

    /// Notes that `group` may have lost its latest writes.
    pub fn doubt(&self, group: u16) {
        self.in_doubt.update(|in_doubt| in_doubt || self.includes(group));
    }

    /// Whether some write may have been lost since this was last asked.
    pub fn take_doubt(&self) -> bool {
        self.in_doubt.take()
    }
}
