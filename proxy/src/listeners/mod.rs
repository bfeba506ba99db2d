//! What servers send unasked, on its way to clients: messages, invalidations and MONITOR's lines.

mod invalidation;
mod key_waits;
mod monitor;
mod subscriptions;
mod tracking;

pub use invalidation::Redirect;
pub use key_waits::{KeyWaiter, KeyWaits};
pub use monitor::Monitor;
pub use subscriptions::{NameKind, Subscriptions};
pub use tracking::{Tracking, TrackingOptions};
