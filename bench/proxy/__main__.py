"""Measures a Slotway proxy beside twemproxy and HAProxy, and prints the figures as Markdown."""

import argparse
import os
import resource
import shutil
import subprocess

from ..failover.systems import RELEASE_BUILD
from . import (
    atomic,
    cost,
    counts,
    growth,
    hot,
    latency,
    listeners,
    memory,
    paths,
    queues,
    scaling,
    tenants,
    upkeep,
)
from .rig import Setup

PARTS = {
    "cost": cost.measure,
    "counts": counts.measure,
    "hot": hot.measure,
    "latency": latency.measure,
    "memory": memory.measure,
    "paths": paths.measure,
    "atomic": atomic.measure,
    "queues": queues.measure,
    "listeners": listeners.measure,
    "tenants": tenants.measure,
    "growth": growth.measure,
    "upkeep": upkeep.measure,
    "scaling": scaling.measure,
}
# Each program with its Debian package.
PROGRAMS = {
    "redis-benchmark": "redis-tools",
    "nutcracker": "nutcracker",
    "haproxy": "haproxy",
    "openssl": "openssl",
    "perf": "linux-perf",
    "valgrind": "valgrind",
}
EPILOG = (
    "$SLOTWAY names the binary to measure, with slotway-load beside it. Without it, both are built first."
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.proxy", description=__doc__, epilog=EPILOG)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--redis", default="redis-server", help="the Redis to run")
    parser.add_argument(
        "--released", type=os.path.abspath, help="an earlier build to compare the CPU time with"
    )
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("two cores are needed: one for the proxy, and one for its clients and servers")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    os.environ["PATH"] += ":/usr/sbin"
    if missing := [package for program, package in PROGRAMS.items() if not shutil.which(program)]:
        parser.error(f"install these Debian packages, or their equivalents: {' '.join(missing)}")
    slotway = os.path.abspath(os.environ.get("SLOTWAY", RELEASE_BUILD))
    if "SLOTWAY" not in os.environ:
        build = ["cargo", "build", "--release", "--package", "slotway", "--package", "slotway-load"]
        subprocess.run(build, cwd=RELEASE_BUILD.parents[2], check=True)

    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 1 << 17), most_files))
    os.sched_setaffinity(0, [cores[1]])
    setup = Setup(
        slotway, f"{slotway}-load", arguments.redis, cores[0], cores[1], arguments.rounds, arguments.released
    )
    for part in arguments.only or PARTS:
        PARTS[part](setup)


main()
