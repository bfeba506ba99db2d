//! `slotway clients` and `slotway clients kill`.

use serde_json::{Value, json};
use slotway_harness::{Backend, Build, Client, Cluster, Proxy, Relay, run_with_input, wait_until};
use slotway_topology::api;

use crate::support::*;

fn named(proxy: &Proxy, name: &str) -> Client {
    let mut client = proxy.client();
    client.ok(["CLIENT", "SETNAME", name]);
    client
}

fn parsed(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

/// The sorted names of the listed clients that have one.
fn names(list: &Value) -> Vec<&str> {
    let names = list["clients"].as_array().unwrap().iter().filter_map(|it| it["fields"]["name"].as_str());
    let mut names = Vec::from_iter(names.filter(|name| !name.is_empty()));
    names.sort_unstable();
    names
}

#[test]
fn the_clients_of_all_proxies_are_listed_by_each_filter() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(2).start();
    let [one, other] = &cluster.proxies[..] else { unreachable!() };
    let (mut first, mut second, mut third) =
        (named(one, "first"), named(other, "second"), named(other, "third"));
    first.ok("ACL SETUSER app on >secret +@all");
    second.ok("AUTH app secret");
    let ids = [&mut first, &mut third].map(|client| client.integer("CLIENT ID"));
    third.expect("SUBSCRIBE news", ("subscribe", "news", 1));
    let list = |filters: &str| parsed(&cluster.admin(format!("clients --json {filters}")).success());
    for (filters, expected) in [
        (String::new(), &["first", "second", "third"][..]),
        (format!("--id {},{}", ids[0], ids[1]), &["first", "third"]),
        (format!("--address {}", second.stream().local_addr().unwrap()), &["second"]),
        ("--user app".into(), &["second"]),
        ("--name first".into(), &["first"]),
        ("--type pubsub".into(), &["third"]),
        (format!("--proxy {}", other.address()), &["second", "third"]),
        (format!("--proxy {} --type normal", other.address()), &["second"]),
        ("--name first --user app".into(), &[]),
    ] {
        assert_eq!(names(&list(&filters)), expected, "{filters}");
    }
    let only = &list("--name first")["clients"][0];
    assert_eq!((&only["id"], &only["proxy"]), (&json!(ids[0]), &json!(one.address())));
    cluster.admin("clients").expect(0, "second");
    cluster.admin("clients --user default -n 1").expect(0, "1 of ");
    cluster.admin("clients -n 5001").expect(2, "at most 5000 clients");
    cluster.admin("clients --proxy nowhere:1").expect(1, "no running proxy");
    cluster.admin("clients --type other").expect(2, "pubsub");
}

#[test]
fn what_clients_call_themselves_stays_text_of_a_bounded_length() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let (user, mut client) = ("left\u{202e}right", named(cluster.proxy(), &"n".repeat(4096)));
    client.ok(["ACL", "SETUSER", user, "on", ">secret", "+@all"]);
    client.ok(["AUTH", user, "secret"]);
    for words in [&["clients"][..], &["clients", "--json"], &["clients", "kill", "--yes"]] {
        let shown = cluster.admin([words, &["--user", user]].concat()).success();
        assert!(shown.contains("right") && !shown.contains('\u{202e}') && shown.len() < 4000, "{shown:?}");
    }
    client.expect_closed();
    assert!(!cluster.admin("events").success().contains('\u{202e}'));
}

#[test]
fn a_kill_shows_its_plan_asks_and_is_recorded() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(2).start();
    let mut workers = Vec::from_iter(cluster.proxies.iter().map(|proxy| named(proxy, "worker")));
    let mut bystander = named(cluster.proxy(), "bystander");
    cluster.admin("clients kill --yes").expect(2, "say which clients");
    cluster.admin("clients kill --name worker --dry-run").expect(0, "Would close 2 clients");
    let declined = run_with_input(&mut cluster.dashboard.admin_command("clients kill --name worker"), b"n\n");
    declined.expect(1, "Will close 2 clients");
    let misspelt = call(
        &cluster.dashboard,
        "POST",
        api::KILL_CLIENTS_ROUTE,
        json!({"filter": {"nam": "x"}, "all": true}),
    );
    refusal(&misspelt, 422, api::code::INVALID);
    cluster.admin("clients kill --name nobody").expect(0, "0 clients");
    workers.iter_mut().for_each(|worker| worker.expect("PING", "PONG"));
    assert!(!cluster.admin("events").success().contains("+clients-killed"));

    // A filter before `kill` counts too.
    let killed = parsed(&cluster.admin("clients --name worker kill --yes --json").success());
    assert_eq!(killed["matched"], 2);
    workers.iter_mut().for_each(Client::expect_closed);
    bystander.expect("PING", "PONG");
    cluster.admin("events").expect(0, r#"closed 2 clients; chosen by name "worker""#);
    cluster.admin("clients kill --all --yes").success();
    bystander.expect_closed();
}

#[test]
fn a_proxy_that_is_released_hung_or_cut_off_is_named() {
    let mut cluster =
        Cluster::builder(Backend::Redis).groups(1).dashboard_flags(&["--proxy-timeout", "8s"]).start();
    let released = cluster.add_proxy_from(Build::Released, &[]).address();
    let (mut reachable, mut spared) =
        (named(cluster.proxy(), "worker"), named(&cluster.proxies[1], "worker"));
    let killed = cluster.admin("clients kill --name worker --yes");
    killed.expect(1, &format!("The proxy at {released} runs a release that cannot be asked"));
    killed.expect(1, "Closed 1 client.");
    reachable.expect_closed();
    spared.expect("PING", "PONG");

    let mut relay = Relay::to(&cluster.dashboard.address());
    let distant = Proxy::start(&relay.address(), &[]);
    let (_clients, only) = ([named(&distant, "far"), named(cluster.proxy(), "near")], distant.address());
    relay.swallow();
    let partial = cluster.admin("clients --json");
    partial.expect(1, &format!("The proxy at {only} has not answered within 5 s"));
    assert_eq!(names(&parsed(&partial.stdout)), ["near"]);
    let list = || cluster.admin(format!("clients --proxy {only}"));
    wait_until("the proxy to count as silent", || list().stderr.contains("is out of touch"));
    relay.restore();
    wait_until("its clients to be listed", || list().stdout.contains("far"));
}
