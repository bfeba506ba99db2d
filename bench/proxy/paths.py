"""CPU time on the other paths, against a plain GET in the same run."""

import statistics
import subprocess
from collections.abc import Callable
from functools import partial

from ..failover.systems import call
from ..node import table
from ..node.server import Server
from .rig import Rig, Setup, cluster, filled, finish

CLIENTS = 50
# Batches for each client, by the pipeline's depth.
BATCHES = {1: 600, 16: 200}
GET = "GET key:#"
SCRIPT = "return redis.call('GET', KEYS[1])"

# Does the work at a depth, and returns how many operations it was.
Work = Callable[[int], int]


def sequence(rig: Rig, proxy: Server, arguments: list[str], depth: int) -> int:
    rig.load(proxy, "--depth", depth, "--batches", BATCHES[depth], *arguments)
    return CLIENTS * BATCHES[depth] * depth


def blocking_pops(rig: Rig, proxy: Server, keys: str, producers: int, depth: int) -> int:
    """An operation is a push and its pop. Workers outnumber the producers, so that at depth 1 they wait."""
    count, workers = CLIENTS * 320, CLIENTS if producers == 1 else CLIENTS * 8
    pushes = ["--depth", str(depth), "--batches", str(count // depth // producers), "RPUSH a x"]
    with rig.loading(
        proxy, "--clients", workers, "--batches", count // workers, f"BLPOP {keys} 0"
    ) as consumers:
        rig.load(proxy, "--clients", producers, *pushes)
        finish(consumers)
    return count


def fan_out(rig: Rig, proxy: Server, depth: int) -> int:
    """An operation is one message for one subscriber."""
    batches = ["--depth", str(depth), "--batches", str(BATCHES[depth])]
    with rig.loading(proxy, "--setup", "SUBSCRIBE news", *batches) as subscribers:
        rig.load(proxy, "--clients", 1, *batches, "PUBLISH news #")
        finish(subscribers)
    return CLIENTS * BATCHES[depth] * depth


def tls_proxy(rig: Rig) -> tuple[Server, str]:
    certificate, key = str(rig.folder / "proxy.pem"), str(rig.folder / "proxy.key")
    options = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=proxy"
    options += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    subprocess.run(
        ["openssl", *options.split(), "-out", certificate, "-keyout", key], check=True, capture_output=True
    )
    return rig.slotway("--tls-cert-file", certificate, "--tls-key-file", key), certificate


def nanoseconds(proxy: Server, work: Work, depth: int) -> float:
    before_seconds = proxy.cpu_seconds()
    operations = work(depth)
    return (proxy.cpu_seconds() - before_seconds) / operations * 1e9


def measure(setup: Setup) -> None:
    with cluster(setup) as rig:
        proxy, (encrypted, certificate) = filled(rig.slotway()), tls_proxy(rig)
        digest = call(proxy.port, "SCRIPT", "LOAD", SCRIPT).split()[1]
        call(proxy.port, "ACL", "SETUSER", "reader", "on", ">secret", "~key:*", "+@read")
        sequences = {
            "GET": [GET],
            "GET in RESP3": ["--setup", "HELLO 3", GET],
            "GET as a restricted user": ["--setup", "AUTH reader secret", GET],
            "EVALSHA": [f"EVALSHA {digest} 1 key:#"],
            "MULTI, two writes in one slot, EXEC": ["MULTI", "INCR {#}a", "INCR {#}b", "EXEC"],
        }
        # GET has 50 clients, whose requests share system calls. A lone producer's share none.
        pops = {
            "RPUSH and a waiting BLPOP": ("a", CLIENTS),
            "RPUSH and a BLPOP that waits on two groups": ("b a", CLIENTS),
            "RPUSH from a lone producer, and a waiting BLPOP": ("a", 1),
            "RPUSH from a lone producer, and a BLPOP that waits on two groups": ("b a", 1),
        }
        cases: list[tuple[str, Server, Work]] = [
            *((title, proxy, partial(sequence, rig, proxy, words)) for title, words in sequences.items()),
            ("GET over TLS", encrypted, partial(sequence, rig, encrypted, ["--ca-file", certificate, GET])),
            *((title, proxy, partial(blocking_pops, rig, proxy, *how)) for title, how in pops.items()),
            ("A message, for each of 50 subscribers", proxy, partial(fan_out, rig, proxy)),
        ]
        columns = [column for depth in BATCHES for column in (f"Depth {depth}, ns", "GETs")]
        table.start("CPU time on other paths", "Operation", *columns)
        plain: dict[int, float] = {}
        for title, server, work in cases:
            cells = []
            for depth in BATCHES:
                cost = statistics.median(nanoseconds(server, work, depth) for _ in range(setup.rounds))
                cells += [f"{cost:,.0f}", f"{cost / plain.setdefault(depth, cost):.1f}"]
            table.row(title, *cells)
