"""Measures failover beside Redis Sentinel."""
