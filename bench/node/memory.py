"""The resident memory of a fresh server after loading each dataset."""

from collections.abc import Callable, Iterator

from . import table
from .server import Command, Program, encode_batches, running

MILLION = 1_000_000
SMALL = 100_000


def ten(command: str, element: Callable[[int, int], Command]) -> Iterator[Command]:
    """Small collections of ten elements each."""
    for key in range(SMALL):
        yield command, f"key:{key}", *(part for index in range(10) for part in element(key, index))


DATASETS: dict[str, Callable[[], Iterator[Command]]] = {
    "Empty": lambda: iter([]),
    "1,000,000 strings of 12 bytes": lambda: (("SET", f"key:{n}", f"value:{n:06}") for n in range(MILLION)),
    "1,000,000 counters": lambda: (("SET", f"key:{n}", n) for n in range(MILLION)),
    "1,000,000 strings of 100 bytes, expiring": lambda: (
        ("SET", f"session:{n:032x}", f"{n:x<100}", "EX", 3600) for n in range(MILLION)
    ),
    "100,000 hashes of 10 texts": lambda: ten("HSET", lambda key, n: (f"field:{n}", f"value:{key + n}")),
    "100,000 hashes of 10 numbers": lambda: ten("HSET", lambda key, n: (f"field:{n}", key * n)),
    "100,000 lists of 10": lambda: ten("RPUSH", lambda key, n: (f"value:{key + n}",)),
    "100,000 sets of 10 numbers": lambda: ten("SADD", lambda key, n: (key + n,)),
    "100,000 sorted sets of 10": lambda: ten("ZADD", lambda key, n: (key + n, f"member:{n}")),
    "A hash of 1,000,000": lambda: (("HSET", "key", f"field:{n}", f"value:{n}") for n in range(MILLION)),
    "A list of 1,000,000": lambda: (("RPUSH", "key", f"value:{n}") for n in range(MILLION)),
    "A set of 1,000,000": lambda: (("SADD", "key", f"member:{n}") for n in range(MILLION)),
    "A sorted set of 1,000,000": lambda: (
        ("ZADD", "key", n * 7919 % MILLION, f"member:{n}") for n in range(MILLION)
    ),
    "A stream of 1,000,000": lambda: (("XADD", "key", n + 1, "field", f"value:{n}") for n in range(MILLION)),
}


def resident_mebibytes(program: Program, batches: list[bytes]) -> float:
    with running(program) as server:
        for batch in batches:
            server.connection.exchange(batch)
        return server.resident_bytes() / (1 << 20)


def measure(node: Program, redis: Program, _rounds: int) -> None:
    table.start("Memory", "Dataset", "Node, MiB", "Redis, MiB", "Ratio")
    for name, commands in DATASETS.items():
        batches = list(encode_batches(commands()))
        table.row(name, *table.pair(resident_mebibytes(node, batches), resident_mebibytes(redis, batches), 1))
