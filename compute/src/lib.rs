//! What Redis computes, and how it prints it. The node needs that for every key, and the proxy for keys that no one
//! server has together.

pub mod double;
pub mod hyperloglog;
pub mod lcs;

mod reply;

pub use reply::{Deferred, Reply};
