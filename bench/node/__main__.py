"""Measures `slotway node` beside redis-server, each on one core, and prints the figures as Markdown."""

import argparse
import os
import subprocess
from pathlib import Path

from . import complexity, memory, pauses, scripts, throughput
from .server import Program

ROOT = Path(__file__).resolve().parents[2]
EPILOG = "$SLOTWAY names the binary to measure. Without it, a release build is made first."
PARTS = {
    "throughput": throughput.measure,
    "memory": memory.measure,
    "complexity": complexity.measure,
    "pauses": pauses.measure,
    "scripts": scripts.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.node", description=__doc__, epilog=EPILOG)
    parser.add_argument("--only", choices=PARTS, action="append", help="a part to run (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--redis", default="redis-server", help="the server to compare with")
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("two cores are needed: one for the server and one for its clients")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    slotway = os.environ.get("SLOTWAY")
    if slotway is None:
        subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
        slotway = str(ROOT / "target/release/slotway")

    subprocess.run([arguments.redis, "--version"], check=True)
    os.sched_setaffinity(0, cores[1:])
    node, redis = Program([slotway, "node"], cores[0]), Program([arguments.redis], cores[0])
    for part in arguments.only or PARTS:
        PARTS[part](node, redis, arguments.rounds)


main()
