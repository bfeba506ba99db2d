"""Benchmarks. Each package runs as `python3 -m bench.NAME` from the root of the repository."""
