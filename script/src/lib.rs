//! Redis's Lua scripts and functions, for the node and for the proxy.
//!
//! A [`Cache`] of scripts or the [`Libraries`] of functions give a [`Program`], which runs on an `engine`: an interpreter
//! (`vm`) inside a `sandbox`, with the `redis` table (`api`) and the other libraries (`library`). What it may do to the
//! data is its [`Host`]'s business. [`reach`] finds out from a script's text which keys it can use.

pub mod reach;

mod api;
mod cache;
mod convert;
mod digest;
mod engine;
mod error;
mod flags;
mod host;
mod libraries;
mod library;
mod register;
mod sandbox;
mod session;
mod vm;

pub use cache::{Cache, Script};
pub use digest::{Digest, digest, parse_digest};
pub use engine::{Allowance, Call, Program, ScriptError};
pub use error::Error;
pub use flags::{Flags, Rules};
pub use host::{Host, padded};
pub use libraries::{Callable, Function, Libraries, Library};

/// The version of Redis whose behaviour scripts get.
pub const REDIS_VERSION: &str = "7.2.0";

/// Has `math.random` on this thread give the numbers that follow from `seed`.
pub fn seed_random_numbers(seed: u32) {
    library::seed(seed);
}
