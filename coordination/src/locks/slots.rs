//! Which locks conflict.

use slotway_topology::SlotSet;

use crate::proxy::Slots;

/// A lock on more slots than this takes them all, which keeps the letters between proxies short.
const MAX_LISTED_SLOTS: usize = 4096;

/// The form in which a lock has its slots: in order, and each once.
pub fn normalized(slots: Slots) -> Slots {
    let Slots::Only(mut slots) = slots else { return slots };
    slots.sort_unstable();
    slots.dedup();
    if slots.len() > MAX_LISTED_SLOTS { Slots::All } else { Slots::Only(slots) }
}

/// Whether `wanted` has to wait for a lock on the [`normalized`] slots `locked`. The whole keyspace waits even for a lock
/// on no slot, which stands for records that have yet to be removed.
pub(super) fn conflicts(wanted: &Slots, locked: &Slots) -> bool {
    match (wanted, locked) {
        (Slots::All, _) => true,
        (Slots::Only(wanted), Slots::All) => !wanted.is_empty(),
        (Slots::Only(wanted), Slots::Only(locked)) => {
            wanted.iter().any(|it| locked.binary_search(it).is_ok())
        }
    }
}

/// Several sets of slots, for asking whether another [`conflicts`] with any.
#[derive(Default)]
pub(super) struct Union {
    /// `None` until something is added.
    listed: Option<SlotSet>,
    has_all: bool,
}

impl Union {
    pub fn add(&mut self, slots: &Slots) {
        match slots {
            Slots::Only(slots) => self.add_listed(slots),
            Slots::All => self.has_all = true,
        }
    }

    pub fn add_listed(&mut self, slots: &[u16]) {
        let listed = self.listed.get_or_insert_default();
        slots.iter().for_each(|&slot| listed.insert(slot));
    }

    pub fn conflicts(&self, wanted: &Slots) -> bool {
        match wanted {
            Slots::All => self.has_all || self.listed.is_some(),
            Slots::Only(slots) if self.has_all => !slots.is_empty(),
            Slots::Only(_) => self.listed.as_ref().is_some_and(|listed| wanted.overlap(listed)),
        }
    }
}
