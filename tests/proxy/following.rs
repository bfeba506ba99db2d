//! What a proxy takes from a dashboard, and how it logs in to the servers that it is told of.

use serde_json::json;
use slotway_harness::{Backend, Error, Null, Server, on_backends, wait_until};
use slotway_topology::access::{GROUP_USER_RULES, Role, group_user_name, user_name};
use slotway_topology::{Topology, TopologyChange};

use crate::scripted_dashboard::{ScriptedDashboard, topology};

/// Gives `server` the proxy's users for `roles` and for `group`.
fn admit(dashboard: &ScriptedDashboard, server: &Server, roles: &[Role], group: u16) {
    let (id, call) = dashboard.wait_for_sync(|_| true);
    let secret = call["secret"].as_str().unwrap();
    let users = roles.iter().map(|&role| (user_name(&id, role), role.rules().collect::<Vec<_>>()));
    for (user, rules) in users.chain([(group_user_name(&id, group), GROUP_USER_RULES.to_vec())]) {
        server.client().ok(format!("ACL SETUSER {user} on >{secret} {}", rules.join(" ")));
    }
}

fn another_groups_server_is_neither_read_nor_written(backend: Backend) {
    let (dashboard, server) = (ScriptedDashboard::start(), Server::start(backend));
    admit(&dashboard, &server, &Role::ALL, 2);
    dashboard.publish(&topology(1, &server), true);
    // The rule outlasts the dashboard's answering.
    dashboard.answer(None);
    dashboard.wait_for_sync(|call| call["serving_by"].is_object());
    let mut client = dashboard.proxy.client();
    for command in ["SET k v", "GET k", "DBSIZE"] {
        client.expect(command, Error("is not cleared for this group"));
    }
    server.client().expect("DBSIZE", 0);
    admit(&dashboard, &server, &[], 1);
    client.eventually("SET k v", "OK");
}

fn a_group_user_alone_admits_no_proxy(backend: Backend) {
    let (dashboard, server) = (ScriptedDashboard::start(), Server::start(backend));
    admit(&dashboard, &server, &[], 1);
    dashboard.publish(&topology(1, &server), true);
    dashboard.proxy.client().expect("GET k", Error("has not been cleared for this proxy"));
}
on_backends!(another_groups_server_is_neither_read_nor_written: redis6 = Redis6, redis8 = Redis8, node = Node);
on_backends!(a_group_user_alone_admits_no_proxy: redis7 = Redis7, redis8 = Redis8, valkey = Valkey);

#[test]
fn a_dashboard_that_is_behind_is_told_the_topology_and_followed_once_it_has_recovered() {
    let (dashboard, server) = (ScriptedDashboard::start(), Server::start(Backend::Redis));
    // A dashboard without group users gives servers none for the group.
    admit(&dashboard, &server, &Role::ALL, 2);
    let mut served = topology(10, &server);
    served["script_generation"] = json!(3);
    dashboard.publish(&served, false);
    let mut client = dashboard.proxy.client();
    let mut evaluate = |generations: &[u64]| {
        client.expect("EVAL 'return 1' 1 k", 1);
        wait_until("the script to be reported", || dashboard.script_generations() == generations);
    };
    evaluate(&[3]);

    dashboard.answer(Some(json!({"topology": topology(5, &server), "has_group_users": true})));
    dashboard.wait_for_sync(|call| call["serving_by"]["epoch"] == 10);
    dashboard.proxy.wait_for_log("slotway recover");
    let mut newcomer = dashboard.proxy.client().resp3();
    newcomer.expect("GET k", Null);

    // The second store has lost the scripts too, though its generation is the same.
    for (epoch, generations) in [(1000, &[3, 0][..]), (2000, &[3, 0, 0])] {
        let mut recovered = topology(epoch, &server);
        recovered["layout_version"] = json!(epoch);
        dashboard.publish(&recovered, false);
        dashboard.wait_for_sync(|call| call["serving_by"].is_null());
        evaluate(generations);
        newcomer.expect("GET k", Null);
    }
}

#[test]
fn a_server_that_lacks_a_login_command_does_not_show_the_proxys_secret() {
    for (backend, command, has_group_users) in
        [(Backend::Redis6, "HELLO", false), (Backend::Redis7, "HELLO", true), (Backend::Redis7, "AUTH", true)]
    {
        let dashboard = ScriptedDashboard::start();
        let server = Server::with_flags(backend, &["--rename-command", command, "renamed"]);
        let secret = admit_unrestricted(&dashboard, &server);
        dashboard.publish(&topology(1, &server), has_group_users);
        let shown = format!("{:?} {}", dashboard.proxy.client().call("GET k"), dashboard.proxy.log());
        assert!(shown.contains("unknown command") && !shown.contains(&secret[..8]), "{shown}");
    }
}

/// Like [`admit`], with rules that name no command. Returns the proxy's secret.
fn admit_unrestricted(dashboard: &ScriptedDashboard, server: &Server) -> String {
    let (id, call) = dashboard.wait_for_sync(|_| true);
    let secret = call["secret"].as_str().unwrap();
    for user in [user_name(&id, Role::Data), group_user_name(&id, 1)] {
        server.client().ok(format!("ACL SETUSER {user} on >{secret} ~* +@all"));
    }
    secret.to_owned()
}

#[test]
fn a_change_that_gives_another_topology_than_it_should_is_not_followed() {
    let (dashboard, [first, second]) =
        (ScriptedDashboard::start(), [(); 2].map(|()| Server::start(Backend::Redis)));
    [&first, &second].iter().for_each(|server| admit(&dashboard, server, &Role::ALL, 1));
    let parsed = |epoch, server| serde_json::from_value::<Topology>(topology(epoch, server)).unwrap();
    let offer_change = |old: Topology, new: Topology| {
        dashboard.answer(Some(json!({"change": TopologyChange::between(&old, &new, new.digest())})));
    };
    dashboard.publish(&topology(1, &first), false);
    dashboard.wait_for_sync(|call| call["topology_digest"] == parsed(1, &first).digest());

    // It leaves the group out, which would keep the proxy on the first server in the new epoch.
    offer_change(parsed(1, &second), parsed(2, &second));
    let (_, call) = dashboard.wait_for_sync(|call| call["topology_digest"].is_null());
    assert_eq!((&call["known_epoch"], &call["applied_epoch"]), (&json!(1), &json!(1)));

    offer_change(parsed(1, &first), parsed(2, &second));
    dashboard.wait_for_sync(|call| {
        call["applied_epoch"] == 2 && call["topology_digest"] == parsed(2, &second).digest()
    });
    dashboard.proxy.client().ok("SET key value");
    second.client().expect("GET key", "value");
}

#[test]
fn one_of_many_idle_proxies_probes_seldom_until_the_leader_has_doubts() {
    let (dashboard, server) = (ScriptedDashboard::start(), Server::start(Backend::Redis));
    admit(&dashboard, &server, &Role::ALL, 1);
    let (mut crowded, mut direct) = (topology(1, &server), server.client());
    crowded["proxies"] =
        (100..300).map(|id| json!({"id": id.to_string(), "address": "127.0.0.1:1"})).collect();
    dashboard.answer(Some(json!({"topology": crowded, "doubted_groups": []})));
    wait_until("the probes to pause", || {
        direct
            .text("CLIENT LIST")
            .lines()
            .any(|line| line.contains(" cmd=info ") && line.contains(" idle=3 "))
    });
    dashboard.answer(Some(json!({"topology": crowded, "doubted_groups": [1]})));
    // At the slow pace these would outlast the test's patience.
    let mut own_calls = 0;
    wait_until("twenty probes", || {
        own_calls += 1;
        let statistics = direct.info("cmdstat_info").unwrap();
        statistics["calls=".len()..].split(',').next().unwrap().parse::<u32>().unwrap() > own_calls + 20
    });
}

#[test]
fn a_kill_that_the_dashboard_repeats_runs_once() {
    let (dashboard, server) = (ScriptedDashboard::start(), Server::start(Backend::Redis));
    dashboard.publish(&topology(1, &server), false);
    let victim = || {
        let mut client = dashboard.proxy.client();
        client.ok("CLIENT SETNAME victim");
        client
    };
    let ask = |ids: &[&str]| {
        let question = |id| json!({"id": id, "filter": {"name": if id == "kill" { "victim" } else { id }}, "kill": true, "limit": 0});
        let questions = Vec::from_iter(ids.iter().copied().map(question));
        dashboard.answer(Some(json!({"topology": topology(1, &server), "questions": questions})));
        dashboard.wait_for_sync(|call| call["questions_taken"] == json!(ids));
    };
    let mut first = victim();
    ask(&["kill"]);
    first.expect_closed();
    let (mut second, mut marker) = (victim(), dashboard.proxy.client());
    marker.ok("CLIENT SETNAME marker");
    ask(&["kill", "marker"]);
    marker.expect_closed();
    second.expect("PING", "PONG");
}
