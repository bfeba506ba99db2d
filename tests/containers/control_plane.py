"""A real API server with its scheduler and controllers, on a real etcd."""

import http.client
import json
import os
import ssl
import subprocess

from .sandbox import BRIDGE, wait_for

TOKEN = "only-for-this-namespace"
ZONES = ["zone-a", "zone-b", "zone-c"]
CONTROLLERS = (
    "statefulset,deployment,replicaset,job,cronjob,disruption,garbagecollector,serviceaccount,"
    "persistentvolume-binder,pvc-protection"
)
UNCHECKED = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
UNCHECKED.check_hostname, UNCHECKED.verify_mode = False, ssl.CERT_NONE


def send(method, path, body=None):
    connection = http.client.HTTPSConnection("127.0.0.1", 6443, context=UNCHECKED)
    kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": kind}
    connection.request(method, path, body and json.dumps(body), headers)
    return connection.getresponse()


def api(method, path, body=None, tolerated=()):
    """A path that is not absolute is in the default namespace."""
    with send(method, path if path[0] == "/" else f"/api/v1/namespaces/default/{path}", body) as response:
        answer = json.load(response)
        assert response.status < 300 or response.status in tolerated, f"{method} {path}: {answer}"
        return answer


def watch(resource):
    with send("GET", f"/api/v1/namespaces/default/{resource}?watch=1&timeoutSeconds=86400") as response:
        yield from map(json.loads, response)


def is_ready():
    try:
        with send("GET", "/readyz") as response:
            return response.status == 200
    except OSError:
        return False


def start(folder):
    def spawn(command):
        with (folder / "logs" / f"{command.split()[0]}.log").open("w") as log:
            subprocess.Popen(command.split(), cwd=folder, stdout=log, stderr=log)

    subprocess.run(
        ["openssl", "genrsa", "-out", folder / "accounts.key", "2048"], check=True, capture_output=True
    )
    (folder / "tokens.csv").write_text(f"{TOKEN},admin,1,system:masters\n")
    config = {
        "clusters": [
            {
                "name": "test",
                "cluster": {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": True},
            }
        ],
        "users": [{"name": "admin", "user": {"token": TOKEN}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(config))
    os.environ["KUBECONFIG"] = str(folder / "kubeconfig")
    spawn(
        f"etcd --data-dir etcd --listen-client-urls http://{BRIDGE}:2379 --advertise-client-urls http://{BRIDGE}:2379"
    )
    spawn(
        f"kube-apiserver --etcd-servers=http://{BRIDGE}:2379 --cert-dir=certificates --advertise-address={BRIDGE} "
        "--token-auth-file=tokens.csv --service-account-issuer=test --service-account-key-file=accounts.key "
        "--service-account-signing-key-file=accounts.key --service-cluster-ip-range=10.99.0.0/16 "
        "--disable-admission-plugins=TaintNodesByCondition --feature-gates=PodTopologyLabelsAdmission=true"
    )
    wait_for("the API server", is_ready)
    common = "--kubeconfig=kubeconfig --leader-elect=false --secure-port=0"
    spawn(f"kube-controller-manager {common} --controllers={CONTROLLERS}")
    spawn(f"kube-scheduler {common}")
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    api("PATCH", "/api/v1/namespaces/default", {"metadata": {"labels": labels}})
    for zone in ZONES:
        labels = {"topology.kubernetes.io/zone": zone, "kubernetes.io/hostname": zone}
        room = {"cpu": "64", "memory": "256Gi", "pods": "200"}
        status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
        api("POST", "/api/v1/nodes", {"metadata": {"name": zone, "labels": labels}, "status": status})
    # These stand in for the Prometheus operator's definitions, and check no field.
    for kind in ("ServiceMonitor", "PrometheusRule"):
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        names, group = {"kind": kind, "plural": f"{kind.lower()}s"}, "monitoring.coreos.com"
        versions = [{"name": "v1", "served": True, "storage": True, "schema": schema}]
        spec = {"group": group, "scope": "Namespaced", "names": names, "versions": versions}
        definition = {"metadata": {"name": f"{names['plural']}.{group}"}, "spec": spec}
        api("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)
