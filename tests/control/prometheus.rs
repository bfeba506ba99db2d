//! The files in configs/monitoring, against Debian's Prometheus and a live cluster.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use slotway_harness::{Backend, Cluster, Error, Port, Process, http, run, run_with_input, tools, wait_for};

use crate::insight::Traffic;

fn shipped(name: &str) -> PathBuf {
    tools::root().join("configs/monitoring").join(name)
}

fn read(path: PathBuf) -> String {
    fs::read_to_string(path).unwrap()
}

#[test]
fn promtool_accepts_the_configuration_and_the_rules_pass_their_tests() {
    run(tools::on_path("promtool").args(["check", "config"]).arg(shipped("prometheus.yml"))).success();
    run(tools::on_path("promtool").args(["test", "rules"]).arg(shipped("alerts.test.yml"))).success();
}

struct Prometheus {
    process: Process,
    port: Port,
}

impl Prometheus {
    /// Runs the shipped configuration, changed only in its addresses and its pace.
    fn scraping(cluster: &Cluster) -> Self {
        let (process, port) = (Process::unstarted("prometheus"), Port::reserve());
        let mut config = read(shipped("prometheus.yml"));
        for (old, new) in [
            ("127.0.0.1:18080", cluster.dashboard.address()),
            ("127.0.0.1:19080", cluster.proxy().admin_address()),
            ("15s", "1s".into()),
        ] {
            assert!(config.contains(old), "no {old} in the configuration");
            config = config.replace(old, &new);
        }
        fs::write(process.folder().join("prometheus.yml"), config).unwrap();
        fs::copy(shipped("alerts.yml"), process.folder().join("alerts.yml")).unwrap();
        let mut command = tools::on_path("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        command.arg(format!("--web.listen-address={port}"));
        process.spawn(command);
        process.wait_until("Prometheus to be ready", || http::is_ok(&port.to_string(), "/-/ready"));
        Self { process, port }
    }

    fn get(&self, path: &str) -> Value {
        let response = http::get(&self.port.to_string(), &format!("/api/v1/{path}"));
        assert_eq!(response.status, 200, "{response:?}");
        response.json()["data"].take()
    }

    /// Waits until the query has an answer whose series all have `labels`.
    fn await_series(&self, query: &str, labels: &[&str]) {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        self.process.wait_until(&format!("series with {labels:?} from {query}"), || {
            let answer = self.get(&format!("query?query={escaped}"));
            let all = answer["result"].as_array().unwrap();
            !all.is_empty()
                && all.iter().all(|one| labels.iter().all(|&label| one["metric"][label].is_string()))
        });
    }
}

/// Each piece of `text` that stands between `open` and `close`.
fn between<'a>(text: &'a str, open: &str, close: &str) -> Vec<&'a str> {
    text.split(open).skip(1).map(|rest| rest.split_once(close).expect("it is closed").0).collect()
}

/// The metrics in a query, each with its matchers.
fn selectors(query: &str) -> impl Iterator<Item = &str> {
    let starts = query.match_indices("slotway_").chain(query.match_indices("up{"));
    starts.map(|(start, _)| {
        let rest = &query[start..];
        let end = rest.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(rest.len());
        &rest[..if rest[end..].starts_with('{') { rest.find('}').unwrap() + 1 } else { end }]
    })
}

/// A cluster in which everything has happened that some metric needs in order to have a series.
fn eventful_cluster() -> Cluster {
    let cluster = Cluster::builder(Backend::Redis).groups(2).replicas(1).start();
    let ([first, second], mut client) = (cluster.split_keys(), cluster.client());
    client.ok("CONFIG SET maxmemory 100mb");
    client.pipeline(cluster.keys_in(0, "key", 2000).iter().map(|key| ["SET", key, "v"]));
    client.call(["SUNION", &first, &second]);
    client.expect(["MSETNX", &first, "1", &second, "2"], 1);
    client.expect("SHUTDOWN", Error("not available"));
    cluster.admin("move --slots 0-8000 --to g2 --yes --detach --key-rate-limit 1").success();
    // The connection breaks under a write, which the proxy therefore cannot send again.
    let mut direct = cluster.primary(1).client();
    direct.ok("CLIENT PAUSE 60000 WRITE");
    client.send(["LPOP", &second]);
    let blocked = wait_for("the write to wait", || {
        direct.text("CLIENT LIST").lines().find(|line| line.contains("cmd=lpop")).map(String::from)
    });
    direct.expect(["CLIENT", "KILL", "ID", between(&blocked, "id=", " ")[0]], 1);
    direct.ok("CLIENT UNPAUSE");
    client.expect_next(Error(""));
    cluster
}

#[test]
fn every_metric_of_the_rules_and_panels_is_scraped_from_a_live_cluster() {
    let cluster = eventful_cluster();
    let key = cluster.keys_in(0, "key", 1).remove(0);
    let traffic = Traffic::start(cluster.proxy(), &[["GET", &key], ["LLEN", &key]]);
    let prometheus = Prometheus::scraping(&cluster);

    let rules = prometheus.get("rules")["groups"][0]["rules"].take();
    let rules = rules.as_array().unwrap();
    assert_eq!(rules.len(), read(shipped("alerts.yml")).matches("- alert:").count());
    let [manual, runbooks] =
        ["metrics", "runbooks"].map(|name| read(tools::root().join(format!("docs/{name}.md"))));
    for rule in rules {
        let (name, query) = (rule["name"].as_str().unwrap(), rule["query"].as_str().unwrap());
        let section = runbooks.split("\n## ").find(|section| section.contains(&format!("`{name}`")));
        let title =
            section.and_then(|it| it.lines().next()).unwrap_or_else(|| panic!("no runbook names {name}"));
        let link = format!("docs/runbooks.md#{}", title.to_lowercase().replace(' ', "-"));
        assert_eq!(rule["annotations"]["runbook"], link, "{name}");
        let annotations = rule["annotations"].to_string();
        let labels = [between(&annotations, "$labels.", " "), vec!["cluster"]].concat();
        assert_ne!(selectors(query).count(), 0, "{name}");
        selectors(query).for_each(|selector| prometheus.await_series(selector, &labels));
    }

    let grafana: Value = serde_json::from_str(&read(shipped("grafana.json"))).unwrap();
    for panel in grafana["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row") {
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap().replace("$cluster", "main");
            let labels = between(target["legendFormat"].as_str().unwrap(), "{{", "}}");
            prometheus.await_series(&query.replace("$__rate_interval", "1m"), &labels);
        }
    }

    let text = cluster.dashboard.get("/metrics").body + &cluster.proxy().get("/metrics").body;
    run_with_input(tools::on_path("promtool").args(["check", "metrics"]), text.as_bytes()).success();
    let names: BTreeSet<_> = between(&text, "# TYPE ", " ").into_iter().collect();
    let unlisted: Vec<_> = names.iter().filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(unlisted.is_empty(), "docs/metrics.md lacks {unlisted:?}");
    let clashing = ["job", "instance", "cluster"].map(|label| format!("exported_{label}"));
    let labels = prometheus.get("labels");
    assert!(
        !clashing.iter().any(|label| labels.as_array().unwrap().contains(&label.as_str().into())),
        "{labels}"
    );

    drop(traffic);
    cluster.replicas(1)[0].kill();
    prometheus.await_series(r#"ALERTS{alertname="SlotwayServerDown", group="g2"}"#, &["server"]);
    let rules = prometheus.get("rules")["groups"][0]["rules"].take();
    assert!(rules.as_array().unwrap().iter().all(|rule| rule["health"] != "err"), "{rules}");
}
