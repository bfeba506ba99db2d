"""Measures resharding beside Valkey 9 and `redis-cli --cluster rebalance`, and prints the figures as Markdown."""

import argparse
import os
import statistics
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack

from ..failover.outages import CALM_SECONDS, Writer
from ..failover.systems import RELEASE_BUILD, add_binary_options, call, release_binary
from ..node import table
from ..node.server import Connection
from .clusters import VALUE, RedisCluster, Slotway, ValkeyCluster

COUNTERS = [*(f"counter:{number}" for number in range(7)), "{bar}counter"]
# The tag puts it in slot 5061, which a rebalance takes from the first group.
LARGE_KEY = "{bar}large"
# What adds to each type, with `#` for a number, and what counts its elements.
LARGE_KINDS = {
    "hash": (["HSET", LARGE_KEY, "field:#", VALUE], "HLEN"),
    "list": (["RPUSH", LARGE_KEY, VALUE], "LLEN"),
    "stream": (["XADD", LARGE_KEY, "*", "field", VALUE], "XLEN"),
}
PARTS = ["valkey", "rebalance", "empty", *LARGE_KINDS, "scale"]
VALKEY = RELEASE_BUILD.parents[2] / ".tools/valkey-server-9.0/bin/valkey-server"
ROUNDS = 5


def count_keys(ports: Sequence[int]) -> list[int]:
    return [int(call(port, "DBSIZE")[1:]) for port in ports]


def observe(name: str, cluster: Slotway, *command: str) -> float:
    """Runs an admin command while clients count, prints what they saw, and returns its time."""
    writers = [Writer(cluster, key) for key in COUNTERS]
    time.sleep(CALM_SECONDS)
    seconds = cluster.admin(*command)
    for writer in writers:
        writer.running = False
    for writer in writers:
        writer.join()
    audits = {writer.key: writer.audit for writer in writers}
    finals = {key: int(call(cluster.proxy_port, "INCRBY", key, 0)[1:]) for key in audits}
    table.row(
        name,
        f"{seconds:.2f}",
        f"{max(audit.longest_wait_seconds for audit in audits.values()) * 1000:.0f}",
        str(sum(audit.errors for audit in audits.values())),
        str(sum(abs(finals[key] - audit.acknowledged) for key, audit in audits.items())),
        f"{cluster.peak_dashboard_mebibytes():.0f}",
    )
    return seconds


def rebalance(cluster: Slotway, keys: int) -> float:
    cluster.fill(keys, "MSET")
    seconds = observe(f"Slotway, {keys:,} keys", cluster, "rebalance")
    sizes = count_keys(cluster.ports)
    if sum(sizes) != keys + len(COUNTERS) or sizes[3] < keys // 5:
        raise RuntimeError(f"the groups ended with {sizes} keys")
    return seconds


def rebalance_redis_cluster(cluster: RedisCluster, keys: int) -> float:
    cluster.fill(keys)
    seconds, sizes = cluster.rebalance(), count_keys(cluster.ports)
    if sum(sizes) != keys or sizes[3] < keys // 5:
        raise RuntimeError(f"Redis Cluster ended with {sizes} keys")
    table.row(f"redis-cli, {keys:,} keys, no clients", f"{seconds:.2f}", "", "", "", "")
    return seconds


def rebalance_beside_valkey(redis: str, slotway: str, valkey: str, keys: int) -> None:
    """Neither has a client."""
    rounds = []
    for _ in range(ROUNDS):
        times = []
        for is_peer in (False, True):
            with ExitStack() as stack:
                if is_peer:
                    peer = ValkeyCluster(stack, valkey)
                    peer.fill(keys)
                    seconds, ports = peer.rebalance(), peer.ports
                else:
                    cluster = Slotway(stack, redis, slotway)
                    cluster.fill(keys, "MSET")
                    seconds, ports = cluster.admin("rebalance"), cluster.ports
                if count_keys(ports)[3] < keys // 5:
                    raise RuntimeError(f"the groups ended with {count_keys(ports)} keys")
                times.append(seconds)
        rounds.append(times)
    ratios = sorted(own / other for own, other in rounds)
    own, other = (statistics.median(times) for times in zip(*rounds, strict=True))
    table.row(f"Valkey 9, {keys:,} keys, no clients", f"{other:.2f}", "", "", "", "")
    spread = f"{statistics.median(ratios):.1f} times, from {ratios[0]:.1f} to {ratios[-1]:.1f}"
    table.row(f"Slotway, {keys:,} keys, no clients", f"{own:.2f} ({spread})", "", "", "", "")


def move_large_key(cluster: Slotway, kind: str, elements: int) -> None:
    add, count = LARGE_KINDS[kind]
    Connection(cluster.proxy_port).load([word.replace("#", str(n)) for word in add] for n in range(elements))
    load = [
        "redis-benchmark",
        "-p",
        str(cluster.proxy_port),
        "-c",
        "1",
        "-r",
        str(elements),
        "-n",
        str(10**9),
    ]
    write = [word.replace("#", "__rand_int__") for word in add]
    writer = cluster.stack.enter_context(subprocess.Popen([*load, *write], stdout=subprocess.DEVNULL))
    cluster.stack.callback(writer.kill)
    # One of those who count shares its slot, and so waits whenever its writer does.
    observe(f"A {kind} of {elements:,} under writes", cluster, "rebalance")
    if writer.poll() is not None or int(call(cluster.ports[3], count, LARGE_KEY)[1:]) <= elements:
        raise RuntimeError(f"the {kind} was not written throughout, or did not move")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.migration", description=__doc__)
    parser.add_argument(
        "--only", choices=PARTS, action="append", help="a part to run (default: all but scale)"
    )
    parser.add_argument("--keys", type=int, default=1_000_000, help="keys, and elements of a large key")
    parser.add_argument(
        "--valkey", default=str(VALKEY), help="Valkey 9 (default: the one that the tests use)"
    )
    add_binary_options(parser)
    arguments = parser.parse_args()
    slotway, redis, keys = release_binary(parser, arguments), arguments.redis, arguments.keys
    if keys < 1000:
        parser.error("--keys must be at least 1000")

    print(f"{len(os.sched_getaffinity(0))} cores, load average {os.getloadavg()[0]:.1f} at the start")
    columns = ["Seconds", "Longest wait, ms", "Errors", "Lost or repeated", "Dashboard's peak, MiB"]
    table.start("Resharding", "Work", *columns)
    ratio = None
    for part in arguments.only or PARTS[:-1]:
        if part == "valkey":
            rebalance_beside_valkey(redis, slotway, arguments.valkey, keys)
            continue
        if part == "rebalance":
            with ExitStack() as stack:
                baseline = rebalance_redis_cluster(RedisCluster(stack, redis), keys)
        with ExitStack() as stack:
            cluster = Slotway(stack, redis, slotway)
            if part == "rebalance":
                ratio = rebalance(cluster, keys) / baseline
            elif part == "empty":
                observe("8,192 empty slots", cluster, "move", "--slots", "0-8191", "--to", "g4")
            elif part in LARGE_KINDS:
                move_large_key(cluster, part, keys)
            else:
                rebalance(cluster, 10 * keys)
    if ratio is not None:
        print(f"\nSlotway took {ratio:.2f} of redis-cli's time.")


main()
