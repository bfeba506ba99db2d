"""Starts a server on a core of its own, talks to it, and reads what it has used from /proc."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

Command = Sequence[str | int]

PATIENCE_SECONDS = 120
BATCH_COMMANDS = 2000
END_OF_BATCH = b"$12\r\nend-of-batch\r\n"


@dataclass(frozen=True)
class Program:
    """How to start a server, and where."""

    command: Sequence[str]
    core: int


def encode(command: Command) -> bytes:
    parts = [f"${len(text)}\r\n{text}\r\n" for text in map(str, command)]
    return f"*{len(parts)}\r\n{''.join(parts)}".encode()


def encode_batches(commands: Iterable[Command]) -> Iterator[bytes]:
    iterator = iter(commands)
    while batch := list(islice(iterator, BATCH_COMMANDS)):
        yield b"".join(map(encode, batch))


class Connection:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def exchange(self, requests: bytes) -> bytes:
        """Sends a batch and returns its replies unparsed. An error reply ends the benchmark."""
        self.socket.sendall(requests + b"*2\r\n$4\r\nECHO\r\n" + END_OF_BATCH)
        replies, end = bytearray(b"\n"), -1
        while end < 0:
            try:
                received = self.socket.recv(1 << 16)
            except TimeoutError:
                raise TimeoutError(f"{requests[:200]!r} got only {bytes(replies[-200:])!r}") from None
            if not received:
                raise ConnectionError("the server closed the connection")
            replies += received
            # A push can follow the last reply.
            end = replies.find(END_OF_BATCH, -len(received) - len(END_OF_BATCH))
        if (start := replies.find(b"\n-")) >= 0:
            raise RuntimeError(f"the server answered {bytes(replies[start + 1 : start + 200])!r}")
        return bytes(replies[1:end])

    def call(self, *command: str | int) -> str:
        return self.exchange(encode(command)).decode()

    def load(self, commands: Iterable[Command]) -> None:
        for batch in encode_batches(commands):
            self.exchange(batch)

    def info(self, section: str, field: str) -> str:
        lines = self.call("INFO", section).splitlines()
        return next(line.partition(":")[2] for line in lines if line.startswith(f"{field}:"))

    def key_count(self) -> int:
        return int(self.call("DBSIZE")[1:])


@dataclass(frozen=True)
class Server:
    port: int
    pid: int
    connection: Connection

    def cpu_seconds(self) -> float:
        """The time that all its threads have run, in the kernel too."""
        return sum(
            self.thread_seconds(int(task.name))[0] for task in Path(f"/proc/{self.pid}/task").iterdir()
        )

    def thread_seconds(self, thread: int) -> tuple[float, float]:
        """The time that one thread has run, and the time it has waited for its core."""
        ran_ns, waited_ns, _ = Path(f"/proc/{self.pid}/task/{thread}/schedstat").read_text().split()
        return int(ran_ns) / 1e9, int(waited_ns) / 1e9

    def resident_bytes(self) -> int:
        return resident_bytes(self.pid)

    def peak_resident_bytes(self) -> int:
        return peak_resident_bytes(self.pid)


def resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")


def peak_resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


@contextmanager
def running(program: Program) -> Iterator[Server]:
    """A fresh server with default settings, except that it takes no snapshots of its own accord."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+") as log:
        settings = ["--port", str(port), "--bind", "127.0.0.1", "--dir", folder, "--save", ""]
        command = ["taskset", "--cpu-list", str(program.core), *program.command, *settings]
        with subprocess.Popen(command, stdout=log, stderr=log) as process:
            try:
                connection = connect_when_ready(port, process, Path(log.name))
                with connection.socket:
                    yield Server(port, process.pid, connection)
            finally:
                process.kill()


def connect_when_ready(port: int, process: subprocess.Popen[bytes], log: Path) -> Connection:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        try:
            return Connection(port)
        except ConnectionRefusedError:
            time.sleep(0.02)
    raise RuntimeError(f"the server did not start:\n{log.read_text()}")
