"""A user that asks for more than its limit, what limits cost, and a proxy that is asked for too much."""

import statistics
import subprocess
import time

from ..failover.systems import call
from ..node import table
from ..node.server import Server
from .rig import Figures, Rig, Setup, cluster, filled, finish

GET = "GET key:#"
LIMIT = 4000
FOREVER = ["--batches", "100000000"]
NEIGHBOUR = ["--clients", "10", "--rate", "2000", "--seconds", "3", *FOREVER, GET]
# So many clients in pipelines of this depth would make a round of the thread last over its overload_delay.
CROWD, DEPTH = 4000, 32


def login(user: str) -> list[str]:
    return ["--setup", f"AUTH {user} word"]


def greedy_user(rig: Rig, proxy: Server) -> list[float]:
    """Its rate as a share of its limit, and its neighbour's p99 as a share of that beside a user that keeps to it."""
    rates, p99s = [], []
    for times in (1, 10):
        asking = ["--rate", str(LIMIT * times), "--seconds", "3", *FOREVER, GET]
        with rig.loading(proxy, *login("limited"), *asking) as load:
            p99s.append(rig.load(proxy, *login("free"), *NEIGHBOUR)["p99_us"])
            rates.append(finish(load)["per_second"])
    return [rates[1] / LIMIT, p99s[1] / p99s[0]]


def cost_of_limits(rig: Rig, proxy: Server, depth: int) -> float:
    used = []
    for user in ("generous", "free"):
        before = proxy.cpu_seconds()
        rig.load(proxy, *login(user), "--depth", depth, "--batches", 2000, GET)
        used.append(proxy.cpu_seconds() - before)
    return used[0] / used[1]


def overloaded(rig: Rig, proxy: Server) -> tuple[float, Figures, Figures]:
    """The peak rate, and then what a crowd that asks for three times as much gets, and an older client."""
    peak = rig.load(proxy, "--clients", 200, "--depth", DEPTH, "--seconds", 3, *FOREVER, GET)["per_second"]
    # Its clients connect first, and start once the crowd is there.
    older = ["--clients", "10", "--rate", "200", "--seconds", "8", "--await-line", *FOREVER, GET]
    asking = ["--clients", CROWD, "--depth", DEPTH, "--rate", str(3 * peak / DEPTH), "--seconds", 10]
    with rig.loading(proxy, *older) as first, rig.loading(proxy, *map(str, asking), *FOREVER, GET) as second:
        time.sleep(2)
        print(file=first.stdin, flush=True)
        figures, crowd = finish(first), finish(second)
    time.sleep(1)
    return peak, crowd, figures


def measure(setup: Setup) -> None:
    with cluster(setup) as rig:
        proxy = filled(rig.slotway())
        for user in ("limited", "generous", "free"):
            call(proxy.port, "ACL", "SETUSER", user, "on", ">word", "~*", "&*", "+@all")
        generous = "--connections 999 --requests-per-second 99000000 --bytes-per-second 9gb --memory 1gb"
        for limits in (f"limited --requests-per-second {LIMIT}", f"generous {generous}"):
            command = [setup.slotway, "tenant", "set", *limits.split(), "--dashboard", rig.dashboard]
            subprocess.run(command, check=True, capture_output=True)
        table.start("Tenants", "What", "Ratio")
        rate, p99 = map(
            statistics.median, zip(*(greedy_user(rig, proxy) for _ in range(setup.rounds)), strict=True)
        )
        table.row("A user that sends ten times its limit: its rate, to the limit", f"{rate:.2f}")
        table.row("Another user's p99 meanwhile, to that while the first keeps to its limit", f"{p99:.2f}")
        for depth in (1, 16):
            cost = statistics.median(cost_of_limits(rig, proxy, depth) for _ in range(3 * setup.rounds))
            table.row(
                f"CPU time with all four limits set, to that with none, at depth {depth}", f"{cost:.2f}"
            )

        columns = ["Rate, to the peak", "The crowd's p50, ms", "An older client's p50, ms", "Its p99, ms"]
        table.start("At three times the peak load", "overload_delay", *columns)
        # These leave the proxy a quarter of its core, so that it is the limit, and not its clients.
        for _ in range(3):
            spinning = ["taskset", "--cpu-list", str(setup.proxy_core), "sh", "-c", "while :; do :; done"]
            rig.stack.callback(rig.stack.enter_context(subprocess.Popen(spinning)).kill)
        for delay in ("100ms", "0s"):
            own = rig.slotway("--overload-delay", delay)
            rounds = [
                [
                    crowd["per_second"] / peak,
                    crowd["p50_us"] / 1000,
                    older["p50_us"] / 1000,
                    older["p99_us"] / 1000,
                ]
                for peak, crowd, older in (overloaded(rig, own) for _ in range(setup.rounds))
            ]
            share, *waits = map(statistics.median, zip(*rounds, strict=True))
            table.row(delay, f"{share:.2f}", *(f"{wait:.0f}" for wait in waits))
