//! Colocation rules. Those that move keys are tested with resharding.

use serde_json::{Value, json};
use slotway_harness::{Backend, Cluster};
use slotway_protocol::slot::key_slot;

use crate::support::{StandIn, bare, topology};

fn locate(cluster: &Cluster, arguments: &str) -> Value {
    serde_json::from_str(&cluster.admin(format!("locate --json {arguments}")).success()).unwrap()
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
fn a_change_is_refused_while_a_group_cannot_be_searched() {
    let cluster = bare(Backend::Redis, 2).start();
    cluster.servers[1].kill();
    cluster.admin("colocate add --db 1").expect(1, "is unreachable");
    assert!(topology(&cluster.dashboard).colocation.is_empty());
}
