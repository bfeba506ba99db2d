"""What a request takes in things that can be counted, which vary less between machines than times do."""

import re
import signal
import subprocess
from pathlib import Path

from ..failover.systems import free_port, wait_until
from ..node import table
from ..node.server import PATIENCE_SECONDS, Server
from .cost import WORKLOADS, run_once
from .rig import Rig, Setup, cluster, filled

EVENTS = ["raw_syscalls:sys_enter", "sched:sched_switch"]


def kernel_counts(proxy: Server, requests: int, arguments: str) -> list[float]:
    """System calls and sleeps for each request."""
    command = ["perf", "stat", "-x,", "-e", ",".join(EVENTS), "-p", str(proxy.pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as perf:
        files = Path(f"/proc/{perf.pid}/fd")
        wait_until("perf", lambda: any("perf_event" in str(file.resolve()) for file in files.iterdir()))
        run_once(proxy, requests, arguments)
        perf.send_signal(signal.SIGINT)
        report = perf.communicate(timeout=PATIENCE_SECONDS)[1]
    counts = {line.split(",")[2]: int(line.split(",")[0]) for line in report.splitlines() if "," in line}
    return [counts[event] / requests for event in EVENTS]


def instructions(rig: Rig, requests: int, arguments: str) -> int:
    """Outside the kernel, in the whole life of a proxy that serves so many requests."""
    port, report = free_port(), rig.folder / "cachegrind.out"
    valgrind = ["valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={report}"]
    addresses = ["--listen", f"127.0.0.1:{port}", "--dashboard", rig.dashboard]
    # Batching goes by time, which valgrind stretches.
    flags = ["--threads", "1", "--adaptive-batching", "false"]
    process = rig.start(port, *valgrind, rig.setup.slotway, "proxy", *addresses, *flags)
    run_once(filled(rig.connect(port, process.pid)), requests, arguments)
    process.terminate()
    process.wait(PATIENCE_SECONDS)
    return int(re.findall(r"^summary: (\d+)", report.read_text(), re.MULTILINE)[0])


def measure(setup: Setup) -> None:
    with cluster(setup) as rig:
        proxies = [rig.slotway(), rig.twemproxy()]
        columns = ["System calls", "twemproxy", "Sleeps", "twemproxy", "Instructions"]
        table.start("Counts for each request", "Workload", *columns)
        for title, (requests, arguments) in WORKLOADS.items():
            own, other = (kernel_counts(filled(proxy), requests, arguments) for proxy in proxies)
            cells = [f"{count:.3f}" for pair in zip(own, other, strict=True) for count in pair]
            few, more = (instructions(rig, requests // 10 * n, arguments) for n in (1, 3))
            table.row(title, *cells, f"{(more - few) / (requests // 10 * 2):,.0f}")
