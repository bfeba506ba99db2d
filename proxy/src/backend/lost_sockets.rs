//! Sockets that ended while writes were on their way.
//!
//! Such a write may still wait in the network or in a stalled server, and run long after its client was told that the
//! outcome is unknown. It must not land inside a transaction, or after the recovery that has replaced it. So the server
//! is first told to close its end.

use std::cell::RefCell;

use hashbrown::HashMap;

/// The oldest are forgotten. They are of servers that have long been replaced.
const MAX_PER_GROUP: usize = 256;

/// For each group, the CLIENT KILL requests that have yet to be answered.
#[derive(Default)]
pub struct LostSockets(RefCell<HashMap<u16, Vec<Vec<u8>>>>);

impl LostSockets {
    pub fn add(&self, group: u16, kill: Vec<u8>) {
        let mut all = self.0.borrow_mut();
        let kills = all.entry(group).or_default();
        kills.drain(..kills.len().saturating_sub(MAX_PER_GROUP - 1));
        kills.push(kill);
    }

    pub fn has_any(&self, group: u16) -> bool {
        self.0.borrow().contains_key(&group)
    }

    pub fn kills(&self, group: u16) -> Vec<Vec<u8>> {
        self.0.borrow().get(&group).cloned().unwrap_or_default()
    }

    pub fn forget(&self, group: u16, answered: &[Vec<u8>]) {
        self.0.borrow_mut().retain(|&id, kills| {
            kills.retain(|kill| id != group || !answered.contains(kill));
            !kills.is_empty()
        });
    }
}
