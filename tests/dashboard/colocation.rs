//! Colocation rules, and the keys that they must not strand.

use serde_json::{Value, json};
use slotway_harness::{Backend, Cluster};
use slotway_protocol::slot::key_slot;
use slotway_topology::Scope;

use crate::support::{StandIn, bare, topology};

fn locate(cluster: &Cluster, arguments: &str) -> Value {
    serde_json::from_str(&cluster.admin(format!("locate --json {arguments}")).success()).unwrap()
}

/// In a cluster of two groups, the one that a new rule's keys would go to.
fn home_of(scope: &Scope) -> usize {
    usize::from(scope.default_slot() >= 8192)
}

#[test]
fn rules_decide_slots_and_reach_proxies() {
    let cluster = bare(Backend::Redis, 2).start();
    let proxy = StandIn::start(&cluster.dashboard, "p");
    let by_tag = json!({"slot": 12182, "rule": null, "group": "g2", "primary": cluster.servers[1].address()});
    assert_eq!(locate(&cluster, "bull:{foo}"), by_tag);
    let before = proxy.applied();
    cluster.admin("colocate add --prefix bull: --dry-run").expect(0, "Would add");
    assert_eq!(topology(&cluster.dashboard), before);

    for rule in ["--prefix bull:", "--db 3", "--prefix bull:"] {
        cluster.admin(format!("colocate add {rule}")).success();
    }
    assert_eq!(proxy.applied().colocation.slot(0, b"bull:{foo}"), key_slot(b"bull:"));
    assert_eq!(proxy.applied().layout_version, before.layout_version + 2);
    assert_eq!(locate(&cluster, "bull:{foo}")["rule"], json!({"prefix": "bull:"}));
    assert_eq!(locate(&cluster, "bull:{foo} --db 3")["rule"], json!({"database": 3}));
    cluster.admin("colocate list").expect(0, r#"prefix "bull:"  5179   g1"#);

    cluster.admin("colocate remove --prefix bull:").success();
    assert_eq!(locate(&cluster, "bull:{foo}"), by_tag);
    cluster.admin("colocate remove --prefix bull:").expect(1, "there is no rule");
    cluster.admin("colocate add --prefix ''").expect(2, "1 to 512 bytes");
}

#[test]
fn a_change_that_would_strand_a_key_is_refused() {
    let cluster = bare(Backend::Redis, 2).start();
    // The prefix is full of characters that mean something in a SCAN pattern.
    for (flags, scope) in
        [(["--prefix", r"a[b]*\"], Scope::Prefix(r"a[b]*\".into())), (["--db", "5"], Scope::Database(5))]
    {
        let change = |verb| cluster.admin([&["colocate", verb][..], &flags].concat());
        let (home, away) = (home_of(&scope), 1 - home_of(&scope));
        let key = cluster.key_in(away, r"a[b]*\");
        let mut clients = [home, away].map(|group| cluster.servers[group].client());
        clients.iter_mut().for_each(|client| client.ok("SELECT 5"));
        let [at_home, elsewhere] = &mut clients;
        at_home.ok(["SET", &cluster.key_in(home, r"a[b]*\"), "stays"]);
        elsewhere.ok(["SET", &key, "1"]);
        change("add").expect(1, &format!("would strand the key {key:?} in database 5"));
        assert!(topology(&cluster.dashboard).colocation.is_empty());

        elsewhere.ok("FLUSHDB");
        change("add").success();
        at_home.ok(["SET", &key, "1"]);
        cluster.admin("check").success();
        change("remove").expect(1, &format!("would strand the key {key:?}"));
        at_home.ok("FLUSHDB");
        change("remove").success();
    }
}

#[test]
fn a_write_that_races_with_the_change_rolls_it_back() {
    let cluster = bare(Backend::Redis, 2).start();
    let away = 1 - home_of(&Scope::Prefix("job".into()));
    let key = cluster.key_in(away, "job");
    let (mut writer, late_key) = (cluster.servers[away].client(), key.clone());
    let proxy = StandIn::with(&cluster.dashboard, "p", move |_| {
        writer.ok(["SET", &late_key, "written by the old rules"]);
        true
    });
    let output = cluster.admin("colocate add --prefix job");
    output.expect(1, &key);
    output.expect(1, "The change was rolled back");
    assert!(proxy.applied().colocation.is_empty());
    cluster.admin("check").success();
}

#[test]
fn a_change_is_refused_while_a_group_cannot_be_searched() {
    let cluster = bare(Backend::Redis, 2).start();
    cluster.servers[1].kill();
    cluster.admin("colocate add --db 1").expect(1, "is unreachable");
    assert!(topology(&cluster.dashboard).colocation.is_empty());
}
