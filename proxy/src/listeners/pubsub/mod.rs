//! Pub/sub. A thread subscribes to each name once, on every group, and passes the messages on to its clients itself.
//!
//! A message is published on exactly one group, so it arrives once wherever it came from: PUBLISH, a script or a
//! keyspace event.

mod channels;
mod counted;
mod servers;
mod subscriber;
mod subscriptions;

pub use channels::Channels;
pub use counted::{add_receivers, counting};
pub use subscriptions::Subscriptions;
