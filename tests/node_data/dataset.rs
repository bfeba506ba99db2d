//! A dataset with every type in every encoding, and a way to read it back from any version of Redis.

use std::collections::BTreeMap;

use slotway_harness::{Any, Client, Value, args, assert_reply};

pub type Command = Vec<Vec<u8>>;

/// Sends `commands` and checks that none fails.
pub fn run_all(client: &mut Client, commands: &[Command]) {
    client.pipeline(commands).iter().for_each(|reply| assert_reply(reply, Any));
}

/// Integers at both ends of each width that Redis packs, and text around each of its length classes.
fn elements(longest_bytes: usize) -> Vec<Vec<u8>> {
    let edges = [4, 7, 12, 15, 23, 31, 63].into_iter().flat_map(|bits| [(1_i128 << bits) - 1, 1 << bits]);
    let integers =
        edges.flat_map(|edge| [edge, -edge - 1]).chain([0, 12, 13]).map(|number| number.to_string().into());
    let lengths = [0, 1, 20, 21, 63, 64, 253, 254, 4095, 4096, 16_383, 16_384, 70_000];
    let mut rng = fastrand::Rng::with_seed(1);
    let texts = lengths.into_iter().filter(|&length| length <= longest_bytes).flat_map(|length| {
        [vec![b'r'; length], (0..=length).map(|_| rng.u8(..)).take(longest_bytes).collect()]
    });
    texts.chain(integers).chain([b"007".to_vec(), b"-0".to_vec()]).collect()
}

fn collections(size: &str, elements: &[Vec<u8>]) -> Vec<Command> {
    let scores = ["0", "-1", "0.1", "inf", "-inf", "1e300", "-2.5e-10", "9007199254740993", "70000"];
    let each = elements.iter().zip(elements.iter().rev()).zip(scores.iter().cycle());
    let commands = each.flat_map(|((element, other), score)| {
        [
            args!["RPUSH", format!("list:{size}"), element],
            args!["SADD", format!("set:{size}"), element],
            args!["HSET", format!("hash:{size}"), element, other],
            args!["ZADD", format!("zset:{size}"), score, element],
        ]
    });
    commands.collect()
}

fn streams(elements: &[Vec<u8>]) -> Vec<Command> {
    let mut commands = Vec::new();
    for (index, element) in elements.iter().enumerate() {
        let name = if index % 7 == 0 { &element[..] } else { b"field" };
        commands.push(args!["XADD", "stream", format!("{}-{}", 1 + index / 2, index % 2 * 9), name, element]);
    }
    let lines = [
        "XADD stream 18446744073709551615-5 a 1 b 2",
        "XGROUP CREATE stream readers 0",
        "XGROUP CREATE stream idle $",
        "XGROUP CREATECONSUMER stream idle nobody",
        "XREADGROUP GROUP readers alice COUNT 9 STREAMS stream >",
        "XREADGROUP GROUP readers bob COUNT 3 STREAMS stream >",
        "XCLAIM stream readers bob 0 2-0 RETRYCOUNT 70000",
        "XACK stream readers 1-9",
        "XDEL stream 1-0 3-0 200-9",
        "XGROUP CREATE stream:empty readers $ MKSTREAM",
        "XADD stream:emptied MAXLEN 0 5-5 a 1",
    ];
    commands.extend(lines.map(|line| line.split(' ').map(Vec::from).collect()));
    commands
}

/// Fills the selected database, using only commands of Redis 6.2.
pub fn populate(client: &mut Client) {
    let (short, mut long) = (elements(64), elements(usize::MAX));
    let strings = long.iter().enumerate().map(|(index, text)| args!["SET", format!("string:{index}"), text]);
    let mut commands: Vec<_> = strings.collect();
    long.extend((0..1200).map(|number| format!("element:{number}").into_bytes()));
    commands.extend([collections("small", &short), collections("large", &long), streams(&long)].concat());
    for edge in [i16::MAX.into(), i32::MAX.into(), i64::MAX] {
        commands.push(args!["SADD", format!("integers:{edge}"), edge, -edge, 0]);
    }
    commands.extend([
        args!["PFADD", "sketch", "a", "b"],
        args!["SET", b"\xff\r\n\0", "v"],
        args!["SET", -7, "v"],
    ]);
    commands.push(args!["PEXPIRE", "hash:small", 3_600_000]);
    run_all(client, &commands);
}

pub fn items(reply: &Value) -> &[Value] {
    reply.as_array().unwrap_or_else(|| panic!("{reply:?} is no array"))
}

pub fn bytes(reply: &Value) -> &[u8] {
    reply.as_bytes().unwrap_or_else(|| panic!("{reply:?} is no string"))
}

/// A score's bits, since versions print the same score differently.
pub fn score_bits(score: &Value) -> Value {
    Value::Integer(String::from_utf8_lossy(bytes(score)).parse::<f64>().unwrap().to_bits() as i64)
}

/// Drops from a map what some versions lack, and the radix tree's shape.
fn only_fields(map: &Value, is_kept: &impl Fn(&[u8]) -> bool) -> Value {
    let kept = items(map).chunks(2).filter(|pair| is_kept(bytes(&pair[0])));
    let kept = kept.flat_map(|pair| match bytes(&pair[0]) {
        b"groups" | b"consumers" => [
            pair[0].clone(),
            Value::Array(items(&pair[1]).iter().map(|inner| only_fields(inner, is_kept)).collect()),
        ],
        _ => [pair[0].clone(), pair[1].clone()],
    });
    Value::Array(kept.collect())
}

/// The fields of XINFO STREAM FULL that Redis 6.2 does not have.
pub const COUNTER_FIELDS: &[&str] =
    &["max-deleted-entry-id", "entries-added", "recorded-first-entry-id", "entries-read", "lag"];

/// Each key's content and whether it expires. Of streams, the `ignored` fields are left out.
pub fn contents(client: &mut Client, ignored: &[&str]) -> BTreeMap<Value, (Value, bool)> {
    let is_kept = |name: &[u8]| {
        let never = ["radix-tree-keys", "radix-tree-nodes", "active-time"];
        !never
            .iter()
            .chain(&slotway_harness::LATER_STREAM_FIELDS)
            .chain(ignored)
            .any(|field| field.as_bytes() == name)
    };
    let sorted = |reply: Value, width: usize| {
        let mut groups: Vec<_> = items(&reply).chunks(width).collect();
        groups.sort();
        Value::Array(groups.concat())
    };
    let keys = client.call("KEYS *");
    let read = |name: &Value| {
        let key = bytes(name);
        let content = match &*client.text(args!["TYPE", key]) {
            "string" => client.call(args!["GET", key]),
            "list" => client.call(args!["LRANGE", key, 0, -1]),
            "set" => sorted(client.call(args!["SMEMBERS", key]), 1),
            "hash" => sorted(client.call(args!["HGETALL", key]), 2),
            "zset" => {
                let scored = client.call(args!["ZRANGE", key, 0, -1, "WITHSCORES"]);
                Value::Array(
                    items(&scored)
                        .chunks(2)
                        .flat_map(|pair| [pair[0].clone(), score_bits(&pair[1])])
                        .collect(),
                )
            }
            _ => only_fields(&client.call(args!["XINFO", "STREAM", key, "FULL", "COUNT", 0]), &is_kept),
        };
        (name.clone(), (content, client.integer(args!["TTL", key]) > 0))
    };
    items(&keys).iter().map(read).collect()
}

/// Asserts that two servers hold the same, and names the first key that differs.
#[track_caller]
pub fn assert_same(left: &mut Client, right: &mut Client, ignored: &[&str]) {
    let (left, right) = (contents(left, ignored), contents(right, ignored));
    assert!(!left.is_empty());
    assert_eq!(Vec::from_iter(left.keys()), Vec::from_iter(right.keys()));
    for (key, content) in &left {
        assert!(*content == right[key], "{key:?} differs:\n{content:?}\n{:?}", right[key]);
    }
}
