//! What is stored of backups and restores.

use serde::{Deserialize, Serialize};
use slotway_topology::SlotSet;

use super::{Claim, Owner, State};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Backups {
    /// The id of the freeze under which a backup's snapshots start.
    pub freeze: Option<u64>,
    /// The moment of the latest backup that was stored whole.
    pub last_unix_ms: Option<u64>,
    pub unfinished_restore: Option<UnfinishedRestore>,
}

/// A restore that found no conflict, and began to write.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnfinishedRestore {
    /// A digest of its files and options.
    pub input: String,
    /// Its latest attempt, which may have left a large key half made.
    pub id: String,
}

impl State {
    /// Freezes every slot. It returns the freeze's id, or `None` while it is another freeze's turn.
    ///
    /// Release 0.1.0 knows no backups, and would leave any other freeze in force for ever. So this one is stored as a
    /// failover's, which that release lifts when it finds no failover.
    pub fn freeze_for_backup(&mut self) -> Option<u64> {
        self.lift_backup_freeze();
        let groups = self.topology.groups.iter().map(|group| group.id).collect();
        self.backups.freeze =
            self.freeze_in_turn(Claim { owner: Owner::Failover, groups }, SlotSet::all().ranges());
        self.backups.freeze
    }

    pub fn lift_backup_freeze(&mut self) {
        if let Some(id) = self.backups.freeze.take() {
            self.lift_freeze(id);
        }
    }
}
