"""Measures failover beside Redis Sentinel, the cost of replicated durability, and recovery, as Markdown.

Each client sends one INCR at a time, with 1 ms between them. A counter that comes back lower than was
acknowledged shows a loss. After an error a Sentinel client waits 10 ms and asks a Sentinel for the primary,
and it gives up on a reply after 250 ms. A Slotway client reconnects to the proxy.
"""

import argparse
import os
from contextlib import ExitStack

from . import durability, outages, recovery
from .systems import Sentinel, Slotway, SlotwayBesideHungGroup, add_binary_options, release_binary

PARTS = ["outages", "durability", "recovery"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.failover", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run (default: all)")
    parser.add_argument("--rounds", type=int, default=2, help="runs of each measurement (default: 2)")
    parser.add_argument(
        "--released", type=os.path.abspath, help="an earlier build to compare the outages with"
    )
    add_binary_options(parser)
    arguments = parser.parse_args()
    slotway, redis, parts = release_binary(parser, arguments), arguments.redis, arguments.only or PARTS
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(f"{len(os.sched_getaffinity(0))} cores, load average {os.getloadavg()[0]:.1f} at the start")
    if "outages" in parts:
        systems: dict[str, outages.Starter] = {
            "Slotway": lambda stack: Slotway(stack, redis, slotway),
            "Sentinel": lambda stack: Sentinel(stack, redis),
        }
        hung: dict[str, outages.Starter] = {
            "Slotway": lambda stack: SlotwayBesideHungGroup(stack, redis, slotway)
        }
        if arguments.released:
            hung["released Slotway"] = lambda stack: SlotwayBesideHungGroup(stack, redis, arguments.released)
            systems["released Slotway"] = lambda stack: Slotway(stack, redis, arguments.released)
        outages.measure(systems, hung, arguments.rounds)
    if "durability" in parts:
        with ExitStack() as stack:
            durability.measure(Slotway(stack, redis, slotway), arguments.rounds)
    if "recovery" in parts:
        recovery.measure(redis, slotway, arguments.rounds)


main()
