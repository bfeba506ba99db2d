"""Slotway's services of the Compose file, started and then restarted."""

import json
import shutil
import subprocess

from .sandbox import ROOT, Sandbox, terminate, wait_for
from .traffic import Traffic


def run(engine):
    folder = shutil.copytree(
        ROOT / "packaging/compose", engine.folder / "compose", ignore=shutil.ignore_patterns(".env")
    )
    subprocess.run([folder / "make-secrets"], check=True, capture_output=True)
    rendered = subprocess.run(
        ["docker-compose", "config", "--format=json"], cwd=folder, check=True, capture_output=True
    )
    services = {
        name: it for name, it in json.loads(rendered.stdout)["services"].items() if it["image"] == "slotway"
    }
    sandboxes = {}

    def start(name, command=None):
        service = services[name]
        own = [*(service.get("entrypoint") or ["slotway"]), *(service.get("command") or [])]
        mounts = [
            (
                engine.volume(it["source"]) if it["type"] == "volume" else it["source"],
                it["target"],
                it.get("read_only"),
            )
            for it in service.get("volumes", [])
        ]
        return sandboxes[name].start(
            command or [word.replace("$$", "$") for word in own], service["environment"], mounts
        )

    def up():
        sandboxes.update({name: Sandbox(engine, f"compose-{name}", name) for name in services})
        processes = {name: start(name) for name in services}
        assert processes.pop("admin").wait() == 0
        for name in processes:
            wait_for(
                f"{name} to be healthy", lambda name=name: start(name, ["slotway", "health"]).wait() == 0
            )
        return processes.values()

    def down(processes):
        for process in processes:
            terminate(process)
        assert [process.wait(60) for process in processes] == [0] * 8
        for sandbox in sandboxes.values():
            sandbox.close()

    processes = up()
    traffic = Traffic(
        lambda: [sandboxes["proxy"].address], password=services["proxy"]["environment"]["SLOTWAY_PASSWORD"]
    )
    traffic.check("up")
    down(processes)
    processes = up()
    traffic.check("down and up", may_fail_requests=True)
    traffic.stop()
    down(processes)
