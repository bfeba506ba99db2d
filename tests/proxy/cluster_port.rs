//! The live proxies as a Redis Cluster.

use slotway_harness::{Any, Backend, Client, Cluster, Contains, Port, wait_until};

use crate::strings;

#[test]
fn the_proxies_share_the_slots_and_the_keyspace_between_them() {
    let mut cluster =
        Cluster::builder(Backend::Redis).proxies(0).dashboard_flags(&["--proxy-timeout", "2s"]).start();
    let mut ports = [Port::reserve(), Port::reserve()];
    ports.sort_by_key(Port::number);
    for port in &ports {
        cluster.add_proxy(&["--cluster-listen", &port.to_string()]);
    }
    let mut clients = ports.each_ref().map(|port| Client::connect(&port.to_string()));
    let node = |port: &Port| ("127.0.0.1", usize::from(port.number()), Any, Any);
    for client in &mut clients {
        client.eventually("CLUSTER SLOTS", [(0, 8191, node(&ports[0])), (8192, 16383, node(&ports[1]))]);
        client.expect("CLUSTER INFO", Contains("cluster_state:ok"));
        client.expect("CLUSTER KEYSLOT {a}b", 15495);
        assert_eq!(client.info("cluster_enabled").unwrap(), "1");
        assert_eq!(client.call("CLUSTER SHARDS").as_array().unwrap().len(), 2);
        let myself = format!("{} 127.0.0.1:", client.text("CLUSTER MYID"));
        assert!(
            client
                .text("CLUSTER NODES")
                .lines()
                .any(|line| line.starts_with(&myself) && line.contains("myself,master"))
        );
    }

    // Any proxy serves any key, but a client that adds up every node's answer must count each key once.
    clients[0].pipeline((0..100).map(|number| format!("SET key:{number} v")));
    assert_eq!(clients.iter_mut().map(|client| client.integer("DBSIZE")).sum::<i64>(), 100);
    let listed = clients.each_mut().map(|client| strings(&client.call("KEYS *")));
    assert!(listed[0].len() + listed[1].len() == 100 && listed[0].iter().all(|key| !listed[1].contains(key)));
    cluster.client().expect("DBSIZE", 100);

    cluster.proxies[1].kill();
    wait_until("the survivor to take over", || {
        clients[0].call("CLUSTER SLOTS").as_array().unwrap().len() == 1
    });
    clients[0].expect("DBSIZE", 100);
}
