"""What atomicity across groups costs, beside `cross_slot = "spread"` and beside an earlier build."""

import os
import signal
import statistics
import time
from binascii import crc_hqx
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from string import ascii_lowercase

from ..failover.systems import call
from ..node import table
from ..node.server import Server
from .rig import Figures, Rig, Setup, cluster, finish

CLIENTS = 48
BATCHES = 300
# CRC16 is linear. So with two groups, `a:N` and this prefix with the same N are always on different ones.
OTHER = next(it for it in ascii_lowercase if crc_hqx(bytes([ord(it) ^ ord("a")]) + bytes(13), 0) & 0x2000)
MULTI = ["MULTI", "INCR a:#", f"INCR {OTHER}:#", "EXEC"]
CONTENDED = [line.replace("#", "0" * 12) for line in MULTI]
WORKLOADS = {
    "MULTI, uniform keys": MULTI,
    "MSET, uniform keys": [f"MSET a:# 1 {OTHER}:# 1"],
    "MULTI, the same two keys for all": CONTENDED,
}
GET = "GET {elsewhere}#"
BOTH = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])"
EXTENDED = BOTH.replace("KEYS[2]", "KEYS[1] .. ARGV[1]")
UNDECLARED = BOTH.replace("KEYS[2]", "ARGV[1]")
BACKGROUND_RATE, PLAIN_RATE = 2000, 1000

Site = tuple[Rig, list[Server]]


@contextmanager
def site(setup: Setup, mode: str, count: int) -> Iterator[Site]:
    with cluster(setup, groups=2) as rig:
        yield rig, [rig.slotway("--cross-slot", mode) for _ in range(count)]


def by_digest(proxy: Server, script: str, arguments: str) -> list[str]:
    return [f"EVALSHA {call(proxy.port, 'SCRIPT', 'LOAD', script).split()[1]} {arguments}"]


def crowd(where: Site, commands: Sequence[str], batches: int = BATCHES) -> Figures:
    """The clients are shared among the proxies."""
    rig, proxies = where
    arguments = ["--clients", str(CLIENTS // len(proxies)), "--batches", str(batches), *commands]
    with ExitStack() as stack:
        began = time.monotonic()
        loads = [stack.enter_context(rig.loading(proxy, *arguments)) for proxy in proxies]
        longest_us = max(finish(load)["max_us"] for load in loads)
        return {"per_second": CLIENTS * batches / (time.monotonic() - began), "max_us": longest_us}


def lone_us(where: Site, commands: Sequence[str]) -> float:
    return where[0].load(where[1][0], "--clients", 1, "--batches", 2000, *commands)["p50_us"]


def plain_p99_us(where: Site) -> float:
    rig, proxies = where
    background = ["--clients", "16", "--rate", str(BACKGROUND_RATE / len(proxies)), "--batches", "100000"]
    with ExitStack() as stack:
        for proxy in proxies:
            stack.enter_context(rig.loading(proxy, *background, *MULTI))
        return rig.load(proxies[0], "--clients", 10, "--rate", PLAIN_RATE, "--batches", 300, GET)["p99_us"]


def seconds_after_kill(where: Site) -> float:
    """How long the keys that a further proxy was busy with stay closed after its death."""
    rig, [survivor, *_] = where
    victim = rig.slotway()
    with rig.loading(victim, "--batches", 100_000, *CONTENDED) as load:
        time.sleep(0.3)
        load.send_signal(signal.SIGSTOP)
        os.kill(victim.pid, signal.SIGKILL)
        began = time.monotonic()
        survivor.connection.call("MSET", *(word for line in CONTENDED[1:3] for word in (line.split()[1], 0)))
        return time.monotonic() - began


def medians(setup: Setup, *measures: Callable[[], float]) -> list[float]:
    rounds = [[measure() for measure in measures] for _ in range(setup.rounds)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def across_groups(setup: Setup, count: int) -> None:
    def rate(where: Site, commands: Sequence[str]) -> float:
        return crowd(where, commands)["per_second"]

    def compare(title: str, one: Callable[[], float], other: Callable[[], float]) -> None:
        ours, theirs = medians(setup, one, other)
        table.row(title, *table.pair(ours, theirs, 0))

    with site(setup, "atomic", count) as atomic, site(setup, "spread", count) as spread:
        table.start(f"Across two groups, with {count} of the proxies", "What", "Atomic", "Beside", "Ratio")
        for title, commands in WORKLOADS.items():
            compare(
                f"{title}: a second, beside `spread`",
                *(partial(rate, it, commands) for it in (atomic, spread)),
            )
        script = by_digest(atomic[1][0], BOTH, f"2 a:# {OTHER}:#")
        compare(
            "A script of two writes: a second, beside MULTI in `spread`",
            partial(rate, atomic, script),
            partial(rate, spread, MULTI),
        )
        compare(
            "A lone MULTI: median µs, beside a GET", *(partial(lone_us, atomic, it) for it in (MULTI, [GET]))
        )
        compare(
            f"A GET amid {BACKGROUND_RATE:,} MULTIs a second: p99 µs, beside `spread`",
            *(partial(plain_p99_us, it) for it in (atomic, spread)),
        )
        longest_ms = crowd(atomic, CONTENDED)["max_us"] / 1000
        table.row("The same two keys for all: longest wait, ms", f"{longest_ms:.0f}", "", "")
        closed = max(seconds_after_kill(atomic) for _ in range(setup.rounds))
        table.row("Keys stay closed after `kill -9` of another proxy: longest, s", f"{closed:.2f}", "", "")


def cpu_seconds(where: Site, commands: Sequence[str]) -> tuple[float, float]:
    """Of the proxy, and of the servers."""
    rig, [proxy] = where

    def now() -> tuple[float, float]:
        return proxy.cpu_seconds(), sum(server.cpu_seconds() for server in rig.server_processes)

    before = now()
    rig.load(proxy, "--depth", 4, "--batches", BATCHES, *commands)
    after = now()
    return after[0] - before[0], after[1] - before[1]


def on_one_group(setup: Setup, earlier: str) -> None:
    with site(setup, "atomic", 1) as ours, site(replace(setup, slotway=earlier), "spread", 1) as theirs:
        table.start("CPU time on one group, as a share of the earlier build's", "Work", "Proxy", "Servers")
        workloads: dict[str, Callable[[Server], list[str]]] = {
            "GET": lambda _: ["GET key:#"],
            "MULTI in one slot": lambda _: ["MULTI", "INCR {#}a", "INCR {#}b", "EXEC"],
            "A script that declares its keys": lambda proxy: by_digest(proxy, BOTH, "2 {#}a {#}b"),
            "One that appends to a key's name": lambda proxy: by_digest(proxy, EXTENDED, "1 {#}a b"),
            "One whose key has to be checked": lambda proxy: by_digest(proxy, UNDECLARED, "1 {#}a {#}b"),
        }
        for title, commands in workloads.items():
            rounds = [
                [cpu_seconds(where, commands(where[1][0])) for where in (ours, theirs)]
                for _ in range(3 * setup.rounds)
            ]
            shares = (statistics.median(new[at] / old[at] for new, old in rounds) for at in (0, 1))
            table.row(title, *(f"{share:.2f}" for share in shares))


def measure(setup: Setup) -> None:
    for count in (1, 3):
        across_groups(setup, count)
    if setup.released:
        on_one_group(setup, setup.released)
