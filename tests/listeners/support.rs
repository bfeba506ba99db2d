//! Crowds of clients, and a publisher whose messages can be checked.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use slotway_harness::{Any, Backend, Client, Cluster, ClusterBuilder, Protocol, Server, Value, args};

/// Two proxies of two threads each.
pub fn two_proxies(backend: Backend) -> ClusterBuilder {
    Cluster::builder(backend).groups(2).proxies(2).threads(2)
}

/// The `number`th of a crowd that is dealt out to every thread of every proxy, in both protocols.
pub fn client(cluster: &Cluster, number: usize) -> Client {
    let protocol = if number % 3 == 1 { Protocol::Resp3 } else { Protocol::Resp2 };
    cluster.proxies[number % cluster.proxies.len()].client().speaking(protocol)
}

/// Sends a command of the SUBSCRIBE family with one name, and reads its confirmation.
#[track_caller]
pub fn confirm(client: &mut Client, command: &str, name: &str) {
    client.send([command, name]);
    client.expect_next((command, name, Any));
}

pub fn subscribers(cluster: &Cluster, count: usize, command: &str, name: &str) -> Vec<Client> {
    let mut clients = Vec::from_iter((0..count).map(|number| client(cluster, number)));
    clients.iter_mut().for_each(|client| confirm(client, command, name));
    clients
}

pub fn connections(server: &Server) -> usize {
    server.client().info("connected_clients").unwrap().parse().unwrap()
}

/// Runs `work` while 0, 1, 2 and so on are published to `channel`, each for `receivers`. Returns how many were.
pub fn publishing(mut client: Client, channel: &str, receivers: Option<i64>, work: impl FnOnce()) -> usize {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let publisher = scope.spawn(|| {
            let mut sent = 0;
            while !is_over.load(Ordering::Relaxed) {
                for reply in client.pipeline((sent..sent + 3).map(|number| args!["PUBLISH", channel, number]))
                {
                    assert!(
                        reply.as_integer().is_some_and(|it| receivers.is_none_or(|all| it == all)),
                        "{reply:?}"
                    );
                }
                sent += 3;
            }
            sent
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, Ordering::Relaxed);
        let sent = publisher.join().unwrap();
        outcome.map_or_else(|panic| std::panic::resume_unwind(panic), |()| sent)
    })
}

pub fn payload(message: &Value) -> &str {
    message.as_array().and_then(<[Value]>::last).and_then(Value::as_str).expect("a message")
}

/// Asserts that each of the `subscribers` gets the `count` messages of [`publishing`] once and in order.
#[track_caller]
pub fn assert_all_heard(cluster: &Cluster, subscribers: &mut [Client], channel: &str, count: usize) {
    cluster.client().integer(["PUBLISH", channel, "end"]);
    for (index, subscriber) in subscribers.iter_mut().enumerate() {
        for expected in (0..count).map(|number| number.to_string()).chain(["end".into()]) {
            assert_eq!(payload(&subscriber.push()), expected, "subscriber {index}");
        }
    }
}
