//! What a proxy decides: where a request goes, whether it may start, and what may be acknowledged.
//!
//! Each topology becomes one [`Routes`], which all threads share. Each thread has a [`Gate`] that admits its requests
//! and counts what is in flight. [`Acknowledgements`] joins the gates' progress into what the dashboard is told.
//! [`WriteGuard`] stops writes to a primary that may have been replaced while no dashboard answers.
//! [`ProbeSchedule`] says when a primary needs a probe.

mod acknowledgements;
mod barrier;
mod gate;
mod probe_schedule;
mod routes;
mod write_guard;

pub use acknowledgements::Acknowledgements;
pub use barrier::{Barrier, Slots};
pub use gate::{Action, Gate, GuardId, Step};
pub use probe_schedule::{Evidence, LeaderView, ProbeSchedule, REVIEW_INTERVAL, Traffic};
pub use routes::{Routes, Unowned};
pub use write_guard::{ReplicaAnswer, WriteGuard};
