//! Decides how a request runs. Most take the fast path, and the slow path can run any.

pub mod fast_path;
pub mod slow_path;

mod exec;
mod parts;
