"""Measures `slotway node` beside redis-server."""
