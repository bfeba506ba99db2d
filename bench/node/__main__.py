"""Measures `slotway node` beside redis-server, each on one core, and prints the figures as Markdown."""

import argparse
import os
import subprocess
from pathlib import Path

from . import complexity, memory, pauses, throughput
from .server import Program

ROOT = Path(__file__).resolve().parents[2]
PARTS = {
    "throughput": throughput.measure,
    "memory": memory.measure,
    "complexity": complexity.measure,
    "pauses": pauses.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.node", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run (default: all)")
    parser.add_argument("--rounds", type=int, default=5, help="runs behind each median (default: 5)")
    parser.add_argument("--slotway", help="the binary to measure (default: a fresh release build)")
    parser.add_argument("--redis", default="redis-server", help="the server to compare with")
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("two cores are needed: one for the server and one for its clients")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.slotway is None:
        subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
        arguments.slotway = str(ROOT / "target/release/slotway")

    subprocess.run([arguments.redis, "--version"], check=True)
    os.sched_setaffinity(0, cores[1:])
    node, redis = Program([arguments.slotway, "node"], cores[0]), Program([arguments.redis], cores[0])
    for part in arguments.only or PARTS:
        PARTS[part](node, redis, arguments.rounds)


main()
