//! What applications see of a move, which is nothing.

use std::collections::HashSet;

use slotway_harness::{Any, Backend, Client, Contains, Null, Value, args, on_both_backends};

use crate::support::*;

/// What a subscriber has heard up to a message that is published now on each group.
fn heard(cluster: &slotway_harness::Cluster, subscriber: &mut Client) -> Vec<String> {
    for group in 0..2 {
        cluster.primary(group).client().call("PUBLISH __keyevent@end end");
    }
    let (mut events, mut ends) = (Vec::new(), 0);
    while ends < 2 {
        match &strings(&subscriber.read())[2..] {
            [_, end] if end == "end" => ends += 1,
            event => events.push(event.join(" ")),
        }
    }
    events
}

fn waiting_and_listening_clients_carry_on(backend: Backend) {
    let cluster = pair(backend).start();
    let [queue, stream, cached, watched] = <[String; 4]>::try_from(cluster.keys_in(0, "key", 4)).unwrap();
    let [mut client, mut popper, mut reader, mut subscriber, mut watcher] =
        [(); 5].map(|()| cluster.client());
    let sha = client.text(["SCRIPT", "LOAD", "return redis.call('GET', KEYS[1])"]);
    let library =
        "#!lua name=l\nredis.register_function('get', function(keys) return redis.call('GET', keys[1]) end)";
    let has_functions = backend != Backend::Redis6;
    if has_functions {
        client.expect(["FUNCTION", "LOAD", library], "l");
    }
    client.ok(["SET", &cached, "1"]);
    client.ok(["XGROUP", "CREATE", &stream, "g", "$", "MKSTREAM"]);
    popper.send(["BLPOP", &queue, "0"]);
    reader.send(format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {stream} >"));
    subscriber.expect(["SUBSCRIBE", &queue], ("subscribe", Any, 1));
    watcher.ok(["WATCH", &watched]);
    let mut tracker = cluster.client().resp3();
    tracker.ok("CLIENT TRACKING ON");
    tracker.expect(["GET", &cached], "1");
    client.eventually("INFO clients", Contains("blocked_clients:2"));

    cluster.admin(MOVE_ALL).success();
    client.expect(["EVALSHA", &sha, "1", &cached], "1");
    if has_functions {
        client.expect(["FCALL", "get", "1", &cached], "1");
    }
    client.call(["RPUSH", &queue, "job"]);
    popper.expect_next((queue.as_str(), "job"));
    client.call(["XADD", &stream, "1-1", "f", "v"]);
    reader.expect_next([(stream.as_str(), [("1-1", ["f", "v"])])]);
    client.expect(["PUBLISH", &queue, "news"], 1);
    subscriber.expect_next(("message", Any, "news"));
    client.ok(["MSET", &cached, "2", &watched, "changed"]);
    assert_eq!(tracker.push().as_array().unwrap()[0].as_str(), Some("invalidate"));
    let replies = watcher.pipeline([args!["MULTI"], args!["SET", watched, "overwritten"], args!["EXEC"]]);
    assert!(replies[2].is_null(), "{replies:?}");
}
on_both_backends!(waiting_and_listening_clients_carry_on);

fn counts_and_listings_show_nothing_of_the_copying(backend: Backend) {
    let cluster = pair(backend).start();
    let mut client = cluster.client();
    client.ok("SELECT 3");
    fill(&mut client, 1500);
    let look = || {
        client.expect("DBSIZE", 1500);
        assert_eq!(client.call("KEYS *").as_array().unwrap().len(), 1500);
        let keyspace = client.text("INFO keyspace");
        assert_eq!(keyspace.matches("keys=").count(), 1, "{keyspace}");
        assert!(keyspace.contains("db3:keys=1500,"), "{keyspace}");
    };
    while_repeating(look, || {
        cluster.admin(format!("{MOVE_ALL} --key-rate-limit 2000")).success();
        cluster.admin(format!("jobs cancel {}", start_slowly(&cluster, MOVE_BACK))).success();
        cluster.admin("colocate add --db 3 --yes").success();
        cluster.admin(MOVE_BACK).success();
    });
}
on_both_backends!(counts_and_listings_show_nothing_of_the_copying);

fn subscribers_hear_every_real_event_and_no_other(backend: Backend) {
    let cluster = pair(backend).start();
    let (mut client, mut subscriber, counter) =
        (cluster.client(), cluster.client(), cluster.key_in(0, "counter"));
    fill(&mut client, 500);
    client.ok("CONFIG SET notify-keyspace-events EA");
    subscriber.expect("PSUBSCRIBE __keyevent@*", ("psubscribe", Any, 1));
    let (mut tracker, mut monitor) = (cluster.client().resp3(), cluster.client());
    tracker.ok("CLIENT TRACKING ON BCAST PREFIX key:");
    monitor.ok("MONITOR");
    let mut count = 0;
    while_repeating(
        || count = client.integer(["INCR", &counter]),
        || [MOVE_ALL, MOVE_BACK].map(|command| cluster.admin(command).success()),
    );
    let events = heard(&cluster, &mut subscriber);
    assert_eq!(events.iter().find(|event| **event != format!("__keyevent@0__:incrby {counter}")), None);
    assert_eq!(events.len() as i64, count);

    // A change of owner invalidates everything, and names no key.
    client.ok("SET key:last 1");
    let named =
        std::iter::repeat_with(|| tracker.push().as_array().unwrap()[1].clone()).find(|keys| !keys.is_null());
    assert_eq!(named, Some(Value::Array(vec![Value::bulk("key:last")])));
    let lines = std::iter::repeat_with(|| monitor.read().as_str().unwrap().to_owned());
    let mut others = lines
        .filter(|line| !line.contains("INCR") && !line.contains("PUBLISH") && !line.contains("FUNCTION"));
    let first = others.next().unwrap();
    assert!(first.contains("key:last"), "{first}");
}
on_both_backends!(subscribers_hear_every_real_event_and_no_other);

#[test]
fn a_key_that_expires_during_a_move_is_announced_once() {
    let cluster = pair(Backend::Redis).server_flags(&["--notify-keyspace-events", "Ex"]).start();
    let (mut client, mut subscriber, keys) =
        (cluster.client(), cluster.client(), cluster.keys_in(0, "session", 20));
    subscriber.expect("PSUBSCRIBE __keyevent@*", ("psubscribe", Any, 1));
    client.ok("SELECT 1");
    fill(&mut client, 400);
    client.ok("SELECT 0");
    keys.iter().for_each(|key| client.ok(["SET", key, "1", "PX", "1500"]));
    cluster.admin(format!("{MOVE_ALL} --key-rate-limit 100")).success();
    client.eventually([vec!["EXISTS".to_owned()], keys.clone()].concat(), 0);
    let events = heard(&cluster, &mut subscriber);
    assert_eq!((events.len(), events.iter().collect::<HashSet<_>>().len()), (20, 20), "{events:?}");
}

#[test]
fn a_scan_ends_and_misses_nothing_though_slots_move_between_all_its_calls() {
    let cluster = pair(Backend::Redis).start();
    let mut client = cluster.client();
    fill(&mut client, 5000);
    let (mut cursor, mut seen) = ("0".to_owned(), HashSet::new());
    for command in [MOVE_ALL, MOVE_BACK].into_iter().cycle().take(6) {
        let reply = client.call(["SCAN", &cursor]);
        seen.extend(strings(&reply.as_array().unwrap()[1]));
        cursor = reply.as_array().unwrap()[0].as_str().unwrap().to_owned();
        if cursor == "0" {
            break;
        }
        cluster.admin(command).success();
    }
    assert_eq!((cursor.as_str(), seen.len()), ("0", 5000));
}

fn a_scan_of_a_collection_misses_nothing_though_its_server_changes(backend: Backend) {
    let cluster = pair(backend).replicas(1).start();
    let (mut client, key) = (cluster.client(), cluster.key_in(0, "set"));
    repeat(&mut client, &key, 2000, "redis.call('SADD', k, 'member' .. n)");
    for change in [MOVE_ALL, "failover g2 --yes"] {
        let (mut cursor, mut seen) = ("0".to_owned(), HashSet::new());
        for call in 0.. {
            let scan = ["SSCAN", &key, &cursor, "COUNT", "200"];
            // A cursor can pass into a transaction and out again.
            let page = match call {
                1 => client.pipeline([&["MULTI"][..], &scan, &["EXEC"]])[2].as_array().unwrap()[0].clone(),
                _ => client.call(scan),
            };
            seen.extend(strings(&page.as_array().unwrap()[1]));
            cursor = page.as_array().unwrap()[0].as_str().unwrap().to_owned();
            match call {
                _ if cursor == "0" => break,
                4 => drop(cluster.admin(change).success()),
                _ => {}
            }
        }
        assert_eq!(seen.len(), 2000, "{change}");
    }
}
on_both_backends!(a_scan_of_a_collection_misses_nothing_though_its_server_changes);

fn what_is_flushed_or_swapped_during_a_job_stays_so(backend: Backend) {
    let cluster = pair(backend).start();
    let (mut client, key) = (cluster.client(), cluster.key_in(0, "later"));
    fill(&mut client, 500);
    let id = start_slowly(&cluster, MOVE_ALL);
    client.ok("FLUSHALL");
    client.ok(["SET", &key, "1"]);
    let_finish(&cluster, id);
    client.expect("KEYS *", [key.as_str()]);

    fill(&mut client, 500);
    let id = start_slowly(&cluster, MOVE_BACK);
    client.ok("SWAPDB 0 5");
    let_finish(&cluster, id);
    client.expect("RANDOMKEY", Null);
    client.ok("SELECT 5");
    client.expect("DBSIZE", 501);
    assert_tidy(&cluster);
}
on_both_backends!(what_is_flushed_or_swapped_during_a_job_stays_so);
