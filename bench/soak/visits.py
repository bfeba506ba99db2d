"""Short-lived clients of every kind. They keep to a fixed set of keys, so the data does not grow."""

import random
import socket
import struct
from collections.abc import Callable

from ..node.server import Command, Connection, encode

KEY_COUNT = 2000


def key(kind: str) -> str:
    return f"{kind}:{random.randrange(KEY_COUNT)}"


def unique() -> str:
    """A name that nothing may remember once its client has gone."""
    return f"once:{random.getrandbits(64)}"


def pipeline() -> list[Command]:
    sizes = random.choices([10, 1000, 20_000], [30, 5, 1], k=20)
    writes: list[Command] = [["SET", key("s"), "x" * size, "EX", 5] for size in sizes]
    return [*writes, ["MGET", key("s"), key("s"), key("s")]]


def watch() -> list[Command]:
    watched = key("n")
    return [["WATCH", watched], ["MULTI"], ["INCR", watched], ["EXEC"], ["WATCH", unique()]]


# Each gives commands whose replies are awaited.
OPENINGS: list[Callable[[], list[Command]]] = [
    pipeline,
    watch,
    lambda: [["HELLO", 3, "SETNAME", unique()], ["SELECT", random.randrange(16)], ["GET", key("s")]],
    lambda: [["HELLO", 3], ["CLIENT", "TRACKING", "ON"], ["GET", key("s")]],
    lambda: [["HELLO", 3], ["CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", unique()], ["PING"]],
    lambda: [["HELLO", 3], ["CLIENT", "TRACKING", "ON", "NOLOOP"], ["GET", key("n")], ["INCR", key("n")]],
    lambda: [["MULTI"], ["INCR", key("n")], ["INCR", key("n")], ["EXEC"]],
    lambda: [["EVAL", "return redis.call('INCR', KEYS[1])", 1, key("n")], ["PUBLISH", "news", unique()]],
    lambda: [["SADD", key("set"), 1], ["SUNIONSTORE", key("set"), key("set"), key("set")], ["SCAN", 0]],
]
# Each gives bytes after which the client goes without waiting.
PARTINGS: list[Callable[[], bytes]] = [
    lambda: b"",
    lambda: encode(["QUIT"]),
    lambda: encode(["BLPOP", unique(), unique(), 0]),
    lambda: encode(["SUBSCRIBE", "news", unique()]),
    lambda: encode(["PSUBSCRIBE", unique() + "*"]),
    lambda: encode(["MULTI"]) + encode(["INCR", unique()]),
    lambda: encode(["GET", key("s")]) * 200,
    lambda: encode(["SET", unique(), "x" * 50_000])[:-100],
    lambda: encode([unique()]) + b"*x\r\n",
]


def visit(port: int) -> None:
    """Raises if a command is answered with an error."""
    connection = Connection(port)
    with connection.socket:
        connection.exchange(b"".join(map(encode, random.choice(OPENINGS)())))
        connection.socket.sendall(random.choice(PARTINGS)())
        if random.random() < 0.5:
            connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
