"""Measures resharding beside `redis-cli --cluster rebalance`, and prints the figures as Markdown."""

import argparse
import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack

from ..failover.outages import CALM_SECONDS, Writer
from ..failover.systems import add_binary_options, call, release_binary
from ..node import table
from .clusters import VALUE, RedisCluster, Slotway

COUNTERS = [f"counter:{number}" for number in range(8)]
# The tag puts it in slot 5061, which a rebalance takes from the first group.
LARGE_HASH = "{bar}large"
PARTS = ["rebalance", "empty", "hash", "scale"]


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


def move_large_hash(cluster: Slotway, fields: int) -> None:
    cluster.fill(fields, "HSET", LARGE_HASH)
    load = ["redis-benchmark", "-p", str(cluster.proxy_port), "-c", "1", "-r", str(fields), "-n", str(10**9)]
    write = ["HSET", LARGE_HASH, "new:__rand_int__", VALUE]
    writer = cluster.stack.enter_context(subprocess.Popen([*load, *write], stdout=subprocess.DEVNULL))
    cluster.stack.callback(writer.kill)
    observe(f"A hash of {fields:,} fields under writes", cluster, "rebalance")
    if writer.poll() is not None or int(call(cluster.ports[3], "HLEN", LARGE_HASH)[1:]) <= fields:
        raise RuntimeError("the hash was not written throughout, or did not move")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.migration", description=__doc__)
    parser.add_argument(
        "--only", choices=PARTS, action="append", help="a part to run (default: all but scale)"
    )
    parser.add_argument("--keys", type=int, default=1_000_000, help="keys, and fields of the hash")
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
        if part == "rebalance":
            with ExitStack() as stack:
                baseline = rebalance_redis_cluster(RedisCluster(stack, redis), keys)
        with ExitStack() as stack:
            cluster = Slotway(stack, redis, slotway)
            if part == "rebalance":
                ratio = rebalance(cluster, keys) / baseline
            elif part == "empty":
                observe("8,192 empty slots", cluster, "move", "--slots", "0-8191", "--to", "g4")
            elif part == "hash":
                move_large_hash(cluster, keys)
            else:
                rebalance(cluster, 10 * keys)
    if ratio is not None:
        print(f"\nSlotway took {ratio:.2f} of redis-cli's time.")


main()
