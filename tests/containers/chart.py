"""A release's life, under writes."""

import json
import subprocess

from .control_plane import ZONES, api
from .kubelet import secret
from .sandbox import BRIDGE, ROOT, wait_for
from .traffic import Traffic

VALUES = {
    "node": {"backup.enabled": "true", "monitoring.enabled": "true", "cluster.limits.app.connections": 9},
    "redis": {
        "tls.enabled": "true",
        "dashboard.etcd": f"etcd://{BRIDGE}:2379/slotway",
        "dashboard.config.etcd_history": "0s",
    },
    "valkey": {
        "cluster.settings.maxmemory-samples": 7,
        "groupOptions.replica_reads": "true",
        "proxy.config.max_clients": 1000000,
    },
}


class Release:
    def __init__(self, kubelet, kind):
        self.kubelet, self.name = kubelet, kind
        self.values = {"server.kind": kind, "groups": 2, **VALUES[kind]}

    def helm(self, *options, **changes):
        values = [f"--set={name}={value}" for name, value in (self.values | changes).items()]
        command = [
            "helm",
            "upgrade",
            "--install",
            self.name,
            ROOT / "packaging/helm/slotway",
            *values,
            *options,
        ]
        outcome = subprocess.run(
            [*command, "--wait=legacy", "--wait-for-jobs", "--timeout=5m"],
            capture_output=True,
            text=True,
            check=False,
        )
        self.values |= changes if outcome.returncode == 0 else {}
        return outcome

    def upgrade(self, **changes):
        outcome = self.helm(**changes)
        assert outcome.returncode == 0, outcome.stderr

    def admin(self, *command):
        """The answer, or None while no dashboard gives one."""
        pod = next((pod for pod in self.kubelet.running("server") if pod.is_ready), None)
        line = f"/tools/slotway {' '.join(command)} --json > /tools/answer"
        if pod and pod.start(pod.container, ["sh", "-c", line]).wait() == 0:
            return json.loads((pod.volume("tools") / "answer").read_text())
        return None

    def await_health(self):
        def is_healthy():
            pods, status = (
                self.kubelet.running("server") + self.kubelet.running("proxy"),
                self.admin("status"),
            )
            is_whole = len(pods) == self.values["groups"] * 3 + 3 and all(pod.is_ready for pod in pods)
            return (
                is_whole
                and status
                and all(it["kind"].startswith("proxy") for it in status["problems"])
                and status
            )

        return wait_for("the cluster to heal", is_healthy)


def run(kubelet, kind):
    release = Release(kubelet, kind)
    release.upgrade()
    login = {"password": secret(kind)["password"]}
    if "tls.enabled" in release.values:
        login |= {"ssl": True, "ssl_ca_data": secret(f"{kind}-tls")["ca.crt"], "ssl_check_hostname": False}
    traffic = Traffic(
        lambda: [pod.sandbox.address for pod in kubelet.running("proxy") if pod.is_ready], **login
    )
    traffic.check("install")
    assert [sorted(group["zones"]) for group in release.admin("describe")["group"]] == [ZONES] * 2

    release.upgrade(groups=3)
    assert all(group["slots"] for group in release.await_health()["groups"])
    traffic.check("grow")

    before = {pod.uid for pod in kubelet.running()}
    release.upgrade(image="slotway:next", **{"server.config": "hz 20"})
    wait_for("every pod to be replaced", lambda: before.isdisjoint(pod.uid for pod in kubelet.running()))
    assert sum(group["failovers"] for group in release.await_health()["groups"]) == 0
    traffic.check("roll every pod")

    # A single dashboard is lost with its zone, and nothing fails over without one.
    dashboards = {pod.zone for pod in kubelet.running("dashboard")}
    for zone in ZONES if len(dashboards) > 1 else sorted(set(ZONES) - dashboards):
        kubelet.lose([zone])
        traffic.check(f"lose {zone}", may_fail_requests=True)
        kubelet.lose([])
        release.await_health()
        traffic.check(f"{zone} returns", may_fail_requests=True)

    assert release.helm(groups=2).returncode != 0
    assert len(kubelet.running("server")) == 9
    release.upgrade(groups=2, allowRemovingGroups="true")
    assert [group["name"] for group in release.await_health()["groups"]] == ["g1", "g2"]
    traffic.check("shrink")

    kubelet.lose(ZONES)
    kubelet.lose([])
    release.await_health()
    traffic.check("restart everything at once", may_fail_requests=True)

    if "backup.enabled" in release.values:
        jobs = "/apis/batch/v1/namespaces/default"
        spec = api("GET", f"{jobs}/cronjobs/{kind}-backup")["spec"]["jobTemplate"]["spec"]
        api("POST", f"{jobs}/jobs", {"metadata": {"name": "backup"}, "spec": spec})
        wait_for("the backup", lambda: api("GET", f"{jobs}/jobs/backup")["status"].get("succeeded"))
        assert len(list(kubelet.engine.folder.glob("volumes/*/*Z/manifest.json"))) == 1
        traffic.check("back up")
    traffic.stop()
    mishaps = [mishap for pod in kubelet.pods.values() for mishap in pod.mishaps]
    assert mishaps == [], mishaps
    kubelet.lose(ZONES)
    subprocess.run(["helm", "uninstall", kind, "--wait=legacy"], check=True, capture_output=True)
    wait_for(
        "the pods to go",
        lambda: all(
            "batch.kubernetes.io/job-name" in it["metadata"]["labels"] for it in api("GET", "pods")["items"]
        ),
    )
    kubelet.lose([])
