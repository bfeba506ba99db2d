//! Changing colocation rules over keys that exist.

use slotway_harness::{Backend, Cluster, Ledger, on_both_backends};
use slotway_workload::snapshot;

use crate::support::*;

/// It is full of characters that mean something in a SCAN pattern.
const PREFIX: &str = r"a[b]*\";

fn keys_move_together_and_apart_under_writes(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let keys: Vec<_> = (0..300).map(|number| format!("{PREFIX}{number}")).collect();
    let mut client = cluster.client();
    set_all(&mut client, &keys, "1");
    fill(&mut client, 300);
    let counters: Vec<_> = (0..3).map(|group| cluster.key_in(group, PREFIX)).collect();
    let ledger = Ledger::start(&cluster.proxies, &counters);
    let across_slots = ["EVAL", "return #redis.call('MGET', unpack(KEYS))", "2", &keys[0], &keys[1]];
    let holders = || {
        cluster.servers.iter().filter(|server| !strings(&server.client().call("KEYS a*")).is_empty()).count()
    };

    cluster.admin(["colocate", "add", "--literal", "--prefix", PREFIX]).expect(1, "not confirmed");
    assert_eq!(holders(), 3);
    cluster.admin(["colocate", "add", "--literal", "--prefix", PREFIX, "--yes"]).expect(0, "Added the rule");
    client.expect(across_slots, 2);
    assert_eq!(holders(), 1);
    cluster.admin(["colocate", "remove", "--prefix", PREFIX, "--yes"]).success();
    assert_eq!(holders(), 3);
    ledger.finish().assert_flawless();
    assert_eq!(client.call("KEYS *").as_array().unwrap().len(), 603);
    assert_tidy(&cluster);
}
on_both_backends!(keys_move_together_and_apart_under_writes);

#[test]
fn a_colocated_database_is_cancelled_gathered_and_moved_as_one() {
    let cluster = pair(Backend::Redis).start();
    let mut client = cluster.client();
    fill(&mut client, 100);
    client.ok("SELECT 4");
    fill(&mut client, 400);
    let before = snapshot(&mut client);
    cluster.admin(format!("jobs cancel {}", start_slowly(&cluster, "colocate add --db 4 --yes"))).success();
    assert_eq!(cluster.status()["colocation"], serde_json::json!([]));
    for command in [
        "colocate add --db 4 --yes",
        "move --slots 0-16383 --to g2 --yes",
        MOVE_BACK,
        "colocate remove --db 4 --yes",
    ] {
        cluster.admin(command).success();
        assert_holds(&cluster, &before);
    }
    assert_tidy(&cluster);
}
