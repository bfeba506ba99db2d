"""Whether time and memory grow in line with the size of one input, on a proxy and on a node."""

import statistics
from collections.abc import Callable

from ..node import table
from ..node.server import Program, Server, encode, running
from .rig import Setup, cluster

NESTED = "local t = 1; for i = 1, ARGV[1] do t = {t} end; return t"
WHOLE = 1 << 30


def keys(count: int) -> list[str]:
    return [f"key:{number}" for number in range(count)]


def value(size: int) -> bytes:
    return encode(["SET", "k", "x" * size]) + encode(["GET", "k"])


def transaction(size: int) -> bytes:
    return b"".join(map(encode, [["MULTI"], *(["INCR", key] for key in keys(size)), ["EXEC"]]))


def subscriptions(size: int) -> bytes:
    return encode(["SUBSCRIBE", *keys(size)]) + encode(["RESET"])


# The smaller size, the requests for a size, and how many bytes are sent at a time.
CASES: dict[str, tuple[int, Callable[[int], bytes], int]] = {
    "Bytes of a value": (20_000_000, value, WHOLE),
    "Bytes of a value that arrives 100 at a time": (2_000_000, value, 100),
    "Keys of an MGET": (100_000, lambda size: encode(["MGET", *keys(size)]), WHOLE),
    "Commands of a transaction": (50_000, transaction, WHOLE),
    "Channels of a SUBSCRIBE": (10_000, subscriptions, WHOLE),
    "Levels of 1,000 nested replies": (90, lambda size: encode(["EVAL", NESTED, 1, "k", size]) * 1000, WHOLE),
}


def cost(server: Server, requests: bytes, piece_bytes: int) -> tuple[float, float]:
    """Milliseconds of CPU time, and megabytes added to the peak."""
    server.connection.call("EXISTS", *keys(10))
    before_seconds, before_bytes = server.cpu_seconds(), server.peak_resident_bytes()
    for start in range(0, len(requests), piece_bytes):
        server.connection.socket.sendall(requests[start : start + piece_bytes])
    server.connection.exchange(b"")
    return (server.cpu_seconds() - before_seconds) * 1e3, (server.peak_resident_bytes() - before_bytes) / 1e6


def measure(setup: Setup) -> None:
    node = Program([setup.slotway, "node"], setup.proxy_core)

    def on_proxy(requests: bytes, piece_bytes: int) -> tuple[float, float]:
        with cluster(setup) as rig:
            return cost(rig.slotway(), requests, piece_bytes)

    def on_node(requests: bytes, piece_bytes: int) -> tuple[float, float]:
        with running(node) as server:
            return cost(server, requests, piece_bytes)

    columns = [f"{name}, {unit}" for name in ("Proxy", "Node") for unit in ("ms", "MB")]
    table.start("One input, and one ten times its size", "Input", "Size", *columns)
    for title, (size, make, piece_bytes) in CASES.items():
        inputs, cells = [make(size), make(10 * size)], []
        for run in (on_proxy, on_node):
            costs = [[run(requests, piece_bytes) for _ in range(setup.rounds)] for requests in inputs]
            for at in (0, 1):
                cells.append(" → ".join(f"{statistics.median(it[at] for it in runs):,.0f}" for runs in costs))
        table.row(title, f"{size:,}", *cells)
