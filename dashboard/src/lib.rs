//! Slotway's control plane.
