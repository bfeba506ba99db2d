//! Decides how a request runs. Most take the fast path, and the slow path can run any.

pub mod fast_path;
pub mod recovery;
pub mod slow_path;

mod admission;
mod atomic;
mod cached;
mod exec;
mod parts;
mod progress;
mod reports;
mod script;
mod spread;
