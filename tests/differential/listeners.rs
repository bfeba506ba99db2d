//! Many subscribers and caching clients on two proxies hear what they would hear from Redis, while slots move.

use std::collections::{BTreeMap, BTreeSet};
use std::{env, thread};

use fastrand::Rng;
use slotway_harness::{Backend, Client, Cluster, Protocol, Proxy, Server, Value};

const CLIENTS: usize = 24;
const NAMES: usize = 6;
const STEPS_IN_ROUND: usize = 60;
const MIN_ROUNDS: usize = 10;
const MODES: [&str; 6] = ["", "OPTIN", "OPTOUT", "NOLOOP", "BCAST PREFIX k1 PREFIX k2", "BCAST NOLOOP"];

/// The same clients of Slotway or of Redis.
struct Side {
    subscribers: Vec<Client>,
    caches: Vec<Client>,
    writers: Vec<Client>,
}

impl Side {
    fn connect(addresses: &[String]) -> Self {
        let connect = |number: usize| Client::connect(&addresses[number % addresses.len()]);
        let subscriber = |number| {
            connect(number).speaking(if number % 3 == 0 { Protocol::Resp3 } else { Protocol::Resp2 })
        };
        let cache = |number| {
            let mut client = connect(number / MODES.len()).resp3();
            client.ok(format!("CLIENT TRACKING ON {}", MODES[number % MODES.len()]));
            client
        };
        Self {
            subscribers: (0..CLIENTS).map(subscriber).collect(),
            caches: (0..CLIENTS).map(cache).collect(),
            writers: (0..2).map(connect).collect(),
        }
    }

    /// The confirmation, and for each name the messages that came before it. Only a name's own have an order.
    fn change_subscription(&mut self, number: usize, command: &str, heard: &mut Heard) -> Value {
        self.subscribers[number].send(command);
        loop {
            let frame = self.subscribers[number].read();
            let (text, heading) = frame.as_array().unwrap().split_last().unwrap();
            let Some(text) = text.as_str().filter(|_| heading[0].as_str().unwrap().ends_with("message"))
            else {
                return frame;
            };
            heard.entry((number, format!("{heading:?}"))).or_default().push(text.to_owned());
        }
    }
}

type Heard = BTreeMap<(usize, String), Vec<String>>;

fn subscribers_round(sides: &mut [Side; 2], random: &mut Rng) {
    let mut heard = [Heard::new(), Heard::new()];
    let mut change = |sides: &mut [Side; 2], number, command: &str| {
        let [ours, theirs] =
            [0, 1].map(|side| sides[side].change_subscription(number, command, &mut heard[side]));
        assert_eq!(ours, theirs, "{command} of subscriber {number}");
    };
    for step in 0..STEPS_IN_ROUND {
        let (name, pattern) =
            (format!("c{}", random.usize(..NAMES)), ["c*", "c[0-2]", "?3"][random.usize(..3)]);
        let command = match random.u8(..16) {
            0..=2 => format!("SUBSCRIBE {name}"),
            3 => format!("UNSUBSCRIBE {name}"),
            4 => format!("{} {pattern}", ["PSUBSCRIBE", "PUNSUBSCRIBE"][random.usize(..2)]),
            5 => format!("{} {name}", ["SSUBSCRIBE", "SUNSUBSCRIBE"][random.usize(..2)]),
            6..=10 => format!("PUBLISH {name} m{step}"),
            11 | 12 => format!("SPUBLISH {name} m{step}"),
            13 => format!("PUBSUB NUMSUB {name} c0"),
            14 => format!("PUBSUB SHARDNUMSUB {name}"),
            _ => "PUBSUB NUMPAT".to_owned(),
        };
        if command.contains("SUBSCRIBE") {
            change(sides, random.usize(..CLIENTS), &command);
        } else {
            let writer = random.usize(..2);
            let [ours, theirs] = sides.each_mut().map(|side| side.writers[writer].call(&command));
            assert_eq!(ours, theirs, "{command}");
        }
    }
    // The end of a subscription comes after every message that was published before.
    for number in 0..CLIENTS {
        ["SUBSCRIBE end", "UNSUBSCRIBE end"].into_iter().for_each(|command| change(sides, number, command));
    }
    assert_eq!(heard[0], heard[1]);
}

/// The keys that a push names. A flush names all that the workload has.
fn stale_keys(push: &Value) -> Vec<String> {
    match push.as_array().unwrap()[1].as_array() {
        Some(keys) => keys.iter().map(|key| key.as_str().unwrap().to_owned()).collect(),
        None => (0..NAMES).map(|number| format!("k{number}")).collect(),
    }
}

/// Each cache reads, and then keys are written. Every invalidation that Redis sends for what was read has to come.
fn caches_round(sides: &mut [Side; 2], random: &mut Rng) {
    let mut cached = Vec::new();
    for cache in 0..CLIENTS {
        let (mode, keys) =
            (MODES[cache % MODES.len()], [(); 2].map(|()| format!("k{}", random.usize(..NAMES))));
        let (exception, is_kept) = match (mode, random.bool()) {
            ("OPTIN", true) => ("CLIENT CACHING YES", true),
            ("OPTOUT", true) => ("CLIENT CACHING NO", false),
            _ => ("PING", mode != "OPTIN"),
        };
        let commands = [exception, &format!("MGET {}", keys.join(" "))];
        let [ours, theirs] = sides.each_mut().map(|side| side.caches[cache].pipeline(commands));
        assert_eq!(ours, theirs, "{commands:?} of cache {cache}");
        cached.push(move |key: &String| mode.contains("BCAST") || (is_kept && keys.contains(key)));
    }
    sides.iter_mut().flat_map(|side| &mut side.caches).for_each(|cache| drop(cache.take_pushes()));
    for _ in 0..3 {
        let (writer, command) = (random.usize(..CLIENTS), format!("INCR k{}", random.usize(..NAMES)));
        let [ours, theirs] = sides.each_mut().map(|side| side.caches[writer].call(&command));
        assert_eq!(ours, theirs, "{command}");
    }
    let [ours, theirs] = sides;
    for ((ours, theirs), is_cached) in ours.caches.iter_mut().zip(&mut theirs.caches).zip(cached) {
        // Redis sends a broadcast at the end of the turn in which it has answered the write.
        (0..2).for_each(|_| theirs.expect("PING", "PONG"));
        let mut owed =
            BTreeSet::from_iter(theirs.take_pushes().iter().flat_map(stale_keys).filter(is_cached));
        while !owed.is_empty() {
            stale_keys(&ours.push()).iter().for_each(|key| _ = owed.remove(key));
        }
    }
}

#[test]
fn messages_counts_and_invalidations_match_while_slots_move() {
    let seed = env::var("SLOTWAY_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let (cluster, oracle) =
        (Cluster::builder(Backend::Redis).proxies(2).threads(2).start(), Server::start(Backend::Redis));
    let proxies = Vec::from_iter(cluster.proxies.iter().map(Proxy::address));
    let (mut sides, mut random) =
        ([Side::connect(&proxies), Side::connect(&[oracle.address()])], Rng::with_seed(seed));
    let mut round = || {
        subscribers_round(&mut sides, &mut random);
        caches_round(&mut sides, &mut random);
    };
    // A cut-over makes every client flush, which would stand in for an invalidation that is missing.
    (0..MIN_ROUNDS).for_each(|_| round());
    thread::scope(|scope| {
        let moving = scope.spawn(|| {
            for next in ["0-9000 --to g3", "4000-16383 --to g1", "2000-12000 --to g2"] {
                cluster.admin(format!("move --slots {next} --yes")).success();
            }
        });
        while !moving.is_finished() {
            round();
        }
    });
    round();
}
