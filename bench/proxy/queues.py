"""Jobs a second for BullMQ and RQ. It needs the clients that `scripts/install-tools clients` installs."""

import os
import statistics
import subprocess
from pathlib import Path

from ..failover.systems import call
from ..node import table
from .rig import Setup, cluster

ROOT = Path(__file__).resolve().parents[2]
# Each framework's rule, and the folder and command of a program that prints the rate.
FRAMEWORKS = {
    "BullMQ": ("bull:", "node", ["node", "bullmq-rate.js"]),
    "RQ": ("rq:", "python", [str(ROOT / ".tools/python/bin/python"), "-B", "rq_rate.py"]),
}


def jobs_per_second(port: int, folder: str, command: list[str]) -> float:
    call(port, "FLUSHALL")
    path = f"{ROOT / '.tools/node/bin'}:{os.environ['PATH']}"
    environment = {**os.environ, "TEST_URL": f"redis://127.0.0.1:{port}", "PATH": path}
    return float(subprocess.check_output(command, cwd=ROOT / "tests/clients" / folder, env=environment))


def measure(setup: Setup) -> None:
    table.start("Jobs a second", "Framework", "No rule", "With its rule", "One Redis")
    for name, (prefix, folder, command) in FRAMEWORKS.items():
        with cluster(setup) as plain, cluster(setup) as ruled:
            add = ["colocate", "add", "--prefix", prefix, "--yes", "--dashboard", ruled.dashboard]
            subprocess.run([setup.slotway, *add], check=True, capture_output=True)
            [alone] = plain.start_servers(1)
            ports = [plain.slotway().port, ruled.slotway().port, int(alone.rpartition(":")[2])]
            rounds = [[jobs_per_second(port, folder, command) for port in ports] for _ in range(setup.rounds)]
            table.row(name, *(f"{statistics.median(column):,.0f}" for column in zip(*rounds, strict=True)))
