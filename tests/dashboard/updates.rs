//! What a proxy is told: changes rather than whole topologies, and the primaries that the leader doubts.

use serde_json::json;
use slotway_harness::{Backend, Build, Cluster, Dashboard, Ledger, Proxy, Relay, wait_until};
use slotway_topology::Topology;
use slotway_topology::api::{self, SyncAnswer};

use crate::support::*;

const PATIENT: &[&str] = &["--proxy-timeout", "10m", "--proxy-expiry", "20m"];

fn sync(dashboard: &Dashboard, known: &Topology, digest: Option<String>) -> SyncAnswer {
    let mut body = sync_body(known.epoch, known.epoch);
    (body["topology_digest"], body["doubted_groups"]) = (json!(digest), json!([]));
    serde_json::from_value(succeed(dashboard, "POST", &api::sync_path("p"), body)).unwrap()
}

/// Raises the epoch without waiting for any proxy.
fn add_proxies(dashboard: &Dashboard, ids: std::ops::Range<usize>) {
    ids.for_each(|id| drop(register(dashboard, &format!("other{id}"))));
}

fn sent(dashboard: &Dashboard, form: &str) -> f64 {
    dashboard.get("/metrics").metric(&format!(r#"slotway_dashboard_topologies_sent_total{{form="{form}"}}"#))
}

#[test]
fn a_change_starts_from_what_the_proxy_has_and_the_whole_is_the_fallback() {
    let cluster = bare(Backend::Redis, 3).dashboard_flags(PATIENT).start();
    let dashboard = &cluster.dashboard;
    let first = register(dashboard, "p");
    // As if each answer were lost.
    for count in 1..=3 {
        add_proxies(dashboard, count..count + 1);
        let answer = sync(dashboard, &first, Some(first.digest()));
        let change = answer.change.unwrap();
        assert!(answer.response.topology.is_none() && change.groups.set.is_empty());
        assert_eq!(change.proxies.set.len(), count);
        assert_eq!(change.apply(&first), Ok(topology(dashboard)));
    }
    let is_whole = |digest| {
        let answer = sync(dashboard, &first, digest);
        answer.change.is_none() && answer.response.topology == Some(topology(dashboard))
    };
    assert!(is_whole(None), "a released proxy");
    let lookalike = Topology { down_after_ms: 1, ..first.clone() };
    assert!(is_whole(Some(lookalike.digest())), "another topology with the same epoch");
    add_proxies(dashboard, 4..17);
    assert!(is_whole(Some(first.digest())), "one that is long past");
}

#[test]
fn proxies_follow_changes_through_lost_answers_a_new_leader_and_a_recovered_store() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(2).proxies(0).start();
    let mut relay = Relay::to(&cluster.dashboard.address());
    cluster.proxies.push(Proxy::start(&relay.address(), &[]));
    let (dashboard, proxy) = (&cluster.dashboard, cluster.proxy());
    let ledger = Ledger::start(&cluster.proxies, &cluster.split_keys::<2>());
    let await_proxy = || {
        let shown = |name| proxy.get("/metrics").metric(name);
        let applied = || dashboard.status()["proxies"][0]["applied_epoch"].as_u64();
        wait_until("the proxy to follow", || {
            applied() == Some(topology(dashboard).epoch) && shown("slotway_proxy_dashboard_up") == 1.0
        });
    };
    let follows_changes_alone = |stage: &str, to: &str| {
        await_proxy();
        let (wholes, changes) = (sent(dashboard, "whole"), sent(dashboard, "change"));
        cluster.admin(format!("move --slots 0-99 --to {to} --yes")).success();
        cluster.client().ok(format!("ACL SETUSER {stage} on >secret ~* +@all"));
        cluster.client().ok(["AUTH", stage, "secret"]);
        cluster.client().expect(["ACL", "DELUSER", stage], 1);
        ledger.await_progress();
        assert_eq!(sent(dashboard, "whole"), wholes, "{stage}");
        assert!(sent(dashboard, "change") > changes, "{stage}");
    };
    follows_changes_alone("start", "g2");

    relay.swallow_replies();
    let wholes = sent(dashboard, "whole");
    for weight in [2, 3] {
        cluster.admin(format!("group set g1 --weight {weight}")).success();
    }
    relay.restore();
    follows_changes_alone("lost", "g1");
    assert_eq!(sent(dashboard, "whole"), wholes);

    dashboard.restart();
    follows_changes_alone("restarted", "g2");

    dashboard.kill();
    std::fs::remove_dir_all(dashboard.folder().join("store")).unwrap();
    dashboard.restart();
    let [first, second] = [0, 1].map(|position| cluster.servers[position].address());
    cluster.admin(format!("recover --yes {first} {second}")).success();
    follows_changes_alone("recovered", "g1");
    ledger.finish().assert_flawless();
    assert!(!proxy.log().contains("its change does not give"));
}

#[test]
fn a_released_proxy_gets_whole_topologies_beside_one_that_gets_changes() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(2).start();
    cluster.add_proxy_from(Build::Released, &[]);
    let before = ["whole", "change"].map(|form| sent(&cluster.dashboard, form));
    let ledger = Ledger::start(&cluster.proxies, &cluster.split_keys::<2>());
    cluster.admin("move --slots 0-8191 --to g2 --yes").success();
    ledger.finish().assert_flawless();
    assert!(sent(&cluster.dashboard, "whole") > before[0] && sent(&cluster.dashboard, "change") > before[1]);
}

#[test]
fn the_leader_names_a_primary_that_is_slow_to_answer_long_before_it_is_down() {
    let cluster =
        bare(Backend::Redis, 2).dashboard_flags(&[PATIENT, &["--down-after", "10m"]].concat()).start();
    let dashboard = &cluster.dashboard;
    add_proxies(dashboard, 0..8);
    let known = register(dashboard, "p");
    let await_doubted = |ids: &[u16]| {
        let doubted = || Vec::from_iter(sync(dashboard, &known, None).doubted_groups.unwrap());
        wait_until("the doubted groups", || doubted() == ids);
    };
    cluster.servers[1].freeze();
    await_doubted(&[known.groups[1].id]);
    cluster.servers[1].thaw();
    await_doubted(&[]);
}
