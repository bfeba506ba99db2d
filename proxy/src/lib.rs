//! Slotway's stateless RESP proxy.
