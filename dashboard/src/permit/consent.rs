//! An operator's agreement to a stated loss.

use serde::{Deserialize, Serialize};
use slotway_topology::api::Loss;

use crate::error::{ApiError, ApiResult};
use crate::failover::policy::{Sighting, Waiver};

/// An operator's agreement to stated losses. Only [`Consent::to`] makes one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Consent(Vec<Loss>);

impl Consent {
    /// Consent to `losses`, which the answer to the request must state. It is refused if the operator has seen a
    /// plan, and `agreed` to less.
    pub(crate) fn to(losses: &[Loss], agreed: Option<&[Loss]>) -> ApiResult<Self> {
        let covers = |shown: &Loss, loss: &Loss| {
            shown.server == loss.server && shown.whose == loss.whose && shown.keys >= loss.keys
        };
        let is_unstated = |loss: &&Loss| agreed.is_some_and(|all| !all.iter().any(|it| covers(it, loss)));
        match losses.iter().find(is_unstated) {
            Some(loss) => Err(ApiError::Conflict(format!(
                "{loss}, which is more than the plan stated. Nothing was changed: look at the plan again"
            ))),
            None => Ok(Self(losses.to_vec())),
        }
    }

    /// What lets `server`, which was just `seen`, be overwritten with the data of `primary`: either all that it
    /// holds is there too, or it holds no more keys than were agreed to.
    pub(crate) fn waiver(&self, server: &str, seen: &Sighting, primary: &Sighting) -> Waiver {
        Waiver::of(seen, if primary.has_all_of(seen) { u64::MAX } else { self.keys_on(server) })
    }

    /// How many keys `server` may lose.
    pub(crate) fn keys_on(&self, server: &str) -> u64 {
        self.0.iter().filter(|loss| loss.server == server).map(|loss| loss.keys).sum()
    }
}
