//! Results that only show with more data than the differential test builds.

use std::collections::BTreeSet;

use fastrand::Rng;
use slotway_harness::{Backend, Error, Server, Value, args, show_command};

use crate::dataset::{Command, bytes, items, run_all};

/// Sends the same commands to the node and to Redis, and compares every reply exactly.
fn compare(oracle: Backend, commands: &[Command]) {
    let [node, redis] =
        [Backend::Node, oracle].map(|backend| Server::start(backend).client().pipeline(commands));
    for ((command, node), redis) in commands.iter().zip(node).zip(redis) {
        assert!(node == redis, "{:.300}\n node: {node:?}\nRedis: {redis:?}", show_command(command));
    }
}

#[test]
fn sketches_have_the_same_bytes_from_empty_to_dense() {
    let mut commands = Vec::new();
    for round in 0..120 {
        let (key, count) = (format!("sketch:{}", round % 3), if round < 110 { 60 } else { 3000 });
        let elements =
            (0..count).map(|index| format!("{round}:{index:0width$}", width = index % 20).into_bytes());
        commands.push(args!["PFADD", key].into_iter().chain(elements).collect());
        commands.extend([args!["GET", key], args!["PFCOUNT", key], args!["PFCOUNT", "sketch:0", "sketch:1"]]);
        commands.extend([
            args!["DEL", "sum"],
            args!["PFMERGE", "sum", "sketch:1", "sketch:2"],
            args!["GET", "sum"],
        ]);
    }
    compare(Backend::Redis, &commands);
}

#[test]
fn geographic_searches_find_the_same_members_in_the_same_order() {
    let mut rng = Rng::with_seed(1);
    // Crowded around a city, the date line, the equator and the edge of the map.
    let place = |rng: &mut Rng| {
        let (longitude, latitude) =
            rng.choice([(13.4, 52.5), (180.0, -17.0), (0.0, 0.0), (-70.0, 84.0)]).unwrap();
        let spread = 4_f64.powi(rng.i32(-4..5));
        let [east, north] = [(); 2].map(|()| (rng.f64() - 0.5) * spread);
        ((longitude + east + 180.0_f64).rem_euclid(360.0) - 180.0, (latitude + north).clamp(-85.0, 85.0))
    };
    let mut commands = Vec::new();
    for member in 0..600 {
        let (longitude, latitude) = place(&mut rng);
        commands.push(args!["GEOADD", "map", longitude, latitude, member]);
        commands.extend([args!["GEOPOS", "map", member], args!["GEOHASH", "map", member]]);
        commands.push(args!["GEODIST", "map", member, rng.i32(0..=member), "mi"]);
    }
    for _ in 0..300 {
        let ((longitude, latitude), size) = (place(&mut rng), 2_f64.powf(rng.f64() * 18.0 - 3.0));
        let shape =
            if rng.bool() { args!["BYRADIUS", size] } else { args!["BYBOX", size, size * 3.0 * rng.f64()] };
        let options =
            rng.choice([args!["WITHDIST"], args!["COUNT", 9, "ANY"], args!["DESC", "WITHHASH"]]).unwrap();
        commands.push(
            [args!["GEOSEARCH", "map", "FROMLONLAT", longitude, latitude], shape, args!["km"], options]
                .concat(),
        );
    }
    compare(Backend::Redis, &commands);
}

#[test]
fn approximate_trimming_stops_at_the_same_block_boundaries() {
    let (mut rng, mut commands) = (Rng::with_seed(1), Vec::new());
    for time_ms in 1..6000 {
        let value = if time_ms % 1000 < 400 { rng.i64(..).to_string() } else { "v".repeat(rng.usize(..200)) };
        commands.push(args!["XADD", "log", time_ms, if rng.u8(..9) == 0 { "rare" } else { "usual" }, value]);
        let earlier = rng.i32(time_ms - 300..=time_ms).max(0);
        match rng.u8(..100) {
            0 => commands.push(args!["XTRIM", "log", "MAXLEN", "~", rng.i32(100..400)]),
            1 => commands.push(args!["XTRIM", "log", "MINID", "~", earlier, "LIMIT", rng.i32(0..150)]),
            2..10 => commands.push(args!["XDEL", "log", earlier]),
            _ => {}
        }
    }
    compare(Backend::Redis, &commands);
}

/// Only on x86 does Redis itself compute in the format that the node always uses.
#[cfg(target_arch = "x86_64")]
#[test]
fn float_increments_have_the_same_digits() {
    let mut rng = Rng::with_seed(1);
    let increment = |step: usize| {
        let exponent = if step % 500 == 499 { rng.i32(-4960..4940) } else { rng.i32(-30..5) };
        args!["INCRBYFLOAT", step / 4, format!("{}.{}e{exponent}", rng.i32(..), rng.u32(..))]
    };
    compare(Backend::Redis, &Vec::from_iter((0..4000).map(increment)));
}

#[test]
fn bit_ranges_agree_across_word_boundaries() {
    let (mut rng, mut commands) = (Rng::with_seed(1), Vec::new());
    for _ in 0..100 {
        commands.push(args!["SET", "bits", vec![rng.choice([0, 255]).unwrap(); 50]]);
        commands.push(args![
            "BITFIELD",
            "bits",
            "INCRBY",
            format!("i{}", rng.u8(1..=64)),
            rng.u32(..400),
            rng.i8(..).to_string()
        ]);
        for _ in 0..10 {
            let range = args![rng.i32(-420..420), rng.i32(-420..420), "BIT"];
            commands.push([args!["BITCOUNT", "bits"], range.clone()].concat());
            commands.push([args!["BITPOS", "bits", rng.i32(0..2)], range].concat());
        }
    }
    compare(Backend::Redis, &commands);
}

#[test]
fn scans_and_samples_of_large_collections_are_complete_and_distinct() {
    const COUNT: usize = 2000;
    let node = Server::start(Backend::Node);
    let mut client = node.client();
    let fill =
        (0..COUNT).flat_map(|n| [args!["HSET", "h", n, n], args!["SADD", "s", n], args!["ZADD", "z", n, n]]);
    run_all(&mut client, &Vec::from_iter(fill));
    let distinct = |found: &[Value]| BTreeSet::from_iter(found).len();
    for (scan, sample, key) in
        [("HSCAN", "HRANDFIELD", "h"), ("SSCAN", "SRANDMEMBER", "s"), ("ZSCAN", "ZRANDMEMBER", "z")]
    {
        let (mut cursor, mut found, mut steps) = (b"0".to_vec(), Vec::new(), 0);
        while steps == 0 || cursor != b"0" {
            let page = client.call(args![scan, key, cursor, "COUNT", 50]);
            found.extend_from_slice(items(&items(&page)[1]));
            (cursor, steps) = (bytes(&items(&page)[0]).to_vec(), steps + 1);
        }
        assert_eq!((distinct(&found), (30..50).contains(&steps)), (COUNT, true), "{scan} in {steps} steps");
        for count in [300, 1500, 5000] {
            assert_eq!(distinct(items(&client.call(args![sample, key, count]))), count.min(COUNT));
        }
    }
    assert_eq!(distinct(items(&client.call("SPOP s 600"))), 600);
    client.expect("SCARD s", COUNT - 600);
}

#[test]
fn a_short_request_cannot_ask_for_a_reply_without_bound() {
    let node = Server::with_flags(Backend::Node, &["--proto-max-bulk-len", "1mb"]);
    let mut client = node.client();
    client.expect(args!["SADD", "set", "m".repeat(1000)], 1);
    for count in [-2000, -i64::MAX] {
        client.expect(args!["SRANDMEMBER", "set", count], Error("would exceed proto-max-bulk-len"));
    }
    assert_eq!(items(&client.call("SRANDMEMBER set -900")).len(), 900);
    client.ok(args!["SET", "text", "t".repeat(1000)]);
    client.expect("LCS text text", Error("exceeds proto-max-bulk-len"));
    client.expect("SETRANGE text 1048576 t", Error("exceeds maximum allowed size"));
    client.expect("SETBIT text 8388608 1", Error("out of range"));
}
