"""What idle clients cost, and whether a burst's memory is given back."""

import time
from contextlib import ExitStack

from ..failover.systems import call
from ..node import table
from ..node.server import Connection, Server, encode
from .rig import Rig, Setup, cluster, filled

IDLE_CLIENTS = 10_000
REST_SECONDS = 5
BURST_VALUE_BYTES = 1_000_000


def idle_kilobytes(proxy: Server) -> float:
    """For each client that has sent a pipeline and then nothing."""
    before_bytes = proxy.resident_bytes()
    with ExitStack() as stack:
        for number in range(IDLE_CLIENTS):
            socket = stack.enter_context(Connection(proxy.port).socket)
            socket.sendall(encode(["GET", f"key:{number:012}"]) * 16)
            socket.recv(1 << 16)
        time.sleep(REST_SECONDS)
        return (proxy.resident_bytes() - before_bytes) / IDLE_CLIENTS / 1000


def burst_megabytes(rig: Rig, proxy: Server) -> list[float]:
    """Resident before, at the peak, and after a rest."""
    call(proxy.port, "SET", "burst", "x" * BURST_VALUE_BYTES)
    before_bytes = proxy.resident_bytes()
    rig.load(proxy, "--clients", 20, "--depth", 20, "--batches", 2, "GET burst")
    time.sleep(REST_SECONDS)
    return [figure / 1e6 for figure in (before_bytes, proxy.peak_resident_bytes(), proxy.resident_bytes())]


def measure(setup: Setup) -> None:
    columns = ["Idle client, KB", "Before a burst, MB", "At its peak, MB", f"{REST_SECONDS} s later, MB"]
    table.start("Resident memory", "Proxy", *columns)
    with cluster(setup) as rig:
        for name, start in [("Slotway", rig.slotway), ("twemproxy", rig.twemproxy)]:
            figures = [idle_kilobytes(filled(start())), *burst_megabytes(rig, start())]
            table.row(name, *(f"{figure:.1f}" for figure in figures))
