"""Runs `slotway up` under client churn, slot moves and failovers, and fails if memory or descriptors grow."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import cycle, takewhile

from ..failover.systems import add_binary_options, release_binary
from ..node import table
from ..node.server import resident_bytes
from .residents import stay
from .visits import visit

CLIENTS_PER_SECOND = 100
THREADS = 4
SECONDS_BETWEEN_CHANGES = 20
CHANGES = ["move --slots 0-2999 --to g2", "failover g1", "move --slots 0-2999 --to g1", "failover g2"]
PERIODS = 6
# The first period is the warm-up. The last may exceed the second by this share, and by this much.
ALLOWED_SHARE, ALLOWED_MEGABYTES, ALLOWED_DESCRIPTORS = 0.1, 2, 10


@dataclass(frozen=True)
class Part:
    pid: int
    address: str


def start(stack: ExitStack, slotway: str) -> dict[str, Part]:
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    command = [slotway, "up", "--dir", folder, "--port", "0", "--http-port", "0"]
    up = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(up.terminate)
    assert up.stdout is not None
    rows = [line.split() for line in takewhile(lambda line: "Data and logs:" not in line, up.stdout)]
    return {row[0]: Part(int(row[1]), row[2]) for row in rows if len(row) > 2 and row[1].isdigit()}


def churn(port: int, deadline: float) -> int:
    visits = 0
    while (began := time.monotonic()) < deadline:
        visit(port)
        visits += 1
        time.sleep(max(0, began + THREADS / CLIENTS_PER_SECOND - time.monotonic()))
    return visits


def administer(slotway: str, dashboard: str, deadline: float) -> int:
    changes, direct = 0, urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for change in cycle(CHANGES):
        if time.monotonic() + SECONDS_BETWEEN_CHANGES > deadline:
            break
        for _ in range(SECONDS_BETWEEN_CHANGES):
            time.sleep(1)
            for path in ("metrics", "api/v1/status"):
                direct.open(f"http://{dashboard}/{path}").close()
        command = [slotway, *change.split(), "--yes", "--dashboard", dashboard]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        changes += 1
    return changes


def by_kind(parts: dict[str, Part]) -> dict[str, list[int]]:
    """Servers are judged together, since a failover takes the proxy's connections from one to another."""
    kinds: dict[str, list[int]] = {}
    for name, part in parts.items():
        kinds.setdefault(name.partition("-")[0], []).append(part.pid)
    return kinds


def watch(kinds: dict[str, list[int]], seconds: float) -> dict[str, tuple[float, float]]:
    """Each kind's median megabytes and descriptors."""
    samples: dict[str, list[tuple[float, int]]] = {name: [] for name in kinds}
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for name, pids in kinds.items():
            descriptors = sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in pids)
            samples[name].append((sum(map(resident_bytes, pids)) / 1e6, descriptors))
        time.sleep(1)
    return {
        name: (statistics.median(it[0] for it in its), statistics.median(it[1] for it in its))
        for name, its in samples.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="how long it runs (default: 30)")
    add_binary_options(parser, with_redis=False)
    arguments = parser.parse_args()
    if not 1 <= arguments.minutes <= 1440:
        parser.error("--minutes must be from 1 to 1440")
    slotway, seconds = release_binary(parser, arguments), arguments.minutes * 60
    with ExitStack() as stack, ThreadPoolExecutor(THREADS + 2) as pool:
        parts = start(stack, slotway)
        [proxy] = (part for name, part in parts.items() if name.startswith("proxy"))
        port, deadline = int(proxy.address.rpartition(":")[2]), time.monotonic() + seconds
        clients = [pool.submit(churn, port, deadline) for _ in range(THREADS)]
        changes = pool.submit(administer, slotway, parts["dashboard"].address, deadline)
        residents = pool.submit(stay, port, deadline)
        kinds = by_kind(parts)
        periods = [watch(kinds, seconds / PERIODS) for _ in range(PERIODS)]
        print(f"{sum(it.result() for it in clients):,} clients, {changes.result()} moves and failovers")
        print(f"{residents.result():,} rounds of a message, jobs and an invalidation, with none missed")

    columns = [f"To minute {arguments.minutes * (at + 1) / PERIODS:g}" for at in range(PERIODS)]
    table.start("Median resident MB, and descriptors", "Processes", *columns)
    grown = []
    for name, pids in kinds.items():
        label = f"{len(pids)} x {name}"
        table.row(label, *(f"{period[name][0]:.1f}, {period[name][1]:.0f}" for period in periods))
        allowances = zip(
            periods[1][name], periods[-1][name], (ALLOWED_MEGABYTES, ALLOWED_DESCRIPTORS), strict=True
        )
        if any(last > early * (1 + ALLOWED_SHARE) + allowed for early, last, allowed in allowances):
            grown.append(name)
    if grown:
        sys.exit(f"these grew: {', '.join(grown)}")


main()
