"""How long `recover` takes for a large cluster whose store is lost, beside `create` on the same servers."""

import subprocess
import time
from contextlib import ExitStack

from ..node import table
from ..node.server import PATIENCE_SECONDS
from .systems import Processes, call, free_port, wait_until

GROUPS = 100


def observe(redis: str, slotway: str) -> tuple[float, float]:
    """The seconds that `create` and `recover` take. A proxy runs while the store is lost."""
    with ExitStack() as stack:
        processes, http_port, proxy_port = Processes(stack), free_port(), free_port()
        dashboard, ports = f"127.0.0.1:{http_port}", [free_port() for _ in range(GROUPS)]
        for port in ports:
            processes.start_server(redis, port)

        def start_dashboard(store: str) -> subprocess.Popen[bytes]:
            return processes.start(http_port, slotway, "dashboard", "--listen", dashboard, "--store", store)

        def timed(name: str) -> float:
            command = [slotway, name, "--yes", "--dashboard", dashboard]
            command += [f"127.0.0.1:{port}" for port in ports]
            started = time.monotonic()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=PATIENCE_SECONDS)
            return time.monotonic() - started

        first = start_dashboard("lost")
        creating = timed("create")
        listen = f"127.0.0.1:{proxy_port}"
        processes.start(proxy_port, slotway, "proxy", "--dashboard", dashboard, "--listen", listen)
        call(proxy_port, "SET", "key", "kept")
        wait_until("the stamps", lambda: all("slotway" in call(port, "FUNCTION", "LIST") for port in ports))
        first.kill()
        first.wait()
        start_dashboard("new")
        recovering = timed("recover")
        if "kept" not in call(proxy_port, "GET", "key"):
            raise RuntimeError("the recovered cluster has lost its key")
        return creating, recovering


def measure(redis: str, slotway: str, rounds: int) -> None:
    table.start("Recovery", f"{GROUPS} groups", "Seconds")
    timings = zip(*(observe(redis, slotway) for _ in range(rounds)), strict=True)
    for name, seconds in zip(["create", "recover"], timings, strict=True):
        table.row(name, " / ".join(f"{one:.2f}" for one in seconds))
