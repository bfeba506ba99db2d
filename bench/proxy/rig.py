"""Proxies on one core; their servers and clients on another."""

import json
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from ..failover.systems import Processes, call, free_port
from ..node.server import PATIENCE_SECONDS, Connection, Server

KEY_COUNT = 10_000
VALUE = "x" * 32

Figures = dict[str, float]


@dataclass(frozen=True)
class Setup:
    slotway: str
    load: str
    redis: str
    proxy_core: int
    other_core: int
    rounds: int
    # An earlier build to compare the CPU time with.
    released: str | None = None


class Rig(Processes):
    """A Slotway cluster of `groups` servers, and the means to start proxies."""

    def __init__(self, stack: ExitStack, setup: Setup, groups: int) -> None:
        super().__init__(stack)
        self.setup = setup
        self.server_processes: list[Server] = []
        port = free_port()
        self.dashboard = f"127.0.0.1:{port}"
        self.dashboard_process = self.start(
            port, setup.slotway, "dashboard", "--listen", self.dashboard, "--store", "store"
        )
        self.servers = self.start_servers(groups)
        create = ["create", "--yes", "--dashboard", self.dashboard, *self.servers]
        subprocess.run([setup.slotway, *create], check=True, capture_output=True)

    def start_servers(self, count: int) -> list[str]:
        ports = [free_port() for _ in range(count)]
        for port in ports:
            self.server_processes.append(self.connect(port, self.start_server(self.setup.redis, port).pid))
        return [f"127.0.0.1:{port}" for port in ports]

    def start_proxy(self, port: int, command: Sequence[str | int], cores: str | None = None) -> Server:
        process = self.start(port, "taskset", "--cpu-list", cores or self.setup.proxy_core, *command)
        return self.connect(port, process.pid)

    def connect(self, port: int, pid: int) -> Server:
        connection = Connection(port)
        self.stack.enter_context(connection.socket)
        return Server(port, pid, connection)

    def slotway(
        self,
        *flags: str,
        threads: int = 1,
        cores: str | None = None,
        binary: str | None = None,
        dashboard: str | None = None,
    ) -> Server:
        port = free_port()
        addresses = ["--listen", f"127.0.0.1:{port}", "--dashboard", dashboard or self.dashboard]
        return self.start_proxy(
            port, [binary or self.setup.slotway, "proxy", *addresses, "--threads", threads, *flags], cores
        )

    def twemproxy(self) -> Server:
        port = free_port()
        pool = {"listen": f"127.0.0.1:{port}", "hash": "crc16", "distribution": "modula", "redis": "true"}
        lines = [
            "pool:",
            *(f"  {name}: {value}" for name, value in pool.items()),
            "  backlog: 4096",
            "  servers:",
        ]
        lines += [f"   - {address}:1" for address in self.start_servers(len(self.servers))]
        (self.folder / "twemproxy.yml").write_text("\n".join(lines) + "\n")
        return self.start_proxy(
            port, ["nutcracker", "-c", "twemproxy.yml", "-a", "127.0.0.1", "-s", free_port()]
        )

    def haproxy(self) -> Server:
        """It copies bytes to one server and parses nothing, which shows what the kernel alone costs."""
        port, [server] = free_port(), self.start_servers(1)
        lines = ["global", " nbthread 1", " maxconn 4000", "listen pool", " mode tcp", " timeout connect 5s"]
        lines += [
            " timeout client 60s",
            " timeout server 60s",
            f" bind 127.0.0.1:{port}",
            f" server a {server}",
        ]
        (self.folder / "haproxy.cfg").write_text("\n".join(lines) + "\n")
        return self.start_proxy(port, ["haproxy", "-f", "haproxy.cfg"])

    @contextmanager
    def loading(self, proxy: Server, *arguments: str | int) -> Iterator[subprocess.Popen[str]]:
        """Starts `slotway-load`, and waits until its clients are connected."""
        command = [self.setup.load, "--port", str(proxy.port), *map(str, arguments)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout is not None
                process.stdout.readline()
                yield process
            finally:
                process.kill()

    def load(self, proxy: Server, *arguments: str | int) -> Figures:
        with self.loading(proxy, *arguments) as process:
            return finish(process)


def finish(load: subprocess.Popen[str]) -> Figures:
    assert load.stdout is not None
    if load.wait(PATIENCE_SECONDS) != 0:
        raise RuntimeError(f"{load.args!r} failed")
    figures: Figures = json.loads(load.stdout.read())
    return figures


def filled(proxy: Server) -> Server:
    """Gives the proxy's servers the keys that the workloads read."""
    for first in range(0, KEY_COUNT, 1000):
        call(
            proxy.port,
            "MSET",
            *(word for n in range(first, first + 1000) for word in (f"key:{n:012}", VALUE)),
        )
    return proxy


@contextmanager
def cluster(setup: Setup, groups: int = 3) -> Iterator[Rig]:
    with ExitStack() as stack:
        yield Rig(stack, setup, groups)
