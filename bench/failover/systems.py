"""A primary and a replica, looked after by Slotway or by three Sentinels."""

import argparse
import os
import signal
import socket
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path
from typing import Protocol

from ..node.server import PATIENCE_SECONDS, connect_when_ready, encode

RELEASE_BUILD = Path(__file__).resolve().parents[2] / "target/release/slotway"
DOWN_AFTER_MS = 1000
SENTINELS = 3
TAKEN_PORTS: set[int] = set()


def free_port() -> int:
    """A port that is not in use, and was not handed out before to be used later."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = int(probe.getsockname()[1])
        if port not in TAKEN_PORTS:
            TAKEN_PORTS.add(port)
            return port


def call(port: int, *command: str | int) -> str:
    """One command on a connection of its own. A PING marks the end of the reply, as Sentinel has no ECHO."""
    with socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS) as connection:
        connection.sendall(encode(command) + encode(["PING"]))
        with connection.makefile("rb") as lines:
            reply = b"".join(takewhile(lambda line: line != b"+PONG\r\n", lines)).decode()
    if not reply or reply.startswith("-"):
        raise RuntimeError(f"port {port} answered {command[0]} with {reply!r}")
    return reply


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"timed out waiting for {what}")
        time.sleep(0.05)


def add_binary_options(parser: argparse.ArgumentParser, with_redis: bool = True) -> None:
    parser.add_argument(
        "--slotway",
        default=os.environ.get("SLOTWAY", RELEASE_BUILD),
        help="the binary to measure (default: $SLOTWAY, or the release build)",
    )
    if with_redis:
        parser.add_argument("--redis", default="redis-server", help="the Redis to run")


def release_binary(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> str:
    slotway = os.path.abspath(str(arguments.slotway))
    if not os.access(slotway, os.X_OK):
        parser.error(f"{slotway} is missing: run cargo build --release")
    return slotway


class Reachable(Protocol):
    """What a client needs to know of a system."""

    reply_timeout_seconds: float

    def client_port(self) -> int: ...


class Processes:
    """Servers in a folder of their own, which end when `stack` is closed."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def start(self, port: int, *command: str | int | Path) -> subprocess.Popen[bytes]:
        log = self.folder / f"{port}.log"
        with log.open("w") as output:
            process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, cwd=self.folder)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        connect_when_ready(port, process, log).socket.close()
        return process

    def start_server(self, redis: str, port: int) -> subprocess.Popen[bytes]:
        settings = ["--bind", "127.0.0.1", "--save", "", "--repl-diskless-sync-delay", "0"]
        return self.start(port, redis, "--port", port, "--dbfilename", f"{port}.rdb", *settings)


class System(Processes, ABC):
    """A primary and its replica."""

    # How long a client waits for a reply before it gives up on the connection.
    reply_timeout_seconds: float

    def __init__(self, stack: ExitStack, redis: str) -> None:
        super().__init__(stack)
        self.primary_port, self.replica_port = free_port(), free_port()
        self.primary = self.start_server(redis, self.primary_port)
        self.start_server(redis, self.replica_port)

    @abstractmethod
    def client_port(self) -> int:
        """Where a client that has no connection should make one."""

    @abstractmethod
    def switch_over(self) -> None:
        """Asks for a planned failover."""


class Slotway(System):
    """One dashboard and one proxy, which makes a quorum of two."""

    reply_timeout_seconds = 15

    def __init__(self, stack: ExitStack, redis: str, slotway: str) -> None:
        super().__init__(stack, redis)
        http_port, self.proxy_port = free_port(), free_port()
        self.slotway, self.dashboard = slotway, f"127.0.0.1:{http_port}"
        options = ["--store", "store", "--down-after", f"{DOWN_AFTER_MS}ms"]
        self.start(http_port, slotway, "dashboard", "--listen", self.dashboard, *options)
        servers = [f"127.0.0.1:{port}" for port in (self.primary_port, self.replica_port)]
        self.admin("create", "--replicas", "1", "--yes", *servers)
        options = ["--listen", f"127.0.0.1:{self.proxy_port}", "--threads", "1"]
        self.start(self.proxy_port, slotway, "proxy", "--dashboard", self.dashboard, *options)
        call(self.proxy_port, "EXISTS", "ready")

    def admin(self, *arguments: str) -> None:
        command = [self.slotway, *arguments, "--dashboard", self.dashboard]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=PATIENCE_SECONDS)

    def client_port(self) -> int:
        return self.proxy_port

    def switch_over(self) -> None:
        self.admin("failover", "g1", "--yes")


class SlotwayBesideHungGroup(Slotway):
    """It has a second group, which hangs with a DBSIZE waiting for it when the planned failover begins."""

    def __init__(self, stack: ExitStack, redis: str, slotway: str) -> None:
        super().__init__(stack, redis, slotway)
        port = free_port()
        self.other = self.start_server(redis, port)
        self.admin("group", "add", "g2", f"127.0.0.1:{port}")
        self.admin("move", "--slots", "0-9", "--to", "g2", "--yes")
        call(self.proxy_port, "DBSIZE")

    def switch_over(self) -> None:
        self.other.send_signal(signal.SIGSTOP)
        waiter = self.stack.enter_context(socket.create_connection(("127.0.0.1", self.proxy_port)))
        waiter.sendall(encode(["DBSIZE"]))
        super().switch_over()


class Sentinel(System):
    """Three Sentinels with a quorum of two."""

    # A Sentinel client learns of a silent primary only by giving up on it, so a short wait favours Sentinel.
    reply_timeout_seconds = 0.25

    def __init__(self, stack: ExitStack, redis: str) -> None:
        super().__init__(stack, redis)
        call(self.replica_port, "REPLICAOF", "127.0.0.1", self.primary_port)
        wait_until("the replica", lambda: "state=online" in call(self.primary_port, "INFO", "replication"))
        self.ports = [free_port() for _ in range(SENTINELS)]
        for port in self.ports:
            configuration = self.folder / f"{port}.conf"
            configuration.write_text(
                f"bind 127.0.0.1\nport {port}\n"
                f"sentinel monitor g1 127.0.0.1 {self.primary_port} 2\n"
                f"sentinel down-after-milliseconds g1 {DOWN_AFTER_MS}\n"
                # Otherwise a split vote is retried only after six minutes.
                "sentinel failover-timeout g1 5000\n"
            )
            self.start(port, redis, configuration, "--sentinel")
        complete = f"slaves=1,sentinels={SENTINELS}"
        wait_until("the Sentinels", lambda: all(complete in call(port, "INFO") for port in self.ports))

    def client_port(self) -> int:
        return int(call(self.ports[0], "SENTINEL", "get-master-addr-by-name", "g1").split()[-1])

    def switch_over(self) -> None:
        call(self.ports[0], "SENTINEL", "FAILOVER", "g1")
