"""Three primaries and an empty fourth, as a Slotway cluster or as a Redis Cluster."""

import subprocess
import time
from contextlib import ExitStack

from ..failover.systems import Processes, call, free_port, wait_until
from ..node.server import Connection, peak_resident_bytes

VALUE = "x" * 100
KEYS_PER_COMMAND = 1000
LONGEST_COMMAND_SECONDS = 1800


def timed(*command: str) -> float:
    started = time.monotonic()
    subprocess.run(command, check=True, capture_output=True, timeout=LONGEST_COMMAND_SECONDS)
    return time.monotonic() - started


class Slotway(Processes):
    reply_timeout_seconds: float = 15

    def __init__(self, stack: ExitStack, redis: str, slotway: str) -> None:
        super().__init__(stack)
        self.ports = [free_port() for _ in range(4)]
        for port in self.ports:
            self.start_server(redis, port)
        http_port, self.proxy_port = free_port(), free_port()
        self.slotway, self.url = slotway, f"127.0.0.1:{http_port}"
        self.dashboard = self.start(http_port, slotway, "dashboard", "--listen", self.url, "--store", "store")
        *first, last = (f"127.0.0.1:{port}" for port in self.ports)
        self.admin("create", *first)
        self.admin("group", "add", "g4", last)
        listen = f"127.0.0.1:{self.proxy_port}"
        self.start(self.proxy_port, slotway, "proxy", "--listen", listen, "--dashboard", self.url)
        call(self.proxy_port, "EXISTS", "ready")

    def admin(self, *arguments: str) -> float:
        """Returns how long the command took, planning and clean-up included."""
        return timed(self.slotway, *arguments, "--yes", "--dashboard", self.url)

    def client_port(self) -> int:
        return self.proxy_port

    def fill(self, count: int, *command: str) -> None:
        """Sends `count` names, each with a value, to MSET or to another command that takes pairs."""
        connection = Connection(self.proxy_port)
        with connection.socket:
            for first in range(0, count, KEYS_PER_COMMAND):
                numbers = range(first, min(count, first + KEYS_PER_COMMAND))
                connection.call(*command, *(word for n in numbers for word in (f"key:{n}", VALUE)))

    def peak_dashboard_mebibytes(self) -> float:
        return peak_resident_bytes(self.dashboard.pid) / 2**20


class RedisCluster(Processes):
    def __init__(self, stack: ExitStack, redis: str) -> None:
        super().__init__(stack)
        self.ports = [free_port() for _ in range(4)]
        for port in self.ports:
            mode = ["--cluster-enabled", "yes", "--cluster-config-file", f"{port}.conf"]
            self.start(port, redis, "--port", port, "--save", "", "--cluster-port", free_port(), *mode)
        self.addresses = [f"127.0.0.1:{port}" for port in self.ports]
        timed("redis-cli", "--cluster", "create", *self.addresses[:3], "--cluster-yes")
        timed("redis-cli", "--cluster", "add-node", self.addresses[3], self.addresses[0])
        wait_until("Redis Cluster", lambda: all(map(self.is_settled, self.ports)))

    @staticmethod
    def is_settled(port: int) -> bool:
        info = call(port, "CLUSTER", "INFO")
        return "cluster_state:ok" in info and "cluster_known_nodes:4" in info

    def fill(self, count: int) -> None:
        # Each primary keeps the keys that it owns and refuses the rest.
        script = "for n = ARGV[1], ARGV[2] - 1 do redis.pcall('SET', 'key:' .. n, ARGV[3]) end"
        step = 50 * KEYS_PER_COMMAND
        for port in self.ports[:3]:
            for first in range(0, count, step):
                call(port, "EVAL", script, 0, first, min(count, first + step), VALUE)

    def rebalance(self) -> float:
        options = ["--cluster-use-empty-masters", "--cluster-pipeline", "100"]
        return timed("redis-cli", "--cluster", "rebalance", self.addresses[0], *options)


class ValkeyCluster(RedisCluster):
    def rebalance(self) -> float:
        """By Valkey 9's atomic slot migration, from the three at once."""
        target, started = call(self.ports[3], "CLUSTER", "MYID").split()[1], time.monotonic()
        for port, last in zip(self.ports, (5460, 10922, 16383), strict=False):
            call(port, "CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", last - 1364, last, "NODE", target)
        for port in self.ports[:3]:
            while "success" not in (state := call(port, "CLUSTER", "GETSLOTMIGRATIONS")):
                if "failed" in state or time.monotonic() - started > LONGEST_COMMAND_SECONDS:
                    raise RuntimeError(f"Valkey's migration is at {state!r}")
                time.sleep(0.005)
        return time.monotonic() - started
