"""Measures failover beside Redis Sentinel, and the cost of replicated durability, as Markdown."""

import argparse
import os
from contextlib import ExitStack
from pathlib import Path

from . import durability, outages
from .systems import Sentinel, Slotway

RELEASE_BUILD = Path(__file__).resolve().parents[2] / "target/release/slotway"
PARTS = ["outages", "durability"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.failover", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run (default: all)")
    parser.add_argument("--rounds", type=int, default=2, help="runs of each measurement (default: 2)")
    parser.add_argument(
        "--slotway",
        default=os.environ.get("SLOTWAY", RELEASE_BUILD),
        help="the binary to measure (default: $SLOTWAY, or the release build)",
    )
    parser.add_argument("--redis", default="redis-server", help="the data server, and the Sentinel")
    arguments = parser.parse_args()
    slotway, redis, parts = os.path.abspath(arguments.slotway), arguments.redis, arguments.only or PARTS
    if not os.access(slotway, os.X_OK):
        parser.error(f"{slotway} is missing: run cargo build --release")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(f"{len(os.sched_getaffinity(0))} cores, load average {os.getloadavg()[0]:.1f} at the start")
    if "outages" in parts:
        systems: dict[str, outages.Starter] = {
            "Slotway": lambda stack: Slotway(stack, redis, slotway),
            "Sentinel": lambda stack: Sentinel(stack, redis),
        }
        outages.measure(systems, arguments.rounds)
    if "durability" in parts:
        with ExitStack() as stack:
            durability.measure(Slotway(stack, redis, slotway), arguments.rounds)


main()
