//! CLIENT LIST, KILL and UNBLOCK cover every proxy.

use std::collections::HashSet;

use slotway_harness::{Backend, Client, Contains, Error, Null, args, wait_until};

use crate::support::*;

#[test]
fn a_client_of_any_proxy_can_be_listed_unblocked_and_killed() {
    let cluster = two_proxies(Backend::Redis).start();
    let mut admin = cluster.client();
    // Together the lines are longer than one letter.
    let mut crowd = Vec::from_iter((0..300).map(|number| client(&cluster, number)));
    let mut ids = Vec::new();
    for (number, client) in crowd.iter_mut().enumerate() {
        client.ok(["CLIENT", "SETNAME", &format!("worker{number}-{}", "x".repeat(4000))]);
        ids.push(client.integer("CLIENT ID"));
    }
    assert_eq!(HashSet::<&i64>::from_iter(&ids).len(), 300);
    assert_eq!(admin.text("CLIENT LIST").matches("name=worker").count(), 300);
    let listed = admin.text(args!["CLIENT", "LIST", "ID", ids[0], ids[1], 5]);
    assert!(listed.lines().count() == 2 && listed.contains("name=worker1-"));

    admin.expect(args!["CLIENT", "UNBLOCK", ids[1]], 0);
    for how in ["TIMEOUT", "ERROR"] {
        crowd[1].send("BLPOP queue 0");
        admin.eventually(args!["CLIENT", "UNBLOCK", ids[1], how], 1);
        if how == "ERROR" { crowd[1].expect_next(Error("UNBLOCKED")) } else { crowd[1].expect_next(Null) }
    }

    admin.expect(args!["CLIENT", "KILL", "ID", ids[1]], 1);
    crowd[1].expect_closed();
    // The system may give one port to two connections if they go to different proxies.
    let address = |client: &Client| client.stream().local_addr().unwrap().to_string();
    let near = HashSet::<_>::from_iter(crowd.iter().step_by(2).chain([&admin]).map(address));
    let far = crowd.iter_mut().skip(3).step_by(2).find(|client| !near.contains(&address(client))).unwrap();
    admin.ok(["CLIENT", "KILL", &address(far)]);
    far.expect_closed();
    admin.expect("CLIENT KILL 127.0.0.1:1", Error("ERR No such client"));
    admin.expect("CLIENT KILL TYPE normal", 298);
    crowd.iter_mut().for_each(|client| client.expect_closed());
    assert_eq!(admin.text("CLIENT LIST").lines().count(), 1);
}

#[test]
fn a_new_proxys_first_client_is_listed_at_once() {
    let mut cluster = two_proxies(Backend::Redis).proxies(1).start();
    let mut admin = cluster.client();
    for _ in 0..5 {
        let mut newcomer = cluster.add_proxy(&[]).client();
        admin.expect(args!["CLIENT", "KILL", "ID", newcomer.integer("CLIENT ID")], 1);
    }
}

#[test]
fn a_proxy_that_does_not_answer_is_named_and_one_that_is_gone_is_not_waited_for() {
    let cluster = two_proxies(Backend::Redis).dashboard_flags(&["--proxy-timeout", "10m"]).start();
    let (mut admin, mut near, _far) = (cluster.client(), cluster.client(), cluster.proxies[1].client());
    wait_until("all three", || admin.text("CLIENT LIST").lines().count() == 3);
    cluster.proxies[1].freeze();
    admin.expect(
        "CLIENT LIST",
        Error(&format!("ERR the proxy {} did not answer", cluster.proxies[1].address())),
    );
    admin.expect(args!["CLIENT", "KILL", "ID", near.integer("CLIENT ID")], 1);
    admin.expect("CLIENT KILL TYPE pubsub", Error("ERR outcome unknown: 0 were closed, but the proxy"));
    cluster.proxies[1].kill();
    admin.expect("CLIENT LIST", Contains("cmd=client|list"));
}
