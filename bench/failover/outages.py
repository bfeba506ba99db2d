"""What four clients that count with INCR see of a failover."""

import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from ..node import table
from ..node.server import Connection
from .systems import Reachable, System, call, wait_until

CLIENTS = 4
PAUSE_SECONDS = 0.001
RETRY_SECONDS = 0.01
CALM_SECONDS = 0.5

Starter = Callable[[ExitStack], System]


@dataclass
class Audit:
    acknowledged: int = 0
    lost: int = 0
    errors: int = 0
    longest_wait_seconds: float = 0


class Writer(threading.Thread):
    """After an error it asks anew where to connect. It never repeats a write."""

    def __init__(self, system: Reachable, key: str) -> None:
        super().__init__(daemon=True)
        self.system, self.key, self.audit, self.running = system, key, Audit(), True
        self.start()

    def run(self) -> None:
        value, acknowledged_at = 0, time.monotonic()
        while self.running:
            try:
                connection = Connection(self.system.client_port())
                with connection.socket:
                    connection.socket.settimeout(self.system.reply_timeout_seconds)
                    while self.running:
                        before, value = value, int(connection.call("INCR", self.key)[1:])
                        earlier, acknowledged_at = acknowledged_at, time.monotonic()
                        self.note(max(0, before + 1 - value), acknowledged_at - earlier)
                        time.sleep(PAUSE_SECONDS)
            except (OSError, RuntimeError):
                self.audit.errors += 1
                time.sleep(RETRY_SECONDS)

    def note(self, lost: int, wait_seconds: float) -> None:
        self.audit.acknowledged += 1
        self.audit.lost += lost
        self.audit.longest_wait_seconds = max(self.audit.longest_wait_seconds, wait_seconds)


def kill(system: System) -> None:
    system.primary.kill()


def freeze(system: System) -> None:
    system.primary.send_signal(signal.SIGSTOP)


def switch_over(system: System) -> None:
    system.switch_over()
    wait_until("the demotion", lambda: "role:slave" in call(system.primary_port, "INFO", "replication"))


FAULTS = {"kill -9": kill, "SIGSTOP": freeze, "Planned": switch_over}


def observe(start: Starter, fault: Callable[[System], None]) -> Audit:
    with ExitStack() as stack:
        system = start(stack)
        writers = [Writer(system, f"counter:{number}") for number in range(CLIENTS)]
        time.sleep(CALM_SECONDS)
        fault(system)
        wait_until("the promotion", lambda: "role:master" in call(system.replica_port, "INFO", "replication"))
        # Two more, since the first may have been answered by the old primary.
        goals = {writer.key: writer.audit.acknowledged + 2 for writer in writers}
        wait_until(
            "writes", lambda: all(writer.audit.acknowledged >= goals[writer.key] for writer in writers)
        )
        time.sleep(CALM_SECONDS)
        for writer in writers:
            writer.running = False
            writer.join()
    audits = [writer.audit for writer in writers]
    return Audit(
        sum(audit.acknowledged for audit in audits),
        sum(audit.lost for audit in audits),
        sum(audit.errors for audit in audits),
        max(audit.longest_wait_seconds for audit in audits),
    )


def measure(systems: dict[str, Starter], beside_hung_group: dict[str, Starter], rounds: int) -> None:
    table.start("Failover", "Fault, system", "Longest wait, ms", "Errors", "Acknowledged", "Of those, lost")
    cases = [(name, fault, systems) for name, fault in FAULTS.items()]
    cases.append(("Planned while another group hangs", switch_over, beside_hung_group))
    for fault_name, fault, starters in cases:
        for system_name, start in starters.items():
            audits = [observe(start, fault) for _ in range(rounds)]
            waits = " / ".join(f"{audit.longest_wait_seconds * 1000:,.0f}" for audit in audits)
            totals = zip(*((audit.errors, audit.acknowledged, audit.lost) for audit in audits), strict=True)
            table.row(f"{fault_name}, {system_name}", waits, *(f"{sum(column):,}" for column in totals))
