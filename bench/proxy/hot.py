"""What the hot-key cache takes off a server, when nine reads in ten are of one key."""

import statistics

from ..failover.systems import call
from ..node import table
from ..node.server import Server
from .rig import VALUE, Rig, Setup, cluster, filled

# Its slot is on the first group.
HOT_KEY = "hot{bar}"
READS = [f"GET {HOT_KEY}"] * 9 + ["GET key:#"]
LOADS = {
    "50 clients": (200_000, ["--batches", "4000", "--any-one"]),
    "50 clients, 20,000 a second": (60_000, ["--batches", "1200", "--rate", "20000", "--any-one"]),
    "50 clients, pipelines of 20": (1_000_000, ["--batches", "1000", "--depth", "2"]),
}


def run_once(rig: Rig, proxy: Server, reads: int, load: list[str]) -> list[float]:
    """The hot server's commands and its nanoseconds for each read, and the reads a second."""
    server = rig.server_processes[0]

    def work() -> list[float]:
        return [int(server.connection.info("stats", "total_commands_processed")), server.cpu_seconds() * 1e9]

    before = work()
    figures = rig.load(proxy, *load, *READS)
    used = [(after - earlier) / reads for earlier, after in zip(before, work(), strict=True)]
    return [*used, figures["per_second"] * (1 if "--any-one" in load else len(READS))]


def measure(setup: Setup) -> None:
    with cluster(setup) as rig:
        proxies = [filled(rig.slotway("--cache-prefixes", "hot")), rig.slotway()]
        call(proxies[0].port, "SET", HOT_KEY, VALUE)
        columns = ["Its server's commands", "Its server's CPU time", "Reads a second"]
        table.start("With the cache, as a share of without", "Load", *columns)
        for title, load in LOADS.items():
            rounds = [[run_once(rig, proxy, *load) for proxy in proxies] for _ in range(setup.rounds)]
            shares = [statistics.median(on[at] / off[at] for on, off in rounds) for at in range(len(columns))]
            table.row(title, *(f"{share:.3f}" for share in shares))
