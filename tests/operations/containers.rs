//! What can be checked of the image, the Compose file and the chart in a moment. scripts/test-containers runs them.

use std::fs;
use std::process::Command;

use slotway_harness::{Backend, Cluster, Dashboard, Output, Proxy, Server, run, tools};

fn helm(command: &str, values: &str) -> Output {
    let mut helm = tools::installed("kubernetes-helm-4/bin/helm");
    run(helm
        .args(command.split(' '))
        .arg(tools::root().join("packaging/helm/slotway"))
        .args(["--set", values]))
}

#[test]
fn the_chart_passes_helm_and_renders_a_file_that_apply_takes() {
    let everything =
        "tls.enabled=true,monitoring.enabled=true,backup.enabled=true,dashboard.etcd=etcd://e:2379";
    for values in ["server.kind=node", &format!("server.kind=redis,{everything}"), "server.kind=valkey"] {
        helm("lint --strict", values).success();
    }
    helm("template c", "replica=1").expect(1, "replica");
    helm("template c", "replicas=0").expect(1, "set groupOptions.durability to async");
    let values = "groups=2,groupOverrides.g2.weight=2,cluster.limits.app.connections=5,cluster.rule[0].prefixes[0]=job:";
    let rendered = helm("template c", values).success();
    let line = rendered.lines().find(|line| line.contains("[[group]]")).unwrap();
    let text: String = serde_json::from_str(line.split_once("value: ").unwrap().1).unwrap();
    let dashboard = Dashboard::start(&[]);
    let file = dashboard.folder().join("cluster.toml");
    fs::write(&file, text).unwrap();
    let plan = dashboard.admin(format!("apply {} --dry-run", file.display()));
    for step in [
        "add c-g2-2.c-servers.default.svc:6379 to g2",
        "g2 weight 2, durability replicated",
        "user app",
        "job:",
    ] {
        plan.expect(0, step);
    }
}

#[test]
fn the_compose_file_passes_docker_compose_only_with_secrets() {
    let mut compose = tools::installed("docker-compose-5/bin/docker-compose");
    compose.args(["--env-file", "/dev/null", "config"]).current_dir(tools::root().join("packaging/compose"));
    run(&mut compose).expect(1, "run ./make-secrets first");
    let names =
        ["PASSWORD", "ADMIN_PASSWORD", "ADMIN_TOKEN", "PROXY_TOKEN", "READ_ONLY_TOKEN", "BACKEND_PASSWORD"];
    let rendered = run(compose.envs(names.map(|name| (name, "secret")))).success();
    let sources = rendered.lines().filter_map(|line| line.trim().strip_prefix("source: /"));
    assert_eq!(sources.filter(|path| fs::exists(format!("/{path}")).unwrap()).count(), 6, "{rendered}");
}

#[test]
fn health_tells_who_answers() {
    let cluster = Cluster::builder(Backend::Node).groups(1).start();
    let guarded = Server::with_flags(Backend::Node, &["--requirepass", "word"]);
    let health = |target: &str| run(tools::slotway().args(["health", target]));
    let targets = [guarded.address(), cluster.proxy().address(), cluster.dashboard.url()];
    targets.iter().for_each(|target| drop(health(target).success()));
    guarded.kill();
    cluster.proxy().kill();
    cluster.dashboard.kill();
    targets.iter().for_each(|target| health(target).expect(1, "refused"));
}

#[test]
fn a_proxy_takes_its_buffers_from_its_containers_limit() {
    let dashboard = Dashboard::start(&[]);
    // Files of both versions of control groups, whichever this machine has.
    let script = "mount -t tmpfs none /sys/fs/cgroup && cd /sys/fs/cgroup && mkdir memory && \
                  echo 536870912 | tee memory.max >memory/memory.limit_in_bytes && exec \"$@\"";
    let proxy = Proxy::launch(&dashboard.url(), &[], |proxy: Command| {
        let mut command = tools::on_path("unshare");
        command.args(["--user", "--map-root-user", "--mount", "sh", "-c", script, "sh"]);
        command.arg(proxy.get_program()).args(proxy.get_args());
        command
    });
    proxy.wait_for_log("total_buffer_limit=256mb");
}
