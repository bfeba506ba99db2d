"""Subscribers, blocked workers and caching clients in their thousands, beside one plain Redis."""

import os
import resource
import socket
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from ..failover.systems import call, free_port, wait_until
from ..node import table
from ..node.server import PATIENCE_SECONDS, Connection, Server, encode
from .rig import Rig, Setup, cluster, finish

GOAL = 100_000
SPARE_FILES = 1000
FAN_OUT = 10_000
MESSAGES = 30
REST_SECONDS = 5
# A plain client sends this many requests a second meanwhile, for this long.
PLAIN_RATE, PLAIN_SECONDS = 500, 8
# The first of three groups has the slot of this tag.
TAG = "{b}"


def most_clients() -> int:
    return min(GOAL, resource.getrlimit(resource.RLIMIT_NOFILE)[0] - SPARE_FILES)


@contextmanager
def crowd(port: int, count: int, request: Callable[[int], bytes]) -> Iterator[list[socket.socket]]:
    """Clients that have each sent a request. One address has too few ports for all, so they use several."""
    with ExitStack() as stack:
        clients = []
        for number in range(count):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.IPPROTO_IP, 24, 1)  # IP_BIND_ADDRESS_NO_PORT
            client.bind((f"127.0.0.{2 + number % 100}", 0))
            client.connect(("127.0.0.1", port))
            client.settimeout(PATIENCE_SECONDS)
            client.sendall(request(number))
            clients.append(client)
        yield clients


def read_until(clients: list[socket.socket], end: bytes) -> None:
    for client in clients:
        received = b""
        while not received.endswith(end):
            if not (more := client.recv(1 << 12)) or more.startswith(b"-"):
                raise RuntimeError(f"a client got {more!r}")
            received += more


@contextmanager
def subscribers(port: int, count: int, own_channels: int) -> Iterator[list[socket.socket]]:
    """Confirmed subscribers of one common channel, and of some of their own."""

    def subscribe(number: int) -> bytes:
        return encode(["SUBSCRIBE", f"{TAG}news", *(f"user:{number}:{it}" for it in range(own_channels))])

    with crowd(port, count, subscribe) as clients:
        read_until(clients, f":{own_channels + 1}\r\n".encode())
        yield clients


def all_hear(port: int, clients: list[socket.socket]) -> None:
    wait_until("all to count", lambda: call(port, "PUBLISH", f"{TAG}news", "hello") == f":{len(clients)}\r\n")
    read_until(clients, b"hello\r\n")


def plain_redis(rig: Rig) -> Server:
    port = free_port()
    flags = ["--port", str(port), "--save", "", "--maxclients", str(most_clients() + 100)]
    # Protected mode lets in no address of the loopback but the first.
    flags += ["--bind", "127.0.0.1", "--protected-mode", "no"]
    return rig.start_proxy(port, [rig.setup.redis, *flags, "--tcp-backlog", 4096])


def slotway(rig: Rig) -> Server:
    return rig.slotway("--max-clients", str(2 * GOAL))


def servers_of(rig: Rig) -> list[Connection]:
    return [Connection(int(address.partition(":")[2])) for address in rig.servers]


def memory(rig: Rig) -> None:
    count = most_clients()
    table.start(f"Memory of {count:,} subscribers", "Channels of each", "Slotway, KB", "Redis, KB", "Ratio")
    for title, own_channels in [("One common", 0), ("One common and one of its own", 1)]:
        figures = []
        for server in (slotway(rig), plain_redis(rig)):
            before_bytes = server.resident_bytes()
            with subscribers(server.port, count, own_channels) as clients:
                all_hear(server.port, clients)
                time.sleep(REST_SECONDS)
                figures.append((server.resident_bytes() - before_bytes) / count / 1000)
        table.row(title, *table.pair(figures[0], figures[1], 1))


def connections(rig: Rig) -> None:
    proxy, servers = slotway(rig), servers_of(rig)
    tracking = encode(["HELLO", 3]) + encode(["CLIENT", "TRACKING", "ON"])
    table.start("Connections at a server, from a proxy of one thread", "Clients", "Connections")
    most_others = min(10_000, most_clients() // 4)
    for share in (10, 1):
        others, count = most_others // share, (most_clients() - 2 * most_others) // share
        with (
            subscribers(proxy.port, count, 1),
            crowd(proxy.port, others, lambda number: encode(["BLPOP", f"queue:{number}", 0])),
            crowd(proxy.port, others, lambda number: tracking + encode(["EXISTS", number])) as caches,
        ):
            read_until(caches, b":0\r\n")
            assert proxy.connection.info("clients", "blocked_clients") == str(others)
            most = max(server.call("CLIENT", "LIST").count("-data ") for server in servers)
            table.row(f"{count:,} subscribers, {others:,} blocked, {others:,} tracking", str(most))


def servers_seconds(servers: list[Connection]) -> float:
    return sum(float(it.info("cpu", field)) for it in servers for field in ("used_cpu_sys", "used_cpu_user"))


def message_milliseconds(server: Server, behind: list[Connection], depth: int) -> float:
    """The CPU time of `server` and of those `behind` it, for a message to all subscribers."""
    with subscribers(server.port, FAN_OUT, 0) as clients:
        before_seconds = server.cpu_seconds() + servers_seconds(behind)
        for number in range(MESSAGES):
            batch = [["PUBLISH", f"{TAG}news", f"{number:016}{it:016}"] for it in range(depth)]
            server.connection.load(batch)
            read_until(clients, f"{batch[-1][2]}\r\n".encode())
        return (server.cpu_seconds() + servers_seconds(behind) - before_seconds) / MESSAGES / depth * 1e3


def fan_out(rig: Rig) -> None:
    sides = [(slotway(rig), servers_of(rig)), (plain_redis(rig), [])]
    columns = ["Slotway and its servers, ms", "Redis, ms", "Ratio"]
    table.start(f"CPU time for a message to {FAN_OUT:,} subscribers", "Published", *columns)
    for title, depth in [("One at a time", 1), ("16 at a time", 16)]:
        rounds = [[message_milliseconds(*side, depth) for side in sides] for _ in range(rig.setup.rounds)]
        ours, theirs = map(statistics.median, zip(*rounds, strict=True))
        table.row(title, *table.pair(ours, theirs, 1))


@contextmanager
def timed(rig: Rig, title: str, proxy: Server, key: str) -> Iterator[None]:
    """Prints how long the block takes, and the longest wait of a plain client that reads `key` meanwhile."""
    batches = ["--rate", str(PLAIN_RATE), "--batches", str(PLAIN_RATE * PLAIN_SECONDS)]
    with rig.loading(proxy, "--clients", 1, *batches, f"GET {key}") as plain:
        began = time.monotonic()
        yield
        seconds = time.monotonic() - began
        table.row(title, f"{seconds:.2f}", f"{finish(plain)['max_us'] / 1000:.0f}")


def storms(rig: Rig) -> None:
    proxy, count = slotway(rig), most_clients()
    # Together they have as many channels as the goal has subscribers.
    own_channels = -(-GOAL // count)

    def admin(*words: str) -> None:
        subprocess.run(
            [rig.setup.slotway, *words, "--dashboard", rig.dashboard], check=True, capture_output=True
        )

    [replica] = rig.start_servers(1)
    admin("replica", "add", "g1", replica)
    title = f"{count:,} subscribers with {count * own_channels:,} channels"
    table.start(title, "Event", "All hear again after, s", "Longest plain wait, ms")
    with subscribers(proxy.port, count, own_channels):
        pass
    with ExitStack() as stack:
        with timed(rig, "All reconnect", proxy, TAG):
            clients = stack.enter_context(subscribers(proxy.port, count, own_channels))
            all_hear(proxy.port, clients)
        with timed(rig, "A planned failover", proxy, TAG):
            admin("failover", "g1", "--yes")
            all_hear(proxy.port, clients)
        pid = int(Connection(int(replica.partition(":")[2])).info("server", "process_id"))
        with timed(rig, "The primary is killed (the plain client uses another group)", proxy, "{a}"):
            os.kill(pid, 9)
            # One that is on its way to the dying server gets an error.
            with suppress(RuntimeError):
                call(proxy.port, "PUBLISH", f"{TAG}other", "hello")
            all_hear(proxy.port, clients)


def measure(setup: Setup) -> None:
    for part in (memory, connections, fan_out, storms):
        with cluster(setup) as rig:
            part(rig)
