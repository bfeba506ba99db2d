//! Slotway's control plane.
//!
//! The dashboard keeps the cluster's state in a store, hands it to the proxies and keeps every data server in line
//! with it. Changes are stored first and carried out afterwards by tasks that compare what is with what should be, so
//! a crash at any point leaves work that the next start finishes. Several dashboards can share a store in etcd, and
//! take turns at all this.
//!
//! # Layers
//!
//! 1. `lifecycle`: start-up, the election, and the beginning and end of a term.
//! 2. `http`, `sentinel`: the two ports.
//! 3. `wiring`: `Instance` and `Dashboard`, which hold all the parts. Nothing below sees them.
//! 4. `operations`: what callers ask for.
//! 5. `drivers`: the tasks that carry out what is stored, on servers and with proxies.
//! 6. `state`: what a term keeps in the store, and the one place where it changes.
//! 7. `config`, `error`: the settings, and why a start or a request fails.
//! 8. `store`, `webhook`: records in a folder or in etcd, and posting events to a URL.
//! 9. `util`: small helpers.

mod config;
mod drivers;
mod error;
mod http;
mod lifecycle;
mod operations;
mod sentinel;
mod state;
mod store;
mod util;
mod webhook;
mod wiring;

pub use config::{Config, MAX_DOWN_AFTER, MIN_DOWN_AFTER};
#[doc(hidden)]
pub use drivers::jobs::read_change_feed;
pub use error::Error;
pub use lifecycle::run;
pub use operations::admin::addresses::readdress;
pub use operations::copy_store::{Copied, copy_store};
pub use store::{EtcdAccess, StoreError};
