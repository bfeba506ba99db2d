"""The inside of scripts/test-containers."""

import os
import shutil
import sys
import tempfile
import threading
import traceback
from pathlib import Path

from . import chart, compose, control_plane
from .kubelet import Kubelet
from .sandbox import Engine


def fail(failure):
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def main(binary, *parts):
    folder = Path(tempfile.mkdtemp(prefix="slotway-containers-"))
    print(f"A failure leaves its logs in {folder}/logs", flush=True)
    threading.excepthook = fail
    engine, kubelet = Engine(folder, binary), None
    for part in parts or ["compose", *chart.VALUES]:
        print(f"== {part}", flush=True)
        if part == "compose":
            compose.run(engine)
            continue
        if not kubelet:
            control_plane.start(folder)
            kubelet = Kubelet(engine)
        chart.run(kubelet, part)
    shutil.rmtree(folder, ignore_errors=True)


main(*sys.argv[1:])
