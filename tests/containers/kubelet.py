"""What stands in for the kubelets and a provisioner: it runs pods' commands, probes and hooks, and reports on them."""

import base64
import http.client
import re
import socket
import subprocess
import threading
import time

from .control_plane import UNCHECKED, api, watch
from .sandbox import Sandbox, terminate

GONE = (404, 409)


def in_background(work):
    threading.Thread(target=work, daemon=True).start()


def secret(name):
    return {
        key: base64.b64decode(value).decode() for key, value in api("GET", f"secrets/{name}")["data"].items()
    }


def expand(text, environment):
    return re.sub(r"\$\$|\$\((\w+)\)", lambda it: environment.get(it[1], it[0]) if it[1] else "$", text)


class Kubelet:
    def __init__(self, engine):
        self.engine, self.pods, self.lost_zones = engine, {}, set()
        in_background(self.follow_pods)
        in_background(self.provide_volumes)

    def follow_pods(self):
        for event in watch("pods"):
            described = event["object"]
            uid = described["metadata"]["uid"]
            if "nodeName" in described["spec"] and uid not in self.pods:
                self.pods[uid] = Pod(self, described)
                in_background(self.pods[uid].live)
            if uid in self.pods and "deletionTimestamp" in described["metadata"]:
                self.pods[uid].is_deleted.set()

    def provide_volumes(self):
        for claim in (
            event["object"] for event in watch("persistentvolumeclaims") if event["type"] == "ADDED"
        ):
            metadata, spec = claim["metadata"], claim["spec"]
            volume = {"accessModes": spec["accessModes"], "capacity": spec["resources"]["requests"]}
            volume["claimRef"] = {key: metadata[key] for key in ("name", "namespace", "uid")}
            volume["hostPath"] = {"path": str(self.engine.volume(metadata["uid"]))}
            api("POST", "/api/v1/persistentvolumes", {"metadata": {"name": metadata["uid"]}, "spec": volume})

    def running(self, component=None):
        pods = [pod for pod in list(self.pods.values()) if pod.sandbox and pod.sandbox.holder.poll() is None]
        return [pod for pod in pods if component in (None, pod.labels["app.kubernetes.io/component"])]

    def lose(self, zones):
        """These zones have no power, and all others have."""
        self.lost_zones = set(zones)
        for pod in self.running():
            if pod.zone in zones:
                pod.is_ready = False
                pod.sandbox.close()


class Pod:
    def __init__(self, kubelet, described):
        self.kubelet, self.spec, metadata = kubelet, described["spec"], described["metadata"]
        self.name, self.uid, self.labels = metadata["name"], metadata["uid"], metadata["labels"]
        self.zone, [self.container] = self.spec["nodeName"], self.spec["containers"]
        self.is_deleted, self.is_ready, self.sandbox = threading.Event(), False, None
        # What ought never to happen, such as a container that ends by itself.
        self.mishaps = []

    def live(self):
        status, is_job = 1, self.spec["restartPolicy"] == "Never"
        while not self.is_deleted.wait(0.2):
            if self.zone in self.kubelet.lost_zones:
                continue
            host_name = f"{self.spec.get('hostname')}.{self.spec.get('subdomain')}.default.svc"
            self.sandbox = Sandbox(self.kubelet.engine, self.name, host_name)
            self.report("Pending", False)
            status = self.run()
            if self.sandbox.holder.poll() is None and not self.is_deleted.is_set() and not is_job:
                self.mishaps.append(f"{self.name} has ended with status {status}")
            self.sandbox.close()
            if is_job:
                break
            self.report("Running", False)
        self.report("Failed" if status else "Succeeded", False)
        self.is_deleted.wait()
        api(
            "DELETE", f"pods/{self.name}", {"gracePeriodSeconds": 0, "preconditions": {"uid": self.uid}}, GONE
        )

    def run(self):
        for container in self.spec.get("initContainers", []):
            if status := self.start(container, container["command"]).wait():
                return status
        process, due = self.start(self.container, self.container["command"]), 0
        probe, startup = self.container.get("readinessProbe"), self.container.get("startupProbe")
        self.report("Running", False)
        while process.poll() is None and not self.is_deleted.wait(0.1):
            if startup:
                startup = None if self.passes(startup) else startup
            elif probe and time.monotonic() > due:
                due = time.monotonic() + probe["periodSeconds"]
                probes = [self.container.get(f"{kind}Probe") for kind in ("liveness", "readiness")]
                if (is_ready := all(map(self.passes, filter(None, probes)))) != self.is_ready:
                    self.report("Running", is_ready)
        if self.is_deleted.is_set() and process.poll() is None:
            self.is_ready = False
            hook = self.container.get("lifecycle", {}).get("preStop")
            if hook and self.start(self.container, hook["exec"]["command"]).wait():
                self.mishaps.append(f"the preStop hook of {self.name} has failed")
            terminate(process)
        return process.wait(self.spec["terminationGracePeriodSeconds"])

    def passes(self, probe):
        if "exec" in probe:
            return self.start(self.container, probe["exec"]["command"]).wait() == 0
        target = probe.get("httpGet") or probe["tcpSocket"]
        [port] = (it["containerPort"] for it in self.container["ports"] if it["name"] == target["port"])
        try:
            if "path" not in target:
                return socket.create_connection((self.sandbox.address, port), 1).close() is None
            tls = {"context": UNCHECKED} if target["scheme"] == "HTTPS" else {}
            kind = http.client.HTTPSConnection if tls else http.client.HTTPConnection
            connection = kind(self.sandbox.address, port, timeout=probe["timeoutSeconds"], **tls)
            connection.request("GET", target["path"])
            return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False

    def start(self, container, command) -> subprocess.Popen:
        fields = {"metadata.name": self.name, "status.podIP": self.sandbox.address}
        fields |= {f"metadata.labels['{name}']": value for name, value in self.labels.items()}
        environment = {}
        for variable in container["env"]:
            source = variable.get("valueFrom", {})
            if reference := source.get("secretKeyRef"):
                value = secret(reference["name"])[reference["key"]]
            elif "fieldRef" in source:
                value = fields[source["fieldRef"]["fieldPath"]]
            else:
                value = expand(variable.get("value", ""), environment)
            environment[variable["name"]] = value
        mounts = [
            (self.volume(it["name"]), it["mountPath"], it.get("readOnly"))
            for it in container.get("volumeMounts", [])
        ]
        return self.sandbox.start([expand(word, environment) for word in command], environment, mounts)

    def volume(self, name):
        [volume] = (it for it in self.spec["volumes"] if it["name"] == name)
        if claim := volume.get("persistentVolumeClaim"):
            return self.kubelet.engine.volume(
                api("GET", f"persistentvolumeclaims/{claim['claimName']}")["spec"]["volumeName"]
            )
        folder = self.kubelet.engine.volume(f"{self.uid}-{name}")
        if "secret" in volume and not any(folder.iterdir()):
            for key, value in secret(volume["secret"]["secretName"]).items():
                (folder / key).write_text(value)
        return folder

    def report(self, phase, is_ready):
        self.is_ready = is_ready
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        status = {
            "phase": phase,
            "conditions": [{"type": "Ready", "status": str(is_ready), "lastTransitionTime": now}],
        }
        api("PATCH", f"pods/{self.name}/status", {"metadata": {"uid": self.uid}, "status": status}, GONE)
