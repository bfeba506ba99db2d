//! The decisions of a job that moves keys.
//!
//! A job pursues an [`Aim`]. Each of its [`Part`]s makes [`Attempts`], and an attempt with a cut-over is led by a
//! [`CutOver`]. What is stored of the steps is in [`crate::job`].
//!
//! | Interruption | What it means, at any step |
//! |---|---|
//! | A new leader | [`lift_freezes`], and then a new attempt, since the change feed is lost |
//! | A cancel, or an error that stops the job | The aim changes: freezes are lifted, and spare copies removed |
//! | A failover of a group that takes part | The attempt is dropped, and [`Part::require_valid`] refuses its commits |
//!
//! Slots that were handed over stay so in each case.

mod attempts;
mod cut_over;
mod error;
mod life;
mod pacer;
mod part;

pub use attempts::{Attempts, Retries, Task};
pub use cut_over::{Action, CutOver, Event};
pub use error::JobError;
pub use life::{Aim, end, groups_handed_over, lift_freezes, steer, stop};
pub use pacer::Costs;
pub use part::{Part, require_same_primaries};
