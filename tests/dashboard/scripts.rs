//! What was loaded once works on every server, including those that come later.

use serde_json::json;
use slotway_harness::{Backend, Dashboard, Server, args, on_backends};
use slotway_topology::{Blob, api};

use crate::support::{StandIn, await_admission, bare, register, succeed};

const BINARY_SCRIPT: &[u8] = b"return '\xff'";
const LIBRARY: &str = "#!lua name=library\nredis.register_function('answer', function() return 42 end)";

fn report(dashboard: &Dashboard, generation: u64, bodies: &[&[u8]]) {
    let scripts: Vec<_> =
        bodies.iter().map(|&body| json!({"body": Blob::from(body), "pinned": true})).collect();
    succeed(dashboard, "POST", api::SCRIPTS_ROUTE, json!({"generation": generation, "scripts": scripts}));
}

fn sha1(backend: Backend, body: &[u8]) -> String {
    Server::start(backend).client().text(args!["SCRIPT", "LOAD", body])
}

fn scripts_reach_every_server_until_flushed(backend: Backend) {
    let mut cluster = bare(backend, 2).start();
    let proxy = StandIn::start(&cluster.dashboard, "p");
    let sha1 = sha1(backend, BINARY_SCRIPT);
    let assert_everywhere = |servers: &[Server], exists: i64| {
        servers.iter().for_each(|server| server.client().expect(["SCRIPT", "EXISTS", &sha1], [exists]));
    };
    report(&cluster.dashboard, 0, &[b"this does not compile", BINARY_SCRIPT]);
    assert_everywhere(&cluster.servers, 1);

    cluster.dashboard.restart();
    cluster.add_group(0);
    cluster.servers[0].restart();
    await_admission(&cluster.servers[0], "p");
    assert_everywhere(&cluster.servers, 1);
    cluster.admin("check").success();

    succeed(&cluster.dashboard, "DELETE", api::SCRIPTS_ROUTE, json!(null));
    assert_eq!(proxy.applied().script_generation, 1);
    assert_everywhere(&cluster.servers, 0);
    report(&cluster.dashboard, 0, &[BINARY_SCRIPT]);
    cluster.dashboard.restart();
    cluster.add_group(0);
    assert_everywhere(&cluster.servers, 0);
    report(&cluster.dashboard, 1, &[BINARY_SCRIPT]);
    assert_everywhere(&cluster.servers, 1);
}
on_backends!(scripts_reach_every_server_until_flushed: redis6 = Redis6, redis = Redis, node = Node);

#[test]
fn a_replica_that_missed_a_flush_gets_it_on_its_return() {
    let mut cluster = bare(Backend::Redis, 1).replicas(1).relayed().start();
    let exists = ["SCRIPT", "EXISTS", &sha1(Backend::Redis, BINARY_SCRIPT)];
    report(&cluster.dashboard, 0, &[BINARY_SCRIPT]);
    cluster.servers[1].client().expect(exists, [1]);
    cluster.relays.iter_mut().for_each(|relay| relay.refuse());
    succeed(&cluster.dashboard, "DELETE", api::SCRIPTS_ROUTE, json!(null));
    cluster.relays[1].restore();
    cluster.servers[1].client().eventually(exists, [0]);
}

fn functions_reach_added_and_restarted_primaries(backend: Backend) {
    let mut cluster = bare(backend.at_least_7(), 1).start();
    cluster.servers[0].client().expect(["FUNCTION", "LOAD", LIBRARY], "library");
    cluster.add_group(0);
    cluster.servers[1].client().expect("FCALL answer 0", 42);

    register(&cluster.dashboard, "p");
    cluster.servers[0].restart();
    await_admission(&cluster.servers[0], "p");
    cluster.servers[0].client().expect("FCALL answer 0", 42);

    let older = Server::start(Backend::Redis6);
    cluster.admin(format!("group add older {}", older.address())).expect(1, "functions cannot be copied");
}
on_backends!(functions_reach_added_and_restarted_primaries: redis = Redis, redis8 = Redis8, node = Node);

#[test]
fn a_function_loaded_by_a_proxy_that_had_not_heard_of_the_group_reaches_it() {
    let mut cluster = bare(Backend::Redis.at_least_7(), 1).start();
    let mut old_primary = cluster.servers[0].client();
    let _proxy = StandIn::with(&cluster.dashboard, "p", move |_| {
        old_primary.call(["FUNCTION", "LOAD", LIBRARY]);
        true
    });
    cluster.add_group(0);
    cluster.servers[1].client().expect("FCALL answer 0", 42);
}
