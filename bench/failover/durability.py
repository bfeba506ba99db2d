"""What `replicated` durability costs in pipelined writes."""

import subprocess
from statistics import median

from ..node import table
from .systems import Slotway

CLIENTS = 50
# By pipeline depth, so that each run takes about a second.
REQUESTS = {1: 40_000, 16: 320_000, 128: 640_000}


def writes_per_second(system: Slotway, durability: str, depth: int) -> float:
    system.admin("group", "set", "g1", "--durability", durability)
    load = f"-t set -r 100000 -c {CLIENTS} -P {depth} -n {REQUESTS[depth]}"
    command = ["redis-benchmark", "-p", str(system.proxy_port), "--csv", *load.split()]
    report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return float(report.splitlines()[-1].split(",")[1].strip('"'))


def measure(system: Slotway, rounds: int) -> None:
    table.start("Durability", "Pipeline depth", "replicated, SET/s", "async, SET/s", "Ratio")
    for depth in REQUESTS:
        runs = [
            [writes_per_second(system, mode, depth) for mode in ("replicated", "async")]
            for _ in range(rounds)
        ]
        replicated, asynchronous = (median(column) for column in zip(*runs, strict=True))
        table.row(str(depth), *table.pair(replicated, asynchronous, 0))
