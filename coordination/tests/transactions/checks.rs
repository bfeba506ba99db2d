//! What must be true of the lists.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct History {
    /// The slots of each transaction, by its number.
    pub slots: Vec<Vec<u16>>,
    pub acknowledged: BTreeSet<u32>,
    /// Those whose clients were told that they had no effect.
    pub refused: BTreeSet<u32>,
    pub adopted: usize,
    pub reads: usize,
    pub fault: Option<String>,
}

impl History {
    /// Takes what one read has seen of some slots.
    pub fn read(&mut self, lists: &BTreeMap<u16, Vec<u32>>) {
        self.reads += 1;
        if let Err(fault) = self.check_view(lists) {
            self.fault.get_or_insert(fault);
        }
    }

    /// Takes every slot's list, once all is at rest.
    pub fn check_end(&self, lists: &BTreeMap<u16, Vec<u32>>) -> Result<(), String> {
        self.check_view(lists)?;
        let present = BTreeSet::from_iter(lists.values().flatten().copied());
        match (self.acknowledged.difference(&present).next(), self.refused.intersection(&present).next()) {
            (Some(number), _) => Err(format!("{number} was acknowledged and is lost")),
            (_, Some(number)) => Err(format!("{number} was refused and has run")),
            _ => Ok(()),
        }
    }

    fn check_view(&self, lists: &BTreeMap<u16, Vec<u32>>) -> Result<(), String> {
        for (slot, list) in lists {
            if BTreeSet::from_iter(list).len() < list.len() {
                return Err(format!("a transaction has run twice on slot {slot}: {list:?}"));
            }
            for (other_slot, other) in lists {
                let on_both = |list: &[u32]| {
                    let uses_both = |&&number: &&u32| {
                        [slot, other_slot].iter().all(|it| self.slots[number as usize].contains(it))
                    };
                    Vec::from_iter(list.iter().filter(uses_both).copied())
                };
                if on_both(list) != on_both(other) {
                    return Err(format!(
                        "slots {slot} and {other_slot} disagree: {:?} and {:?}",
                        on_both(list),
                        on_both(other)
                    ));
                }
            }
        }
        Ok(())
    }
}
