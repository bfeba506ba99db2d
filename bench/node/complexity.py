"""The server's CPU time for commands on collections of a thousand and of a million elements."""

import random
import statistics
from collections.abc import Iterator

from . import table
from .server import Program, Server, encode_batches, running

SMALL = 1000
LARGE = 1_000_000
REPEATS = 2000

# Each case leaves its collection as large as it found it. {n} is a random element's number.
CASES = {
    "HGET": "HGET hash m{n}",
    "HDEL, HSET": "HDEL hash m{n}; HSET hash m{n} v",
    "HRANDFIELD 10": "HRANDFIELD hash 10",
    "HSCAN": "HSCAN hash {n}",
    "LPUSH, RPOP": "LPUSH list m{n}; RPOP list",
    "RPUSH, LTRIM": "RPUSH list m{n}; LTRIM list 1 -1",
    "LPUSH, LREM 1": "LPUSH list new; LREM list 1 new",
    "LRANGE of the last 10": "LRANGE list -10 -1",
    "LINDEX": "LINDEX list {n}",
    "LSET": "LSET list {n} m{n}",
    "SISMEMBER": "SISMEMBER set m{n}",
    "SPOP, SADD": "SPOP set; SADD set {unique}",
    "SINTER with a small set": "SINTER set few",
    "ZINCRBY": "ZINCRBY zset 0.5 m{n}",
    "ZRANK": "ZRANK zset m{n}",
    "ZRANGE of 10 by rank": "ZRANGE zset {n} {later}",
    "ZRANGE of 10 by score": "ZRANGE zset {n} inf BYSCORE LIMIT 0 10",
    "ZCOUNT": "ZCOUNT zset {n} inf",
    "ZPOPMIN, ZADD": "ZPOPMIN zset; ZADD zset {n} {unique}",
    "XRANGE of 10": "XRANGE stream {n} + COUNT 10",
    "XREVRANGE of 10": "XREVRANGE stream {later} - COUNT 10",
    "XPENDING of 10": "XPENDING stream group {n} + 10",
    "XCLAIM": "XCLAIM stream group other 0 {n}",
    "XADD with MAXLEN": "XADD stream MAXLEN {size} * field value",
}


def filling(size: int) -> Iterator[list[str]]:
    for first in range(0, size, 100):
        numbers = range(first, first + 100)
        members = [f"m{n}" for n in numbers]
        yield ["RPUSH", "list", *members]
        yield ["SADD", "set", *members]
        yield ["HSET", "hash", *(part for member in members for part in (member, "v"))]
        yield ["ZADD", "zset", *(part for n in numbers for part in (str(n), f"m{n}"))]
        yield from (["XADD", "stream", str(n + 1), "field", "value"] for n in numbers)
    yield ["SADD", "few", "m1", "m2", "m3"]
    yield ["XGROUP", "CREATE", "stream", "group", "0"]
    yield ["XREADGROUP", "GROUP", "group", "reader", "STREAMS", "stream", ">"]


def microseconds(server: Server, case: str, size: int, seed: int) -> float:
    """The cost of one pass through the case's commands."""
    numbers = random.Random(seed).choices(range(size), k=REPEATS)
    passes = (case.format(n=n, later=n + 9, size=size, unique=f"u{seed}:{i}") for i, n in enumerate(numbers))
    batches = list(encode_batches(line.split() for lines in passes for line in lines.split(";")))
    before_seconds = server.cpu_seconds()
    for batch in batches:
        server.connection.exchange(batch)
    server.connection.call("PING")
    return (server.cpu_seconds() - before_seconds) / REPEATS * 1e6


def costs(program: Program, size: int, rounds: int) -> dict[str, float]:
    with running(program) as server:
        server.connection.load(filling(size))
        return {
            name: statistics.median(microseconds(server, case, size, seed) for seed in range(rounds))
            for name, case in CASES.items()
        }


def measure(node: Program, redis: Program, rounds: int) -> None:
    columns = ["Node at 1,000, µs", "Redis, µs", "Node at 1,000,000, µs", "Redis, µs", "Ratio"]
    table.start("Large collections", "Commands", *columns)
    node_small, redis_small, node_large, redis_large = (
        costs(program, size, rounds) for size in (SMALL, LARGE) for program in (node, redis)
    )
    for name in CASES:
        small = table.pair(node_small[name], redis_small[name], 2)[:2]
        table.row(name, *small, *table.pair(node_large[name], redis_large[name], 2))
