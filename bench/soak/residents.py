"""Subscribers, workers and caching clients that stay for the whole run, and must miss nothing."""

import time
from contextlib import ExitStack

from ..node.server import Connection, encode

COUNT = 20
PAUSE_SECONDS = 0.05


def expect(connection: Connection, text: bytes) -> bytes:
    """Reads until `text` has come, and returns what followed it."""
    received = b""
    while text not in received:
        if not (more := connection.socket.recv(1 << 12)):
            raise ConnectionError(f"closed while waiting for {text!r}")
        received += more
    return received.partition(text)[2]


def stay(port: int, deadline: float) -> int:
    """Returns how many rounds there were, each with a message, a job for each worker and an invalidation."""
    with ExitStack() as stack:

        def connect() -> Connection:
            connection = Connection(port)
            stack.enter_context(connection.socket)
            return connection

        subscribers, workers, caches = ([connect() for _ in range(COUNT)] for _ in range(3))
        for subscriber, cache in zip(subscribers, caches, strict=True):
            subscriber.socket.sendall(encode(["SUBSCRIBE", "{b}residents"]))
            expect(subscriber, b":1\r\n")
            cache.load([["HELLO", 3], ["CLIENT", "TRACKING", "ON"]])
        writer, rounds = connect(), 0
        writer.call("SET", "{b}cached", "round 0.")
        while time.monotonic() < deadline:
            cached, token = f"round {rounds}.".encode(), f"round {rounds + 1}."
            rounds += 1
            for worker in workers:
                worker.socket.sendall(encode(["BLPOP", "{b}jobs", 0]))
            for cache in caches:
                cache.socket.sendall(encode(["GET", "{b}cached"]))
            # A move's flush may have come with the value, and then leaves nothing to wait for.
            holding = [cache for cache in caches if b"invalidate" not in expect(cache, cached)]
            if writer.call("PUBLISH", "{b}residents", token) != f":{COUNT}\r\n":
                raise RuntimeError("PUBLISH did not count every subscriber")
            writer.load([["RPUSH", "{b}jobs", *[token] * COUNT], ["SET", "{b}cached", token]])
            for client in (*subscribers, *workers):
                expect(client, token.encode())
            for cache in holding:
                expect(cache, b"invalidate")
            time.sleep(PAUSE_SECONDS)
        return rounds
