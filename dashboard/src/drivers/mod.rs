//! The tasks that make servers, proxies and data agree with the stored state.
//!
//! From the top: `backups`, then `jobs` and `failover`, then `proxies`, `servers` and `permit`.

pub(crate) mod backups;
pub(crate) mod failover;
pub(crate) mod jobs;
pub(crate) mod permit;
pub(crate) mod proxies;
pub(crate) mod servers;
