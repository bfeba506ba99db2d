//! An operator's agreement to a stated loss.

use serde::{Deserialize, Serialize};
use slotway_topology::api::Loss;

use crate::Refusal;

/// An operator's agreement to stated losses. Only [`Consent::to`] makes one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Consent(Vec<Loss>);

impl Consent {
    /// Consent to `losses`, which the answer to the request must state. It is refused if the operator has seen a
    /// plan, and `agreed` to less.
    pub fn to(losses: &[Loss], agreed: Option<&[Loss]>) -> Result<Self, Refusal> {
        let covers = |shown: &Loss, loss: &Loss| {
            shown.server == loss.server && shown.whose == loss.whose && shown.keys >= loss.keys
        };
        let is_unstated = |loss: &&Loss| agreed.is_some_and(|all| !all.iter().any(|it| covers(it, loss)));
        match losses.iter().find(is_unstated) {
            Some(loss) => Err(Refusal::Conflict(format!(
                "{loss}, which is more than the plan stated. Nothing was changed: look at the plan again"
            ))),
            None => Ok(Self(losses.to_vec())),
        }
    }

    /// How many keys `server` may lose.
    pub fn keys_on(&self, server: &str) -> u64 {
        self.0.iter().filter(|loss| loss.server == server).map(|loss| loss.keys).sum()
    }
}
