"""The longest that a request waits while the table grows, a snapshot is taken, and every key expires."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from . import table
from .server import PATIENCE_SECONDS, Program, Server, encode, running

KEYS = 5_000_000

# Small enough that a batch's own work is a fraction of a millisecond.
BATCH_KEYS = 200


@dataclass
class Stopwatch:
    """Times every exchange of a phase, so that no pause can fall between two samples."""

    server: Server
    longest_seconds: float = 0
    longest_busy_seconds: float = 0

    def exchange(self, requests: bytes) -> bytes:
        started, (ran_seconds, _) = time.perf_counter(), self.server.thread_seconds(self.server.pid)
        replies = self.server.connection.exchange(requests)
        self.longest_seconds = max(self.longest_seconds, time.perf_counter() - started)
        busy_seconds = self.server.thread_seconds(self.server.pid)[0] - ran_seconds
        self.longest_busy_seconds = max(self.longest_busy_seconds, busy_seconds)
        return replies


def batches(*words: str | int) -> Iterator[bytes]:
    """One command for each key, which is its second word."""
    template = encode([words[0], "key:%07d", *words[1:]]).replace(b"$8\r\nkey:", b"$11\r\nkey:")
    for first in range(0, KEYS, BATCH_KEYS):
        yield (template * BATCH_KEYS) % tuple(range(first, first + BATCH_KEYS))


def grow(watch: Stopwatch) -> None:
    for batch in batches("SET", "value"):
        watch.exchange(batch)
    assert watch.server.connection.key_count() == KEYS


def snapshot_while_writing(watch: Stopwatch) -> None:
    watch.exchange(encode(["BGSAVE"]))
    writes = batches("SET", "other")
    while b"rdb_bgsave_in_progress:1" in watch.exchange(next(writes, b"") + encode(["INFO", "persistence"])):
        pass
    assert watch.server.connection.info("persistence", "rdb_last_bgsave_status") == "ok"


def expire_all_at_once(watch: Stopwatch) -> None:
    # Giving every key the deadline must be over before it comes; a first pass tells how long that takes.
    started = time.time()
    for batch in batches("PEXPIRE", 3_600_000):
        watch.exchange(batch)
    deadline = time.time() + 1.5 * (time.time() - started)
    for batch in batches("PEXPIREAT", int(deadline * 1000)):
        watch.exchange(batch)
    while watch.exchange(encode(["DBSIZE"])) != b":0\r\n":
        assert time.time() < deadline + PATIENCE_SECONDS, "the keys did not expire"


PHASES = {
    "growing to 5,000,000 keys": grow,
    "BGSAVE under writes": snapshot_while_writing,
    "all keys expiring at once": expire_all_at_once,
}


def measure(node: Program, redis: Program, _rounds: int) -> None:
    table.start("Longest pauses", "Phase", "Wait, ms", "Server's CPU, ms")
    for server_name, program in [("Node", node), ("Redis", redis)]:
        with running(program) as server:
            for name, phase in PHASES.items():
                phase(watch := Stopwatch(server))
                figures = [watch.longest_seconds, watch.longest_busy_seconds]
                table.row(f"{server_name}: {name}", *(f"{seconds * 1000:.1f}" for seconds in figures))
