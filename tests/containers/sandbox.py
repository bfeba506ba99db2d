"""What stands in for a container engine: a network namespace with a new address, and a read-only root."""

import itertools
import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BRIDGE = "10.88.0.1"


def wait_for(what, probe, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)
    return found


def ip(commands, *prefix):
    subprocess.run([*prefix, "ip", "-batch", "-"], input=commands, text=True, check=True)


class Engine:
    def __init__(self, folder, binary):
        assert len(Path("/proc/self/net/route").read_text().splitlines()) <= 1, "run scripts/test-containers"
        self.folder, self.names, self.lock, self.numbers = folder, {}, threading.Lock(), itertools.count(2)
        for name in ("etc", "bin", "logs"):
            (folder / name).mkdir()
        shutil.copy(binary, folder / "bin/slotway")
        (folder / "etc/nsswitch.conf").write_text("hosts: files\n")
        ip(f"link set lo up\nlink add pods type bridge\naddress add {BRIDGE}/16 dev pods\nlink set pods up\n")

    def publish(self, name, address):
        """Makes a name lead to an address, or nowhere."""
        with self.lock:
            self.names[name] = address
            lines = [f"{address} {name}\n" for name, address in self.names.items() if address]
            (self.folder / "etc/new").write_text("127.0.0.1 localhost\n" + "".join(lines))
            (self.folder / "etc/new").replace(self.folder / "etc/hosts")

    def volume(self, name):
        path = self.folder / "volumes" / name
        path.mkdir(parents=True, exist_ok=True)
        return path


class Sandbox:
    """The network that a pod's containers share."""

    def __init__(self, engine, name, host_name):
        self.engine, self.host_name, self.processes = engine, host_name, []
        self.log = engine.folder / "logs" / f"{name}.log"
        self.holder = subprocess.Popen(["unshare", "--net", "sleep", "infinity"])
        wait_for("a namespace", lambda: Path(f"/proc/{self.holder.pid}/comm").read_text() == "sleep\n")
        self.enter = ["nsenter", "--target", str(self.holder.pid), "--net"]
        number = next(engine.numbers)
        self.link, self.address = f"pod{number}", f"10.88.{number // 250}.{number % 250 + 2}"
        ip(
            f"link add {self.link} type veth peer name eth0 netns {self.holder.pid}\nlink set {self.link} master pods up\n"
        )
        ip(f"link set lo up\naddress add {self.address}/16 dev eth0\nlink set eth0 up\n", *self.enter)
        engine.publish(host_name, self.address)

    def start(self, command, environment, mounts):
        """Runs a command as the image's user. `mounts` has a source, a target and whether it is read-only."""
        folder = self.engine.folder
        system = [("/usr", "/usr"), (folder / "etc", "/etc"), (folder / "bin", "/opt/bin")]
        system.append((ROOT / ".tools/valkey-server-9.0", "/opt/valkey"))
        wrap = [
            "bwrap",
            "--unshare-user",
            "--uid",
            "10001",
            "--gid",
            "10001",
            "--dev",
            "/dev",
            "--bind",
            "/proc",
            "/proc",
        ]
        for name in ("bin", "lib", "lib64"):
            wrap += ["--symlink", f"usr/{name}", f"/{name}"]
        for source, target, is_read_only in [*((*pair, True) for pair in system), *mounts]:
            wrap += ["--ro-bind" if is_read_only else "--bind", str(source), target]
        wrap += ["--dir", "/data", "--remount-ro", "/", "--chdir", "/data", "--clearenv"]
        for name, value in {"PATH": "/opt/bin:/usr/bin:/opt/valkey/bin", **environment}.items():
            wrap += ["--setenv", name, value]
        with self.log.open("a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(
                [*self.enter, *wrap, "--", *command], start_new_session=True, **streams
            )
        self.processes = [*(it for it in self.processes if it.poll() is None), process]
        return process

    def close(self):
        """Its address goes silent before its processes die, as when a machine loses power."""
        if self.holder.poll() is None:
            ip(f"link set {self.link} down\n")
            self.holder.kill()
            self.holder.wait()
        for process in self.processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def terminate(process):
    """Sends SIGTERM to the program itself, and not to what wraps it."""
    if process.poll() is None:
        for child in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
            os.kill(int(child), signal.SIGTERM)
