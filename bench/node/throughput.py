"""redis-benchmark's default tests: requests per second, and the server's CPU time for each request."""

import csv
import statistics
import subprocess

from . import table
from .server import Program, Server, running

TESTS = ["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "LPUSH", "RPUSH", "LPOP", "RPOP", "SADD"]
TESTS += ["HSET", "SPOP", "ZADD", "ZPOPMIN", "LRANGE_100", "LRANGE_300", "LRANGE_500", "LRANGE_600", "MSET"]

# Requests in one run, by pipeline depth.
REQUESTS = {1: 40_000, 16: 320_000}
RANDOM_KEYS = 1_000_000


def run_once(server: Server, test: str, depth: int, random_keys: bool) -> tuple[float, float]:
    """Requests per second, and the server's microseconds for each."""
    requests, selection = REQUESTS[depth], ["-t", test]
    if test.startswith("LRANGE"):
        # Selected by name, the test would first push as often as it reads, and that would be charged to it.
        length = int(test.partition("_")[2])
        server.connection.load([("DEL", "mylist"), ("RPUSH", "mylist", *["xxx"] * length)])
        requests, selection = (
            requests * 20 // length // min(depth, 4),
            ["LRANGE", "mylist", "0", str(length - 1)],
        )
    options = ["-p", str(server.port), "-n", str(requests), "-P", str(depth), "--csv"]
    options += ["-r", str(RANDOM_KEYS)] if random_keys else []
    before_seconds = server.cpu_seconds()
    result = subprocess.run(
        ["redis-benchmark", *options, *selection], capture_output=True, text=True, check=True
    )
    used_seconds = server.cpu_seconds() - before_seconds
    [figures] = csv.DictReader(result.stdout.splitlines())
    return float(figures["rps"]), used_seconds / requests * 1e6


def compare(node: Server, redis: Server, test: str, depth: int, random_keys: bool, rounds: int) -> None:
    runs: dict[Server, list[tuple[float, float]]] = {node: [], redis: []}
    for number in range(rounds):
        for server in (node, redis) if number % 2 else (redis, node):
            runs[server].append(run_once(server, test, depth, random_keys))
    rates = [statistics.median(rate / 1000 for rate, _ in runs[server]) for server in (node, redis)]
    costs = [statistics.median(cost for _, cost in runs[server]) for server in (node, redis)]
    table.row(test, *table.pair(rates[0], rates[1], 0), *table.pair(costs[0], costs[1], 2))


def measure(node: Program, redis: Program, rounds: int) -> None:
    for title, depth, random_keys in [
        ("Without pipelining", 1, False),
        ("Pipelines of 16", 16, False),
        ("Pipelines of 16, a million random keys", 16, True),
    ]:
        table.start(title, "Test", "Node, k/s", "Redis, k/s", "Ratio", "Node, µs", "Redis, µs", "Ratio")
        with running(node) as node_server, running(redis) as redis_server:
            for test in TESTS:
                if not (random_keys and test.startswith(("PING", "L", "R"))):
                    compare(node_server, redis_server, test, depth, random_keys, rounds)
