//! Lua scripts and functions on `slotway node`, with Redis as the reference.

mod behaviour;
mod busy;
mod comparison;
mod memory;
mod strings;
