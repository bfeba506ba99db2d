"""CPU time for each request under redis-benchmark, and the memory that is left resident."""

import csv
import statistics
import subprocess
from pathlib import Path

from ..node import table
from ..node.server import PATIENCE_SECONDS, Server
from . import chart
from .rig import KEY_COUNT, Setup, cluster, filled

KEY = "key:__rand_int__"
# The number of requests, and redis-benchmark's arguments.
WORKLOADS = {
    "GET, 50 clients": (100_000, f"-c 50 GET {KEY}"),
    "GET, depth 16": (800_000, f"-c 50 -P 16 GET {KEY}"),
    "GET, depth 128": (1_280_000, f"-c 50 -P 128 GET {KEY}"),
    "SET 100 B, depth 16": (800_000, "-c 50 -P 16 -d 100 -t set"),
    "MGET of 20 keys, depth 4": (50_000, "-c 50 -P 4 MGET " + f"{KEY} " * 20),
    "SET 32 KB, 20 clients": (30_000, "-c 20 -d 32768 -t set"),
    "GET, 2,000 clients": (100_000, f"-c 2000 GET {KEY}"),
}
CHART = Path(__file__).resolve().parents[2] / "docs/images/cpu.svg"


def run_once(proxy: Server, requests: int, arguments: str) -> tuple[float, float]:
    """The proxy's nanoseconds for each request, and requests per second."""
    options = f"-p {proxy.port} -n {requests} -r {KEY_COUNT} --csv {arguments}".split()
    before_seconds = proxy.cpu_seconds()
    result = subprocess.run(
        ["redis-benchmark", *options], capture_output=True, text=True, check=True, timeout=PATIENCE_SECONDS
    )
    used_seconds = proxy.cpu_seconds() - before_seconds
    [figures] = csv.DictReader(result.stdout.splitlines())
    return used_seconds / requests * 1e9, float(figures["rps"])


def measure(setup: Setup) -> None:
    with cluster(setup) as rig:
        proxies = {"Slotway": rig.slotway(), "twemproxy": rig.twemproxy(), "HAProxy": rig.haproxy()}
        if setup.released:
            proxies["released"] = rig.slotway(binary=setup.released)
        shares: dict[str, dict[str, float]] = {}
        columns = ["Slotway's share", "HAProxy's share", *(f"{name}: ns, k/s" for name in proxies)]
        columns += ["Slotway to released"] * ("released" in proxies)
        table.start("CPU time for each request, as a share of twemproxy's", "Workload", *columns)
        for title, workload in WORKLOADS.items():
            for proxy in proxies.values():
                filled(proxy)
            rounds = [
                {name: run_once(it, *workload) for name, it in proxies.items()} for _ in range(setup.rounds)
            ]
            shares[title] = {
                name: statistics.median(each[name][0] / each["twemproxy"][0] for each in rounds)
                for name in ("Slotway", "HAProxy")
            }
            medians = [
                [statistics.median(each[name][at] for each in rounds) for at in (0, 1)] for name in proxies
            ]
            cells = [f"{cost:,.0f}, {rate / 1000:,.0f}" for cost, rate in medians]
            if "released" in proxies:
                ratio = statistics.median(each["Slotway"][0] / each["released"][0] for each in rounds)
                cells.append(f"{ratio:.2f}")
            table.row(title, *(f"{share:.2f}" for share in shares[title].values()), *cells)
        table.start("Resident memory after these workloads, MB", *proxies)
        table.row(*(f"{proxy.resident_bytes() / 1e6:.1f}" for proxy in proxies.values()))
    CHART.parent.mkdir(exist_ok=True)
    CHART.write_text(chart.draw(shares))
