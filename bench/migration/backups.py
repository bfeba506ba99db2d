"""Measures backup, restore and export beside redis-cli, and prints the figures as Markdown."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from ..failover.outages import CALM_SECONDS, Writer
from ..failover.systems import add_binary_options, call, free_port, release_binary
from ..node import table
from .clusters import VALUE, Slotway


def measure(*commands: Sequence[str], source: Path = Path(os.devnull)) -> tuple[float, float]:
    """Runs commands side by side. Returns the seconds until all have ended, and the highest peak in MiB."""
    started, peak_kibibytes = time.monotonic(), 0
    with source.open("rb") as stdin:
        quiet = subprocess.DEVNULL
        children = [subprocess.Popen(it, stdin=stdin, stdout=quiet, stderr=quiet) for it in commands]
        for child in children:
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode, peak_kibibytes = status, max(peak_kibibytes, usage.ru_maxrss)
            if status != 0:
                raise RuntimeError(f"{child.args!r} failed")
    return time.monotonic() - started, peak_kibibytes / 1024


def admin(cluster: Slotway, *arguments: str) -> list[str]:
    return [cluster.slotway, *arguments, "--dashboard", cluster.url]


def show(
    cluster: Slotway, work: str, measured: tuple[float, float], peer_seconds: float | None = None
) -> None:
    seconds, peak = measured
    peer = [f"{peer_seconds:.2f}", f"{seconds / peer_seconds:.2f}"] if peer_seconds else ["", ""]
    table.row(work, f"{seconds:.2f}", *peer, f"{peak:.0f}", f"{cluster.peak_dashboard_mebibytes():.0f}")


def flush(cluster: Slotway) -> None:
    for port in cluster.ports:
        call(port, "FLUSHALL")


def require_size(port: int, keys: int) -> None:
    if (size := int(call(port, "DBSIZE")[1:])) != keys:
        raise RuntimeError(f"there are {size} keys, and not {keys}")


def back_up(cluster: Slotway, folder: Path, what: str) -> None:
    for port in cluster.ports:
        call(port, "CONFIG", "SET", "repl-diskless-sync", "yes")
        call(port, "CONFIG", "SET", "repl-diskless-sync-delay", "0")
    fetches = [["redis-cli", "-p", str(port), "--rdb", f"{folder}/{port}.rdb"] for port in cluster.ports[:3]]
    peer_seconds, _ = measure(*fetches)
    show(cluster, f"Backup, {what}", measure(admin(cluster, "backup", f"{folder}/backup")), peer_seconds)


def back_up_under_writes(cluster: Slotway, folder: Path) -> str:
    writers = [Writer(cluster, f"counter:{number}") for number in range(8)]
    time.sleep(CALM_SECONDS)
    measure(admin(cluster, "backup", f"{folder}/busy"))
    for writer in writers:
        writer.running = False
    for writer in writers:
        writer.join()
        call(cluster.proxy_port, "DEL", writer.key)
    if any(writer.audit.errors for writer in writers):
        raise RuntimeError("a client got an error")
    wait_ms = max(writer.audit.longest_wait_seconds for writer in writers) * 1000
    stats = [call(port, "INFO", "stats") for port in cluster.ports[:3]]
    fork_ms = max(int(it.split("latest_fork_usec:")[1].split()[0]) for it in stats) / 1000
    return f"the longest wait during a backup was {wait_ms:.0f} ms, and the longest fork {fork_ms:.0f} ms"


def pipe(cluster: Slotway, folder: Path, count: int, *command: str) -> float:
    """Loads `count` names, each with a value, by one command each."""
    head = f"*{len(command) + 2}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in command)
    with (folder / "commands").open("w", newline="") as file:
        for name in (f"key:{number}" for number in range(count)):
            file.write(f"{head}${len(name)}\r\n{name}\r\n${len(VALUE)}\r\n{VALUE}\r\n")
    return measure(["redis-cli", "-p", str(cluster.proxy_port), "--pipe"], source=folder / "commands")[0]


def export(cluster: Slotway, redis: str, what: str, keys: int) -> None:
    cluster.start_server(redis, port := free_port())
    started = time.monotonic()
    _, peak = measure(admin(cluster, "export", f"127.0.0.1:{port}", "--yes", "--detach"))
    while True:
        job = json.loads(subprocess.check_output(admin(cluster, "jobs", "--json")))[-1]
        if job["parts"][0]["step"] == "follow" or job["state"] != "running":
            break
        time.sleep(0.2)
    show(cluster, f"Export until it follows, {what}", (time.monotonic() - started, peak))
    show(cluster, "Its comparison", measure(admin(cluster, "jobs", "finish", str(job["id"]))))
    require_size(port, keys)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m bench.migration.backups", description=__doc__)
    parser.add_argument("--keys", type=int, action="append", help="default: one million, then ten")
    add_binary_options(parser)
    arguments = parser.parse_args()
    slotway, sizes = release_binary(parser, arguments), arguments.keys or [1_000_000, 10_000_000]
    print(f"{len(os.sched_getaffinity(0))} cores, load average {os.getloadavg()[0]:.1f} at the start")
    columns = ["Seconds", "redis-cli", "Ratio", "Command's peak, MiB", "Dashboard's peak so far, MiB"]
    table.start("Backups", "Work", *columns)
    waits = []
    for count, command in [*((size, ["SET"]) for size in sizes), (max(sizes) // 2, ["HSET", "hash"])]:
        keys, what = (count, f"{count:,} keys") if command == ["SET"] else (1, f"a hash of {count:,} fields")
        with ExitStack() as stack:
            cluster = Slotway(stack, arguments.redis, slotway)
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            peer_seconds = pipe(cluster, folder, count, *command)
            back_up(cluster, folder, what)
            waits.append(f"With {what}, {back_up_under_writes(cluster, folder)}.")
            flush(cluster)
            restored = measure(admin(cluster, "restore", f"{folder}/backup", "--yes"))
            show(cluster, f"Restore, {what}", restored, peer_seconds)
            require_size(cluster.proxy_port, keys)
            export(cluster, arguments.redis, what, keys)
    print("", *waits, sep="\n")


main()
