//! What every other layer uses, and that knows nothing of any of them.

pub mod arguments;
pub mod buffer;
pub mod config;
pub mod container;
pub mod effect;
pub mod fault;
pub mod memory;
pub mod threads;
pub mod version;
