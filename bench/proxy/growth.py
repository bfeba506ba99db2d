"""What a second thread and a hundred groups cost under load."""

import statistics

from ..node import table
from ..node.server import Server
from .cost import WORKLOADS, run_once
from .rig import Setup, cluster, filled

MEASURED = ["GET, 50 clients", "GET, depth 16", "GET, depth 128"]


def under_load(proxy: Server, rounds: int) -> list[str]:
    cells = []
    for title in MEASURED:
        requests, arguments = WORKLOADS[title]
        runs = [run_once(proxy, requests // 2, arguments) for _ in range(rounds)]
        cost, rate = (statistics.median(run[at] for run in runs) for at in (0, 1))
        cells.append(f"{cost:,.0f}, {rate / 1000:,.0f}")
    return cells


def measure(setup: Setup) -> None:
    table.start("Threads and groups: CPU time for each request in ns, and k/s", "Setting", *MEASURED)
    for groups in (3, 100):
        with cluster(setup, groups) as rig:
            proxy = filled(rig.slotway())
            table.row(f"{groups} groups, one thread", *under_load(proxy, setup.rounds))
            if groups == 3:
                two = rig.slotway(threads=2, cores=f"{setup.proxy_core},{setup.other_core}")
                table.row("3 groups, two threads on both cores", *under_load(two, setup.rounds))
