//! The figures of the API and the metrics, held against what clients and servers measure.

use std::time::{Duration, Instant};

use slotway_harness::{Backend, Client, Cluster, Dashboard, Etcd, on_both_backends, wait_for, wait_until};
use slotway_topology::api::{
    self, BigKeys, EventList, HotKeys, Job, Overview, Served, SlowLogMatches, Status, WithProblems,
};

use crate::insight::{Traffic, get};

/// Keeps its server busy for ARGV[1] microseconds.
const SPIN: &str = "local function now() local t = redis.call('TIME') return t[1] * 1e6 + t[2] end \
                    local stop = now() + ARGV[1] while now() < stop do end";

/// The bounds of the proxy's fine histogram in seconds, each with the requests up to it.
fn histogram(cluster: &Cluster) -> Vec<(f64, f64)> {
    let text = cluster.proxy().get("/metrics").body;
    let buckets =
        text.lines().filter_map(|line| line.strip_prefix("slotway_proxy_latency_seconds_bucket{le=\""));
    let parse = |(bound, count): (&str, &str)| (bound.parse().unwrap(), count.parse().unwrap());
    buckets.map(|rest| parse(rest.split_once("\"} ").unwrap())).collect()
}

#[test]
fn percentiles_are_within_a_tenth_of_what_a_client_measures() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let (mut client, mut times) = (cluster.client(), Vec::new());
    let sample = wait_for("a sample", || {
        let began = Instant::now();
        client.call(["EVAL", SPIN, "1", "key", "262000"]);
        times.push(began.elapsed().as_secs_f64());
        get::<api::Traffic>(&cluster, api::TRAFFIC_ROUTE)
            .samples
            .last()
            .filter(|it| it.rates.p50_us.is_some())
            .copied()
    });
    // On a busy machine the times differ, and a sample has only some of them.
    let slowest = times.iter().copied().fold(0.0, f64::max);
    let is_close = |seconds: f64| (0.262 * 0.9..=slowest * 1.1).contains(&seconds);
    for time_us in [sample.rates.p50_us, sample.rates.p99_us] {
        assert!(is_close(time_us.unwrap() as f64 / 1e6), "{sample:?} for {times:?}");
    }
    let buckets = histogram(&cluster);
    let last = buckets.iter().position(|(_, count)| *count == buckets.last().unwrap().1).unwrap();
    assert!(is_close(buckets[last - 1].0) && is_close(buckets[last].0), "{buckets:?} for {times:?}");
}

#[test]
fn time_spent_blocked_is_not_latency() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    for command in ["BLPOP queue 1.5", "XREAD BLOCK 1500 STREAMS stream $", "WAIT 1 1500"] {
        let (mut client, began) = (cluster.client(), Instant::now());
        client.ok("SET key v");
        client.call(command);
        let name = command.split(' ').next().unwrap().to_lowercase();
        let series = format!("slotway_proxy_request_duration_seconds_sum{{command=\"{name}\"}}");
        let unblocked = began.elapsed() - Duration::from_millis(1400);
        assert!(cluster.proxy().get("/metrics").metric(&series) < unblocked.as_secs_f64(), "{command}");
    }
}

#[test]
fn a_request_is_counted_together_with_its_error() {
    let cluster =
        Cluster::builder(Backend::Redis).groups(2).proxy_flags(&["--backend-timeout", "1s"]).start();
    let (mut client, key) = (cluster.client(), cluster.key_in(0, "key"));
    client.expect(["INCR", &key], 1);
    cluster.primary(0).freeze();
    (0..50).for_each(|_| client.send(["INCR", &key]));
    wait_until("the errors", || {
        let metrics = cluster.proxy().get("/metrics");
        let count = |name| metrics.metric(&format!("slotway_proxy_{name}_total{{command=\"incr\"}}"));
        assert_eq!(count("requests"), count("errors") + 1.0);
        count("errors") == 50.0
    });
    cluster.primary(0).thaw();
}

fn keys_count_once_in_a_move_and_are_unknown_in_an_outage(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).start();
    let mut client = cluster.client();
    client.pipeline(cluster.keys_in(0, "key", 3000).iter().map(|key| ["SET", key, "v"]));
    client.pipeline(["SELECT 3", "SET other v"]);
    let keys = || get::<Overview>(&cluster, api::OVERVIEW_ROUTE).keys;
    wait_until("the count", || keys().total == Some(3001));
    cluster.admin("move --slots 0-8000 --to g2 --yes --detach --key-rate-limit 1000").success();
    wait_until("the job's end", || {
        // The job's own count is a key, for a moment before the job is on record and after.
        assert!(keys().total.is_none_or(|total| (3001..3010).contains(&total)), "{:?}", keys());
        get::<Job>(&cluster, &api::job_path(1)).state.is_over()
    });
    wait_until("the count", || keys().total == Some(3001));
    assert_eq!(cluster.dashboard.get("/metrics").metric("slotway_keys"), 3001.0);
    cluster.primary(1).kill();
    wait_until("an unknown count", || keys().uncounted_groups == ["g2"]);
    let metrics = cluster.dashboard.get("/metrics").body;
    assert!(!metrics.contains("slotway_keys") && !metrics.contains("slotway_server_keys{group=\"g2\""));
}
on_both_backends!(keys_count_once_in_a_move_and_are_unknown_in_an_outage);

#[test]
fn long_names_stay_apart_and_keep_their_groups() {
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    let names = [0, 1].map(|group| cluster.key_in(group, &"键".repeat(500)));
    let twin = cluster.keys_in(0, &"键".repeat(500), 2).remove(1);
    for (name, bytes) in [(&names[0], 50_000), (&twin, 9)] {
        cluster.client().ok(["SET", name, &"v".repeat(bytes)]);
    }
    let _traffic = Traffic::start(cluster.proxy(), &[["GET", &names[1]], ["GET", &names[1]], ["GET", &twin]]);
    let hot = wait_for("two hot keys", || {
        let hot: HotKeys = get(&cluster, api::HOT_KEYS_ROUTE);
        let groups = Vec::from_iter(hot.keys.iter().take(2).map(|key| key.group.as_deref()));
        (groups == [Some("g2"), Some("g1")]).then_some(hot)
    });
    let shown = str::from_utf8(&hot.keys[0].key.0).unwrap();
    assert!(
        shown.contains(&format!("键...({} bytes", names[1].len())) && shown.ends_with(&names[1][1497..]),
        "{shown}"
    );
    let big: BigKeys = serde_json::from_str(&cluster.admin("bigkeys --json").success()).unwrap();
    assert_eq!(Vec::from_iter(big.keys.iter().map(|key| key.length)), [Some(50_000), Some(9)]);
}

fn the_slow_log_is_searched_whole_and_names_clients(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(2).proxies(2).start();
    let (mut first, mut second) = (cluster.proxies[0].client(), cluster.proxies[1].client());
    let address = |client: &mut Client| {
        let info = client.call("CLIENT INFO");
        info.as_str().unwrap().split(' ').find_map(|field| field.strip_prefix("addr=")).unwrap().to_owned()
    };
    first.ok("CONFIG SET slowlog-max-len 5000");
    first.ok("CLIENT SETNAME culprit");
    let (keys, search) = (cluster.split_keys::<2>(), |query: &str| -> SlowLogMatches {
        get(&cluster, &format!("{}?{query}", api::SLOW_LOG_ROUTE))
    });
    // A script that is new takes the slow path, and then the fast one.
    first.call(["EVAL", SPIN, "1", &keys[0], "400000"]);
    first.call(["EVAL", SPIN, "1", &keys[0], "20001"]);
    second.pipeline([vec!["MULTI"], vec!["EVAL", SPIN, "1", &keys[0], "20002"], vec!["EXEC"]]);
    second.call(["EVAL", SPIN, "2", &keys[0], &keys[1], "20003"]);
    first.ok("CONFIG SET slowlog-log-slower-than 0");
    cluster.primary(0).client().pipeline((0..1500).map(|_| "GET filler"));
    first.ok("CONFIG SET slowlog-log-slower-than 10000000");

    let log =
        wait_for("all entries", || Some(search("slowest=true&limit=1")).filter(|log| log.searched > 1500));
    assert!(log.matched == log.searched && log.unread == 0 && log.oldest_unix_ms.is_some(), "{log:?}");
    assert_eq!(log.commands[0].command.arguments.last().unwrap().0, b"400000");
    for (time, proxy, client) in [(400000, 0, &mut first), (20002, 1, &mut second)] {
        let entry = search(&format!("filter=+{time}"))
            .commands
            .into_iter()
            .find(|it| it.command.arguments.len() == 5)
            .unwrap();
        assert_eq!(
            (entry.proxy, entry.command.client_address),
            (Some(cluster.proxies[proxy].address()), address(client))
        );
    }
    assert!(
        search("filter=CULPRIT").commands.iter().any(|it| it.command.arguments.last().unwrap().0 == b"20001")
    );
    assert_eq!(search("filter=across+groups").commands[0].command.client_address, address(&mut second));
    assert!(cluster.admin("slowlog --slowest -n 1").success().contains(&address(&mut first)));
}
on_both_backends!(the_slow_log_is_searched_whole_and_names_clients);

#[test]
fn trouble_that_only_a_proxy_sees_reaches_the_headline() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxy_flags(&["--max-clients", "1"]).start();
    let served = || cluster.dashboard.get("/metrics").metric("slotway_served{requests=\"reads\"}");
    let report = || get::<WithProblems<Status>>(&cluster, api::STATUS_ROUTE);
    let mut client = wait_for("a place", || {
        let mut client = cluster.client();
        (client.call("PING").as_str() == Some("PONG")).then_some(client)
    });
    let problem = wait_for("the problem", || {
        drop(std::net::TcpStream::connect(cluster.proxy().address()));
        let report = report();
        (report.availability?.reads == Served::Some).then(|| report.problems[0].clone())
    });
    assert!(
        problem.kind == "requests_failing" && problem.cause.ends_with("max number of clients reached"),
        "{problem:?}"
    );
    wait_until("the end of it", || served() == 1.0);

    client.ok("SET key v");
    wait_for("a sample with the application's own errors", || {
        client.call("LLEN key");
        get::<api::Traffic>(&cluster, api::TRAFFIC_ROUTE)
            .samples
            .pop()
            .filter(|it| it.rates.errors_per_second > 0.0)
    });
    assert_eq!(served(), 1.0);
    assert!(cluster.proxy().terminate().success());
    wait_until("no service", || served() == 0.0);
    assert!(cluster.admin("status").success().contains("Applications can neither read nor write."));
}

#[test]
fn dashboards_that_come_and_go_leave_events() {
    let has = |dashboard: &Dashboard, name: &str, address: &str| {
        let list: EventList = serde_json::from_str(&dashboard.get(api::EVENTS_ROUTE).body).unwrap();
        list.events.iter().any(|event| event.name == name && event.subject.to_string().ends_with(address))
    };
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    cluster.dashboard.restart();
    assert!(has(&cluster.dashboard, "+dashboard", &cluster.dashboard.address()));

    let etcd = Etcd::start(1);
    let [leader, follower] = [(); 2].map(|()| Dashboard::start(&["--store", &etcd.url()]));
    wait_until("the follower's event", || has(&leader, "+dashboard", &follower.address()));
    assert!(follower.terminate().success());
    wait_until("its end", || has(&leader, "-dashboard", &follower.address()));
}
