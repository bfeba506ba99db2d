//! `apply` and `describe`.

use std::{fs, thread};

use slotway_harness::{
    Backend, Dashboard, Ledger, Output, Process, Proxy, Server, on_both_backends, wait_until,
};

/// A dashboard without groups, its proxy, and empty servers. In a file, `@N` stands for the address of the Nth.
struct Site {
    proxy: Proxy,
    dashboard: Dashboard,
    servers: Vec<Server>,
}

const TWO_GROUPS: &str = r#"
[[group]]
name = "left"
servers = ["@0", "@1"]
[[group]]
name = "right"
servers = ["@2"]
"#;
const THIRD_GROUP: &str = "[[group]]\nname = \"third\"\nservers = [\"@3\"]\n";

impl Site {
    fn new(backend: Backend) -> Self {
        let dashboard = Dashboard::start(&[]);
        let servers = Vec::from_iter((0..5).map(|_| Server::start(backend)));
        Self { proxy: Proxy::launch(&dashboard.url(), &[], |command| command), dashboard, servers }
    }

    /// With `TWO_GROUPS` and 2,000 keys.
    fn filled(backend: Backend) -> Self {
        let site = Self::new(backend);
        site.apply(TWO_GROUPS, "--yes").success();
        site.proxy.wait_until_ready();
        site.proxy.client().pipeline((0..2000).map(|number| format!("SET key:{number} {number}")));
        site
    }

    fn command(&self, text: &str, flags: &str) -> String {
        let servers = self.servers.iter().enumerate();
        let text =
            servers.fold(text.to_owned(), |text, (at, it)| text.replace(&format!("@{at}"), &it.address()));
        let path = self.dashboard.folder().join(format!("{}.toml", fastrand::u64(..)));
        fs::write(&path, text).unwrap();
        format!("apply {} {flags}", path.display())
    }

    fn apply(&self, text: &str, flags: &str) -> Output {
        self.dashboard.admin(self.command(text, flags))
    }

    #[track_caller]
    fn assert_settled(&self, text: &str) {
        let epoch = self.dashboard.status()["epoch"].clone();
        self.apply(text, "").expect(0, "Nothing differs");
        self.apply(&self.dashboard.admin("describe").success(), "").expect(0, "Nothing differs");
        assert_eq!(self.dashboard.status()["epoch"], epoch);
        self.dashboard.admin("check").success();
    }

    #[track_caller]
    fn assert_keys_are_there(&self) {
        let replies = self.proxy.client().pipeline((0..2000).map(|number| format!("GET key:{number}")));
        assert!(replies.iter().enumerate().all(|(number, it)| it.as_str() == Some(&number.to_string())));
    }
}

#[test]
fn it_creates_all_that_a_file_has_and_describe_prints_it_back() {
    let site = Site::new(Backend::Node);
    let text = r#"
        [settings]
        maxmemory-samples = 7
        lazyfree-lazy-expire = true
        [[group]]
        name = "left"
        servers = ["@0", "@1"]
        zones = ["a", "b"]
        weight = 3
        durability = "replicated"
        down_after = "20s"
        [[group]]
        name = "right"
        servers = ["@2"]
        [[rule]]
        prefixes = ["job:", "queue:"]
        databases = [3]
        [limits.reports]
        requests_per_second = 500
        memory = "4mb"
    "#;
    site.apply(text, "--dry-run").expect(0, "2. create left on");
    site.apply(text, "").expect(1, "not confirmed");
    assert_eq!(site.dashboard.status()["groups"], serde_json::json!([]));
    site.apply(text, "--yes").success();
    let status = site.dashboard.status();
    let left: slotway_topology::Group = serde_json::from_value(status["groups"][0].clone()).unwrap();
    assert_eq!((left.slot_count(), left.required_copies(), left.down_after_ms), (12_288, 1, Some(20_000)));
    let slots = status["colocation"].as_array().unwrap().iter().map(|rule| rule["slot"].as_u64());
    assert_eq!(Vec::from_iter(slots), [status["colocation"][0]["slot"].as_u64(); 3]);
    site.servers[2].client().expect("CONFIG GET maxmemory-samples", ["maxmemory-samples", "7"]);
    site.dashboard.admin("tenant list").expect(0, "500 requests a second, 4mb of memory");
    site.dashboard.admin("describe").expect(0, r#"zones = ["a", "b"]"#);
    site.assert_settled(text);

    site.apply(TWO_GROUPS, "--yes").success();
    assert_eq!(
        site.dashboard.status()["colocation"].as_array().unwrap().len(),
        3,
        "what it leaves out stays"
    );
    site.apply(&format!("rule = []\nlimits = {{}}\n{TWO_GROUPS}"), "--yes")
        .expect(0, "lift the limits of user reports");
    assert_eq!(site.dashboard.status()["colocation"], serde_json::json!([]));
}

fn it_grows_replaces_a_primary_and_shrinks_under_writes(backend: Backend) {
    let site = Site::filled(backend);
    let counters = Vec::from_iter((0..6).map(|number| format!("counter:{number}")));
    let ledger = Ledger::start(std::slice::from_ref(&site.proxy), &counters);
    let grown = format!("{TWO_GROUPS}{THIRD_GROUP}").replace("@2", "@4");
    site.apply(&grown, "--yes").success();
    assert!(
        site.servers[3].key_count() > 500
            && site.dashboard.status()["groups"][1]["primary"] == site.servers[4].address()
    );
    site.assert_settled(&grown);

    let shrunk = TWO_GROUPS.replace("@2", "@4");
    site.apply(&shrunk, "--yes").expect(1, "--remove-groups");
    site.assert_settled(&grown);
    site.apply(
        &shrunk.replace(", \"@1\"", ", \"@1\", \"nowhere:1\""),
        "--yes --remove-groups --only-removals",
    )
    .success();
    assert_eq!(site.servers[3].key_count(), 0);
    site.assert_settled(&shrunk);
    ledger.finish().assert_flawless();
    site.assert_keys_are_there();
}
on_both_backends!(it_grows_replaces_a_primary_and_shrinks_under_writes);

#[test]
fn it_undoes_neither_a_failover_nor_a_balance_of_ones_own() {
    let site = Site::filled(Backend::Node);
    site.dashboard.admin("failover left --yes").success();
    site.assert_settled(TWO_GROUPS);
    site.dashboard.admin("move --count 3000 --to left --yes").success();
    site.dashboard.admin("describe").expect(0, "rebalance = false");
    site.assert_settled(&format!("rebalance = false\n{TWO_GROUPS}"));
    site.apply(TWO_GROUPS, "--dry-run").expect(0, "1. move slots");
}

#[test]
fn two_at_once_wait_for_a_server_that_is_still_starting() {
    let site = Site::new(Backend::Node);
    site.servers[1].kill();
    site.servers[2].kill();
    let text = format!("{TWO_GROUPS}{THIRD_GROUP}");
    let start = |_| Process::start("apply", site.dashboard.admin_command(site.command(&text, "--yes")));
    let runs = [0, 1].map(start);
    for at in [2, 1] {
        runs.iter()
            .for_each(|run| run.wait_for_log(&format!("{} is unreachable", site.servers[at].address())));
        site.servers[at].restart();
    }
    assert!(runs.iter().all(|run| run.wait_for_exit().success()), "{}{}", runs[0].log(), runs[1].log());
    site.assert_settled(&text);
}

#[test]
fn it_goes_on_wherever_it_was_killed() {
    let site = Site::filled(Backend::Node);
    let text = format!("{TWO_GROUPS}{THIRD_GROUP}[[rule]]\nprefixes = [\"key:1\"]\n")
        .replace("\"@2\"", "\"@2\", \"@4\"");
    let mut runs = 0;
    wait_until("a run that finds nothing to do", || {
        let epoch = || site.dashboard.get("/api/v1/epoch").json()["epoch"].clone();
        let (before, run) =
            (epoch(), Process::start("apply", site.dashboard.admin_command(site.command(&text, "--yes"))));
        while run.is_running() && epoch() == before {
            thread::yield_now();
        }
        runs += 1;
        run.kill();
        run.log().contains("Nothing differs")
    });
    assert!(runs > 3, "{runs}");
    site.assert_settled(&text);
    site.assert_keys_are_there();
}

#[test]
fn it_overwrites_no_data() {
    let site = Site::filled(Backend::Node);
    site.servers[3].client().ok("SET precious 1");
    site.apply(&format!("{TWO_GROUPS}{THIRD_GROUP}"), "--yes --wait 0s").expect(1, "holds data");
    site.apply(&TWO_GROUPS.replace("right", "renamed"), "--yes --remove-groups")
        .expect(1, "cannot be renamed");
    site.servers[3].client().expect("GET precious", "1");
    site.assert_settled(TWO_GROUPS);
}

#[test]
fn a_mistake_is_reported_with_its_line_before_anything_changes() {
    let site = Site::new(Backend::Node);
    for (addition, line, cause) in [
        ("wieght = 2", 8, "unknown field `wieght`"),
        ("weight = -1", 8, "not negative"),
        ("weight = two", 8, "this is not TOML"),
        ("down_after = \"5ms\"", 8, "at least 200ms"),
        ("down_after = \"25h\"", 8, "at most"),
        ("zones = [\"a\", \"b\"]", 8, "as many zones"),
        ("zones = [\"a b\"]", 8, "is not a zone"),
        ("durability = \"replicated\"", 6, "would need 1 of its replicas"),
        ("[[group]]\nname = \"left\"\nservers = [\"@3\"]", 9, "two groups named left"),
        ("[[group]]\nname = \"a,b\"\nservers = [\"@3\"]", 9, "is not a group name"),
        ("[[group]]\nname = \"c\"\nservers = [\n\"@3\",\n\"@1\"]", 12, "is listed twice"),
        ("[[group]]\nname = \"c\"\nservers = [\"host\"]", 10, "host"),
        ("[settings]\nport = 1", 9, "is not a setting"),
        ("[[rule]]\ndatabases = [16]", 8, "there is no database 16"),
        ("[limits.app]\nmemory = \"1kb\"", 8, "at least 1mb"),
    ] {
        let output = site.apply(&format!("{TWO_GROUPS}{addition}\n"), "--yes");
        output.expect(1, &format!(".toml, line {line}: "));
        output.expect(1, cause);
    }
    site.apply("", "--yes").expect(1, "has no [[group]]");
    assert_eq!(site.dashboard.status()["groups"], serde_json::json!([]));
}
