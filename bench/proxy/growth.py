"""What a second thread and a hundred groups cost, with and without traffic."""

import statistics
import time
import urllib.request

from ..node import table
from ..node.server import Server
from .cost import WORKLOADS, run_once
from .rig import Rig, Setup, cluster, filled

MEASURED = ["GET, 50 clients", "GET, depth 16", "GET, depth 128"]
IDLE_SECONDS = 5


def under_load(proxy: Server, rounds: int) -> list[str]:
    cells = []
    for title in MEASURED:
        requests, arguments = WORKLOADS[title]
        runs = [run_once(proxy, requests // 2, arguments) for _ in range(rounds)]
        cost, rate = (statistics.median(run[at] for run in runs) for at in (0, 1))
        cells.append(f"{cost:,.0f}, {rate / 1000:,.0f}")
    return cells


def at_rest(rig: Rig, proxy: Server) -> list[str]:
    processes = [proxy, Server(0, rig.dashboard_process.pid, proxy.connection)]
    before = [process.cpu_seconds() for process in processes]
    time.sleep(IDLE_SECONDS)
    used = [process.cpu_seconds() - seconds for process, seconds in zip(processes, before, strict=True)]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{rig.dashboard}/api/v1/topology") as response:
        topology_bytes = len(response.read())
    shares = [f"{seconds / IDLE_SECONDS:.2%}" for seconds in used]
    return [*shares, f"{proxy.resident_bytes() / 1e6:.1f}", f"{topology_bytes:,}"]


def measure(setup: Setup) -> None:
    table.start("Threads and groups: CPU time for each request in ns, and k/s", "Setting", *MEASURED)
    resting = []
    for groups in (3, 100):
        with cluster(setup, groups) as rig:
            proxy = filled(rig.slotway())
            table.row(f"{groups} groups, one thread", *under_load(proxy, setup.rounds))
            resting.append([f"{groups} groups", *at_rest(rig, proxy)])
            if groups == 3:
                two = rig.slotway(threads=2, cores=f"{setup.proxy_core},{setup.other_core}")
                table.row("3 groups, two threads on both cores", *under_load(two, setup.rounds))
    table.start(
        "Without traffic", "Setting", "Proxy's CPU", "Dashboard's CPU", "Proxy, MB", "Topology, bytes"
    )
    for row in resting:
        table.row(*row)
