"""What it costs to watch the servers and to tell the proxies of a change, as groups and proxies are added."""

import itertools
import re
import select
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from ..failover.systems import call, wait_until
from ..node import table
from ..node.server import Server
from .rig import Rig, Setup, cluster

SETTLE_SECONDS = 3
WATCH_SECONDS = 10
WRITE_INTERVAL_SECONDS = 0.04
KEYS_PER_GROUP_AND_WRITE = 5
CHANGES = 5
# Groups, proxies, and whether every group is written to.
SETTINGS = [(3, 1, False), (100, 1, False), (100, 1, True), (100, 32, False)]


class Meter:
    """Passes connections on to `target`, and counts the bytes that come back."""

    def __init__(self, listener: socket.socket, target: str) -> None:
        self.listener, self.target = listener, ("127.0.0.1", port_of(target))
        self.address = f"127.0.0.1:{listener.getsockname()[1]}"
        self.received = 0
        self.is_running = True

    def run(self) -> None:
        peers: dict[socket.socket, tuple[socket.socket, bool]] = {}
        while self.is_running:
            for ready in select.select([self.listener, *peers], [], [], 0.1)[0]:
                if ready is self.listener:
                    near, far = ready.accept()[0], socket.create_connection(self.target)
                    peers |= {near: (far, False), far: (near, True)}
                elif ready in peers:
                    other, is_answer = peers[ready]
                    try:
                        data = ready.recv(1 << 20)
                        other.sendall(data)
                    except ConnectionError:
                        data = b""
                    self.received += len(data) * is_answer
                    for end in () if data else (ready, other):
                        del peers[end]
                        end.close()
        for end in peers:
            end.close()


@contextmanager
def metered(target: str) -> Iterator[Meter]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        meter = Meter(listener, target)
        thread = threading.Thread(target=meter.run)
        thread.start()
        try:
            yield meter
        finally:
            meter.is_running = False
            thread.join()


def port_of(address: str) -> int:
    return int(address.rpartition(":")[2])


def start_proxy(rig: Rig, dashboard: str | None = None) -> Server:
    proxy = rig.slotway(dashboard=dashboard)

    def serves() -> bool:
        with suppress(RuntimeError):
            return bool(call(proxy.port, "EXISTS", "key"))
        return False

    wait_until("the proxy to serve", serves)
    return proxy


def bytes_for_a_change(rig: Rig) -> int:
    """What one more proxy receives when a group's weight changes, HTTP's headers included."""
    with metered(rig.dashboard) as meter:
        start_proxy(rig, meter.address)
        time.sleep(SETTLE_SECONDS)
        sizes = []
        for weight in range(2, 2 + CHANGES):
            before = meter.received
            change = ["group", "set", "g1", "--weight", str(weight), "--dashboard", rig.dashboard]
            subprocess.run([rig.setup.slotway, *change], check=True, capture_output=True)
            time.sleep(0.2)
            sizes.append(meter.received - before)
    # The others also have an answer without news.
    return min(sizes)


def probes(rig: Rig) -> int:
    """How often the first server has been sent INFO, which every probe is."""
    found = re.search(r"cmdstat_info:calls=(\d+)", str(call(port_of(rig.servers[0]), "INFO", "commandstats")))
    assert found is not None
    return int(found[1])


def pass_time(seconds: float, work: Callable[[], object]) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        work()
        time.sleep(WRITE_INTERVAL_SECONDS)


def upkeep(setup: Setup, groups: int, proxies: int, is_written: bool) -> list[str]:
    with cluster(setup, groups) as rig:
        first, *_ = (start_proxy(rig) for _ in range(proxies))
        names = (f"key:{number}" for number in itertools.count())

        def write(count: int = KEYS_PER_GROUP_AND_WRITE * groups) -> None:
            call(first.port, "MSET", *(word for _ in range(count) for word in (next(names), "x")))

        write(100 * groups)
        work = write if is_written else lambda: None
        processes = [Server(0, rig.dashboard_process.pid, first.connection), first]

        def read() -> list[float]:
            return [time.monotonic(), probes(rig), *(process.cpu_seconds() for process in processes)]

        pass_time(SETTLE_SECONDS, work)
        before = read()
        pass_time(WATCH_SECONDS, work)
        seconds, asked, dashboard, proxy = (now - then for now, then in zip(read(), before, strict=True))
        shares = [f"{dashboard / seconds:.2%}", "" if is_written else f"{proxy / seconds:.2%}"]
        return [*shares, f"{(asked - 1) / seconds:.1f}", f"{bytes_for_a_change(rig):,}"]


def measure(setup: Setup) -> None:
    builds = {"": setup}
    if setup.released:
        builds[", released"] = replace(setup, slotway=setup.released)
    columns = ["Dashboard's CPU", "A proxy's CPU", "Probes a second at a server", "Bytes for a change"]
    table.start("Upkeep", "Groups, proxies, traffic", *columns)
    for groups, proxies, is_written in SETTINGS:
        for name, build in builds.items():
            title = f"{groups}, {proxies}, {'writes' if is_written else 'none'}{name}"
            table.row(title, *upkeep(build, groups, proxies, is_written))
