//! Slotway's control plane.
//!
//! The dashboard keeps the cluster's state in a store (`store`), changes it in one place (`cluster`), hands
//! it to the proxies (`proxies`) and keeps every data server in line with it (`servers`). Changes are stored
//! first and carried out afterwards by tasks that compare what is with what should be, so a crash at any
//! point leaves work that the next start finishes. Several dashboards can share a store in etcd, and
//! take turns at all this (`leadership`).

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

pub use config::Config;
#[doc(hidden)]
pub use drivers::jobs::read_change_feed;
pub use error::Error;
pub use lifecycle::run;
pub use operations::admin::addresses::readdress;
pub use operations::copy_store::{Copied, copy_store};
pub use store::{EtcdAccess, StoreError};

use wiring::{Dashboard, Instance};
