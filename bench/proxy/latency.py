"""How long a GET takes at a given load, and beside a client that takes all it can."""

import statistics
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from ..failover.systems import call
from ..node import table
from ..node.server import Connection, Server, encode
from .rig import Rig, Setup, cluster, filled

GET = "GET key:#"
LOADS = {
    "A lone client": ["--clients", "1", "--batches", "20000"],
    "50 clients, 5,000 a second": ["--batches", "200", "--rate", "5000"],
    "50 clients, 20,000 a second": ["--batches", "600", "--rate", "20000"],
    "50 clients, 40,000 a second": ["--batches", "1200", "--rate", "40000"],
    "50 clients, as fast as they can": ["--batches", "2000"],
}
BYSTANDER = ["--clients", "4", "--batches", "500", "--rate", "1000"]
LARGE_VALUE_BYTES = 100_000_000

Neighbour = Callable[[Rig, Server], AbstractContextManager[object]]


def deep_pipeline(rig: Rig, proxy: Server) -> AbstractContextManager[object]:
    return rig.loading(proxy, "--clients", 1, "--depth", 10_000, "--batches", 100_000, GET)


@contextmanager
def large_values(_: Rig, proxy: Server) -> Iterator[None]:
    """Sets one key to 100 MB and reads it back, again and again."""
    request, stop = encode(["SET", "large", "x" * LARGE_VALUE_BYTES]), threading.Event()
    reply = bytearray(len(f"+OK\r\n${LARGE_VALUE_BYTES}\r\n\r\n") + LARGE_VALUE_BYTES)

    def repeat() -> None:
        with Connection(proxy.port).socket as socket, socket.makefile("rb") as replies:
            while not stop.is_set():
                socket.sendall(request)
                socket.sendall(encode(["GET", "large"]))
                replies.readinto(reply)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    if call(proxy.port, "STRLEN", "large") != f":{LARGE_VALUE_BYTES}\r\n" or not reply.endswith(b"x\r\n"):
        raise RuntimeError("the large value did not arrive")


def measure(setup: Setup) -> None:
    cases: list[tuple[str, list[str], Neighbour]] = [
        *((title, load, lambda _rig, _proxy: nullcontext()) for title, load in LOADS.items()),
        ("1,000 a second, beside a pipeline of depth 10,000", BYSTANDER, deep_pipeline),
        ("1,000 a second, beside 100 MB values", BYSTANDER, large_values),
    ]
    with cluster(setup) as rig:
        proxies = [filled(rig.slotway()), filled(rig.twemproxy())]
        columns = ["p50: Slotway", "twemproxy", "Ratio", "p99: Slotway", "twemproxy", "Ratio"]
        table.start("Latency of a GET, µs", "Load", *columns)
        for title, load, neighbour in cases:
            runs: list[list[dict[str, float]]] = [[], []]
            for _ in range(setup.rounds):
                for proxy, its_runs in zip(proxies, runs, strict=True):
                    with neighbour(rig, proxy):
                        its_runs.append(rig.load(proxy, *load, GET))
            cells = []
            for figure in ("p50_us", "p99_us"):
                own, other = (statistics.median(run[figure] for run in its_runs) for its_runs in runs)
                cells += table.pair(own, other, 0)
            table.row(title, *cells)
