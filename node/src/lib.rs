//! Slotway's built-in Redis-compatible data server.
