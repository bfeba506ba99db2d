//! Slotway's slot map, groups, colocation rules and API types.
