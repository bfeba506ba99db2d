//! The proxy's own cache of hot keys.

use std::time::{Duration, Instant};

use slotway_harness::{
    Backend, Client, Cluster, ClusterBuilder, Error, Expected, Null, Server, ToCommand, args, on_backends,
    on_both_backends, wait_until,
};

/// What docs/hot-keys.md promises.
const MAX_STALENESS: Duration = Duration::from_millis(100);

fn caching(backend: Backend) -> ClusterBuilder {
    Cluster::builder(backend).groups(2).proxy_flags(&["--cache-prefixes", "hot"])
}

fn metric(cluster: &Cluster, name: &str) -> f64 {
    cluster.proxy().get("/metrics").metric(&format!("slotway_proxy_cache_{name}"))
}

/// How often the servers have run a command.
fn calls(cluster: &Cluster, command: &str) -> u64 {
    let lines =
        cluster.servers.iter().filter_map(|server| server.client().info(&format!("cmdstat_{command}")));
    lines.map(|line| line.split(['=', ',']).nth(1).unwrap().parse::<u64>().unwrap()).sum()
}

/// Repeats a read until no server sees it.
#[track_caller]
fn warm(cluster: &Cluster, client: &mut Client, read: &str) {
    let command = read.split(' ').next().unwrap().to_lowercase();
    wait_until(&format!("{read} to be cached"), || {
        let before = calls(cluster, &command);
        assert_eq!(client.call(read).as_error(), None);
        calls(cluster, &command) == before
    });
}

/// Asserts that no read which begins a staleness after now has anything but `new`.
#[track_caller]
fn assert_seen_in_time(client: &mut Client, read: impl ToCommand + Copy, new: impl Expected) {
    let changed_at = Instant::now();
    while let (age, reply) = (changed_at.elapsed(), client.call(read))
        && !new.matches(&reply)
    {
        assert!(age < MAX_STALENESS, "{reply:?} after {age:?}");
    }
}

fn reads_are_answered_in_the_proxy_as_by_one_server(backend: Backend) {
    let (cluster, alone) = (caching(backend).start(), Server::start(backend));
    let steps = [
        ("SET hot 1", "GET hot"),
        ("APPEND hot 23", "GET hot"),
        ("SETRANGE hot 1 x", "GETRANGE hot 1 -1"),
        ("RENAME hot hot:2", "GET hot"),
        ("RPUSH hot a b", "LRANGE hot 0 -1"),
        ("EVAL \"return redis.call('LPOP', 'hot')\" 0", "LRANGE hot 0 -1"),
        ("FLUSHALL", "LRANGE hot 0 -1"),
        ("ZADD hot 1.5 a 2 b", "ZRANGE hot 0 -1 WITHSCORES"),
        ("SWAPDB 0 1", "ZRANGE hot 0 -1 WITHSCORES"),
        ("SELECT 1", "ZRANGE hot 0 -1 WITHSCORES"),
        ("HELLO 3", "ZRANGE hot 0 -1 WITHSCORES"),
        ("ZUNIONSTORE hot 2 hot other WEIGHTS 2 1", "ZRANGE hot 0 -1 WITHSCORES"),
        ("MOVE hot 0", "ZRANGE hot 0 -1 WITHSCORES"),
        ("SADD hot m", "SISMEMBER hot m"),
        ("PEXPIRE hot 0", "SISMEMBER hot m"),
    ];
    let (mut client, mut oracle) = (cluster.client(), alone.client());
    for (write, read) in steps {
        assert_eq!(
            [&mut client, &mut oracle].map(|it| it.call(write).as_error().is_some()),
            [false; 2],
            "{write}"
        );
        let expected = oracle.call(read);
        assert_eq!(client.call(read), expected, "after {write}");
        warm(&cluster, &mut client, read);
        assert_eq!(client.call(read), expected, "cached, after {write}");
    }
    wait_until("the metrics", || {
        ["hits_total", "misses_total", "invalidations_total", "bytes"]
            .iter()
            .all(|it| metric(&cluster, it) > 0.0)
    });
}
on_backends!(
    reads_are_answered_in_the_proxy_as_by_one_server: redis = Redis, redis6 = Redis6, redis8 = Redis8, node = Node
);

fn a_client_reads_its_own_writes(backend: Backend) {
    let cluster = caching(backend).start();
    let ([other, _], mut client) = (cluster.keys_in(1, "cold", 2).try_into().unwrap(), cluster.client());
    let key = cluster.key_in(0, "hot");
    let read = format!("GET {key}");
    let writes = [
        vec![format!("SET {key} %")],
        vec![format!("MSET {key} % {other} %")],
        vec!["MULTI".into(), format!("SET {key} %"), "EXEC".into()],
        vec![format!("EVAL \"redis.call('SET', ARGV[1], %)\" 1 {other} {key}")],
    ];
    for (turn, write) in writes.iter().cycle().take(40).enumerate() {
        warm(&cluster, &mut client, &read);
        (0..20).for_each(|_| drop(client.call(&read)));
        let write = write.iter().map(|line| line.replace('%', &turn.to_string()));
        let replies = client.pipeline(write.chain([read.clone(), read.clone()]));
        assert!(replies.iter().rev().take(2).all(|it| it.as_str() == Some(&turn.to_string())), "{replies:?}");
    }
}
on_both_backends!(a_client_reads_its_own_writes);

/// Both keys get each number at once, so one that is read later is never behind.
fn nobody_sees_half_a_transaction(backend: Backend) {
    let cluster = caching(backend).proxies(2).start();
    let [first, near] = cluster.keys_in(0, "hot", 2).try_into().unwrap();
    let (far, cold) = (cluster.key_in(1, "hot"), cluster.key_in(0, "cold"));
    for second in [near, far, cold] {
        let (mut writer, mut client) = (cluster.proxies[1].client(), cluster.client());
        let (hits, mut latest) = (metric(&cluster, "hits_total"), 0);
        for number in 1..=100 {
            writer.send(args!["MSET", first, number, second, number]);
            // It reads while the write is under way, and then for long enough to have both keys cached again.
            let mut reads_left = 40;
            for key in [&first, &second].into_iter().cycle() {
                let seen = client.call(["GET", key]).as_str().map_or(0, |text| text.parse().unwrap());
                assert!(seen >= latest, "{key} is {seen}, after {latest} was seen");
                (latest, reads_left) = (seen, reads_left - usize::from(seen == number));
                if reads_left == 0 {
                    break;
                }
            }
            writer.expect_next("OK");
        }
        wait_until("many reads to have been hits", || metric(&cluster, "hits_total") > hits + 100.0);
        client.expect(["DEL", &first, &second], 2);
    }
}
on_both_backends!(nobody_sees_half_a_transaction);

#[test]
fn another_proxys_write_shows_in_time_even_if_the_server_goes_silent() {
    let flags = ["--cache-prefixes", "hot", "--backend-timeout", "1s"];
    let builder = Cluster::builder(Backend::Node).groups(1).proxies(2).relayed().proxy_flags(&flags);
    let cluster = builder.dashboard_flags(&["--down-after", "1m"]).start();
    let (mut client, mut writer) = (cluster.client(), cluster.proxies[1].client());
    for number in 0..5 {
        warm(&cluster, &mut client, "GET hot");
        writer.ok(args!["SET", "hot", number]);
        assert_seen_in_time(&mut client, "GET hot", number.to_string().as_str());
    }
    warm(&cluster, &mut client, "GET hot");
    cluster.relays[0].swallow();
    assert_seen_in_time(&mut client, "GET hot", Error(""));
}

fn expiry_times_hold(backend: Backend) {
    let cluster = caching(backend).server_flags(&["--enable-debug-command", "yes"]).start();
    // The servers then report no key that nobody asks for.
    cluster.servers.iter().for_each(|server| server.client().ok("DEBUG SET-ACTIVE-EXPIRE 0"));
    let mut client = cluster.client();
    let mut cases = vec![("SET hot v", "PEXPIRE hot 700", "GET hot")];
    cases.extend((backend == Backend::Redis8).then_some((
        "HSET hot f v",
        "HPEXPIRE hot 700 FIELDS 1 f",
        "HGET hot f",
    )));
    for (write, expire, read) in cases {
        client.pipeline([write, expire]);
        let latest_expiry = Instant::now() + Duration::from_millis(702);
        while let (asked_at, reply) = (Instant::now(), client.call(read))
            && !reply.is_null()
        {
            assert!(asked_at < latest_expiry, "{read} is {reply:?}");
        }
    }
    wait_until("some reads to have been hits", || metric(&cluster, "hits_total") > 0.0);
}
on_backends!(expiry_times_hold: redis8 = Redis8, node = Node);

#[test]
fn users_rights_hold() {
    let cluster = caching(Backend::Node).start();
    let (mut admin, mut client) = (cluster.client(), cluster.client());
    admin.pipeline(["SET hot secret", "ACL SETUSER app on >word +get ~hot"]);
    client.ok("AUTH app word");
    for (rules, undo) in [("resetkeys ~other", "~hot"), ("-get", "+get")] {
        warm(&cluster, &mut client, "GET hot");
        admin.ok(format!("ACL SETUSER app {rules}"));
        warm(&cluster, &mut admin, "GET hot");
        client.expect("GET hot", Error("NOPERM"));
        admin.ok(format!("ACL SETUSER app {undo}"));
    }
}

fn a_move_a_failover_and_a_lost_connection_leave_nothing_stale(backend: Backend) {
    let cluster = caching(backend).replicas(1).proxies(2).start();
    let (key, mut client, mut writer) =
        (cluster.key_in(0, "hot"), cluster.client(), cluster.proxies[1].client());
    let read = format!("GET {key}");
    let events: [&dyn Fn(); 3] = [
        &|| drop(cluster.admin("failover g1 --yes").success()),
        &|| drop(cluster.admin("move --slots 0-8191 --to g2 --yes").success()),
        &|| drop(cluster.primary(1).client().call("CLIENT KILL TYPE normal")),
    ];
    for (number, event) in events.iter().enumerate() {
        warm(&cluster, &mut client, &read);
        event();
        writer.eventually(args!["SET", key, number], "OK");
        let changed_at = Instant::now();
        while let (age, reply) = (changed_at.elapsed(), client.call(&read))
            && reply.as_str() != Some(&number.to_string())
        {
            assert!(age < MAX_STALENESS || reply.as_error().is_some(), "{reply:?} after {age:?}");
        }
    }
    warm(&cluster, &mut client, &read);
}
on_both_backends!(a_move_a_failover_and_a_lost_connection_leave_nothing_stale);

#[test]
fn the_sampler_chooses_keys_and_the_limit_holds() {
    let flags = ["--cache-hot-keys-above", "50", "--cache-prefixes", "big:", "--cache-limit", "1mb"];
    let cluster = Cluster::builder(Backend::Node).groups(2).proxy_flags(&flags).start();
    let mut client = cluster.client();
    wait_until("a hot key to be cached", || {
        let before = calls(&cluster, "get");
        (0..100).for_each(|_| client.expect("GET popular", Null));
        calls(&cluster, "get") == before
    });
    let before = calls(&cluster, "get");
    (0..10).for_each(|_| client.expect("GET rare", Null));
    assert_eq!(calls(&cluster, "get"), before + 10);

    let (keys, value) = (Vec::from_iter((0..40).map(|number| format!("big:{number}"))), "x".repeat(60_000));
    keys.iter().for_each(|key| client.ok(["SET", key, &value]));
    wait_until("the cache to fill", || {
        keys.iter().for_each(|key| client.expect(["GET", key], value.as_str()));
        let bytes = metric(&cluster, "bytes");
        assert!(bytes <= f64::from(1 << 20), "{bytes}");
        bytes > 900_000.0
    });
    wait_until("unused replies to be dropped", || metric(&cluster, "bytes") == 0.0);
}
