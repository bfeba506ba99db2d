//! WAIT for the clients that cannot each have a connection: short WAITs on one, each of which answers all who asked
//! the same before it began.

use std::cell::Cell;

use hashbrown::HashMap;
use tokio::sync::Mutex;

use super::durability::replication_marker;
use super::registry::OwnedConnection;
use crate::base::effect::Effect;
use crate::base::fault::Outcome;

/// One thread's, for one group.
pub struct SharedWait {
    connection: OwnedConnection,
    begun: Cell<u64>,
    /// For each request, its latest round and the outcome. The lock is held while a round runs.
    outcomes: Mutex<HashMap<Vec<u8>, (u64, Outcome)>>,
}

impl SharedWait {
    pub(super) fn new(connection: OwnedConnection) -> Self {
        Self { connection, begun: Cell::new(0), outcomes: Mutex::default() }
    }

    /// The outcome of `request`, which must have a short timeout, for all that was written before this call.
    pub async fn call(&self, request: &[u8]) -> Outcome {
        let asked_in = self.begun.get();
        let mut outcomes = self.outcomes.lock().await;
        if let Some((_, outcome)) = outcomes.get(request).filter(|(round, _)| *round > asked_in) {
            return outcome.clone();
        }
        // The lock is taken in order, so nobody who is still to come can use an older round.
        outcomes.retain(|_, (round, _)| *round > asked_in);
        self.begun.update(|round| round + 1);
        let outcome = self.connection.call_several(&[&replication_marker(), request], 1, Effect::Read).await;
        outcomes.insert(request.to_vec(), (self.begun.get(), outcome.clone()));
        outcome
    }
}
