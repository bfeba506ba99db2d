//! Seeing what is busy, slow or large: the routes behind the page, and `slowlog`, `hotkeys` and `bigkeys`.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use slotway_harness::{Backend, Cluster, Proxy, Server, on_both_backends, wait_for, wait_until};
use slotway_topology::Blob;
use slotway_topology::api::{self, BigKeys, HotKeys, Lag, SlowLog};

/// Sends commands through a proxy, a few thousand a second, until it is dropped.
pub struct Traffic {
    _stop: mpsc::Sender<()>,
}

impl Traffic {
    pub fn start(proxy: &Proxy, commands: &[[&str; 2]]) -> Self {
        let batch: Vec<_> = commands.iter().cycle().take(60).map(|words| words.map(str::to_owned)).collect();
        let (mut client, (_stop, stopped)) = (proxy.client(), mpsc::channel());
        thread::spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(20)) == Err(RecvTimeoutError::Timeout) {
                client.pipeline(batch.iter().cloned());
            }
        });
        Self { _stop }
    }
}

pub fn get<T: DeserializeOwned>(cluster: &Cluster, path: &str) -> T {
    let response = cluster.dashboard.get(path);
    serde_json::from_str(&response.body).unwrap_or_else(|error| panic!("{error} in {response:?}"))
}

fn admin<T: DeserializeOwned>(cluster: &Cluster, line: &str) -> T {
    serde_json::from_str(&cluster.admin(line).success()).unwrap()
}

#[test]
fn traffic_and_hot_keys_add_up_over_proxies() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).proxies(2).start();
    let (hot, other) = (cluster.key_in(1, "hot\x1b"), cluster.key_in(0, "other"));
    cluster.client().ok(["SET", &other, "text"]);
    let _traffic = [
        Traffic::start(&cluster.proxies[0], &[["GET", &hot]]),
        Traffic::start(&cluster.proxies[1], &[["GET", &hot], ["LLEN", &other]]),
    ];
    let sample = wait_for("a sample of both proxies, with errors", || {
        let api::Traffic { samples, proxies, .. } = get(&cluster, api::TRAFFIC_ROUTE);
        let are_busy = proxies.iter().filter(|proxy| proxy.rates.requests_per_second > 0.0).count() == 2;
        let rates = samples.last()?.rates;
        (are_busy && rates.errors_per_second > 0.0 && rates.p50_us.is_some()).then(|| {
            let sum: f64 = proxies.iter().map(|proxy| proxy.rates.requests_per_second).sum();
            ((sum - rates.requests_per_second).abs() < 1.0).then(|| samples[samples.len() - 1])
        })?
    });
    assert!(sample.rates.errors_per_second < sample.rates.requests_per_second, "{sample:?}");
    assert!(sample.rates.p50_us <= sample.rates.p99_us, "{sample:?}");
    let later: api::Traffic =
        get(&cluster, &format!("{}?after_unix_ms={}", api::TRAFFIC_ROUTE, sample.time_unix_ms));
    assert!(later.samples.iter().all(|one| one.time_unix_ms > sample.time_unix_ms));

    wait_until("both keys, the busier first", || {
        let HotKeys { keys, .. } = admin(&cluster, "hotkeys --json");
        let listed: Vec<_> = keys.iter().map(|key| (key.key.as_ref(), key.group.as_deref())).collect();
        listed == [(hot.as_bytes(), Some("g2")), (other.as_bytes(), Some("g1"))]
    });
    wait_until("the escaped name", || cluster.admin("hotkeys").success().contains(r#""hot\u{1b}:"#));
}

#[test]
fn a_replica_that_stands_still_shows_its_lag() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    let lag = || get::<api::Traffic>(&cluster, api::TRAFFIC_ROUTE).servers[1].lag;
    wait_until("no lag", || lag() == Some(Lag::default()));
    let mut replica = cluster.replicas(0)[0].client();
    replica.ok("CLIENT PAUSE 600000 WRITE");
    cluster.client().ok(["SET", "key", &"x".repeat(5000)]);
    wait_until("the lag", || lag().is_some_and(|lag| lag.bytes > 5000 && lag.ms >= 300));
    let metrics = cluster.dashboard.get("/metrics");
    assert!(metrics.metric(r#"slotway_replica_lag_bytes{group="g1"}"#) > 5000.0);
    assert!(metrics.metric(r#"slotway_replica_lag_seconds{group="g1"}"#) >= 0.3);
    replica.ok("CLIENT UNPAUSE");
    wait_until("no lag again", || lag() == Some(Lag::default()));
}

fn the_slow_log_merges_servers_and_names_those_that_are_missing(backend: Backend) {
    let flags = ["--slowlog-log-slower-than", "0", "--slowlog-max-len", "100000"];
    let cluster = Cluster::builder(backend).groups(2).server_flags(&flags).start();
    let keys = [cluster.key_in(0, "a b\x1b"), cluster.key_in(1, "plain")];
    let is_listed = |log: &SlowLog, key: &str, group| {
        let words = ["GET", key].map(Blob::from);
        log.commands.iter().any(|one| one.arguments == words && one.group == group && !one.internal)
    };
    // The dashboard's probes are logged too, and push older entries out of what is read.
    let mut client = cluster.client();
    let mut read = |line| {
        client.pipeline(keys.iter().map(|key| ["GET", key]));
        cluster.admin(line)
    };
    let log = wait_for("both commands", || {
        let log: SlowLog = serde_json::from_str(&read("slowlog --json -n 1000").success()).unwrap();
        (is_listed(&log, &keys[0], "g1") && is_listed(&log, &keys[1], "g2")).then_some(log)
    });
    assert!(log.commands.is_sorted_by(|one, next| one.time_unix_ms >= next.time_unix_ms));
    let internal: Vec<_> = log.commands.iter().filter(|one| one.internal).collect();
    assert!(internal.iter().any(|one| one.arguments[0] == "CLIENT".into()));
    assert!(internal.iter().all(|one| one.arguments.len() == 1));
    wait_until("the escaped name", || read("slowlog -n 1000").success().contains(r#"GET "a b\u{1b}:"#));
    let SlowLog { commands, .. } = admin(&cluster, "slowlog --slowest -n 5 --json");
    assert!(commands.len() == 5 && commands.is_sorted_by(|one, next| one.duration_us >= next.duration_us));

    let lost = cluster.primary(1);
    lost.kill();
    let output =
        wait_for("the loss", || Some(cluster.admin("slowlog")).filter(|output| output.code != Some(0)));
    output.expect(1, &format!("{} is unreachable", lost.address()));
    assert!(output.stdout.contains("g1"), "{output:?}");
}

fn calls(server: &Server, command: &str) -> Option<String> {
    let statistics = server.client().text("INFO commandstats");
    statistics.lines().find(|line| line.starts_with(&format!("cmdstat_{command}"))).map(str::to_owned)
}

fn big_keys_are_found_on_replicas_without_internal_or_stray_ones(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).replicas(1).start();
    let ([text, list], mut client) = (cluster.split_keys(), cluster.client());
    client.pipeline((0..1000).map(|number| format!("SET small:{number} v")));
    client.ok(["SET", &text, &"x".repeat(300_000)]);
    client.ok("SELECT 3");
    client.pipeline((0..100).map(|_| ["RPUSH".into(), list.clone(), "y".repeat(1000)]));
    let mut primary = cluster.primary(0).client();
    for hidden in [format!("__slotway__:{{{text}}}"), cluster.key_in(1, "stray")] {
        primary.ok(["SET", &hidden, &"z".repeat(900_000)]);
    }
    let scan = wait_for("the replicas to have every key", || {
        Some(admin::<BigKeys>(&cluster, "bigkeys --json -n 1000")).filter(|scan| {
            scan.keys_scanned >= 1004 && scan.keys.get(1).is_some_and(|key| key.length == Some(100))
        })
    });
    let found = |at: usize| {
        let key = &scan.keys[at];
        (key.key.as_ref(), key.database, key.group.as_str(), key.kind.as_str(), key.length)
    };
    assert_eq!(found(0), (text.as_bytes(), 0, "g1", "string", Some(300_000)));
    assert_eq!(found(1), (list.as_bytes(), 3, "g2", "list", Some(100)));
    assert_eq!(
        scan.keys[0].bytes as i64,
        cluster.replicas(0)[0].client().integer(["MEMORY", "USAGE", &text])
    );
    assert_eq!(scan.keys.len(), api::MAX_LISTED_KEYS);
    for group in 0..2 {
        assert_eq!(calls(cluster.primary(group), "scan"), None);
        assert_ne!(calls(cluster.replicas(group)[0], "scan"), None);
    }
    cluster.admin("bigkeys").expect(0, "300,000");
}

on_both_backends!(
    the_slow_log_merges_servers_and_names_those_that_are_missing,
    big_keys_are_found_on_replicas_without_internal_or_stray_ones,
);

#[test]
fn a_scan_is_throttled_bounded_and_shared() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(0).start();
    let primary = cluster.primary(0);
    primary.client().call(["EVAL", "for n = 1, 100000 do redis.call('SET', 'key:' .. n, 'v') end", "0"]);
    let began = Instant::now();
    let url = cluster.dashboard.address();
    let step =
        || slotway_harness::http::get(&url, api::BIG_KEYS_ROUTE).json()["keys_scanned"].as_u64().unwrap();
    let mut counts =
        thread::scope(|scope| [(); 2].map(|()| scope.spawn(step)).map(|call| call.join().unwrap()));
    counts.sort_unstable();
    // A slow machine only scans less. A page may be a few keys longer than was asked for.
    let allowed = 21_000.0 * began.elapsed().as_secs_f64() + 250.0;
    assert!(counts[0] > 0 && counts[1] as f64 <= allowed.min(45_000.0), "{counts:?}");

    let scan: BigKeys = admin(&cluster, "bigkeys --sample 300 --json");
    assert!(
        scan.complete && (300..600).contains(&scan.keys_scanned) && scan.keys_total == 100_000,
        "{scan:?}"
    );
    assert_eq!(cluster.dashboard.get(&format!("{}?sample=0", api::BIG_KEYS_ROUTE)).status, 400);
    primary.kill();
    cluster.admin("bigkeys").expect(1, "the scan of g1 ended early");
}
