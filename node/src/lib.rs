//! Slotway's built-in Redis-compatible data server.

#[allow(dead_code, unused_imports)]
mod rdb;
#[allow(dead_code, unused_imports)]
mod value;
