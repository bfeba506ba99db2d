//! A server's whole data set, in a form that is equal on a primary and its replicas.

use std::collections::{BTreeMap, BTreeSet};

use slotway_harness::{Client, Value, args};

const DATABASES: usize = 16;

/// What does not survive replication or a restart. Groups' read counts are estimates that Redis 7.0 itself
/// does not replicate, and it loses consumers that have nothing pending.
const LOCAL_STREAM_FIELDS: [&str; 5] =
    ["radix-tree-keys", "radix-tree-nodes", "entries-read", "lag", "consumers"];

/// For each database and key, its type, deadline and content.
pub type Snapshot = BTreeMap<(usize, Vec<u8>), Vec<Value>>;

/// The commands that show all of a key whose TYPE is `kind`: its type, its deadline and its content.
pub fn inspection(key: &[u8], kind: &str) -> [Vec<Vec<u8>>; 3] {
    let content = match kind {
        "hash" => args!["HGETALL", key],
        "list" => args!["LRANGE", key, 0, -1],
        "set" => args!["SMEMBERS", key],
        "zset" => args!["ZRANGE", key, 0, -1, "WITHSCORES"],
        "stream" => args!["XINFO", "STREAM", key, "FULL", "COUNT", 0],
        _ => args!["GET", key],
    };
    [args!["TYPE", key], args!["PEXPIRETIME", key], content]
}

/// The family `unrepeatable` gives keys up to so long to live. Whether a snapshot still found one would be chance.
const MAX_BRIEF_TTL_MS: i64 = 30;

/// Reads every key through a RESP2 connection, and leaves it in database 0.
pub fn snapshot(client: &mut Client) -> Snapshot {
    let mut snapshot = Snapshot::new();
    for database in (0..DATABASES).rev() {
        client.ok(args!["SELECT", database]);
        for key in client.call("KEYS *").as_array().expect("a list of keys") {
            let key = key.as_bytes().expect("a key");
            let kind = client.text(args!["TYPE", key]);
            let mut replies = client.pipeline(inspection(key, &kind));
            // The key may have expired or changed since it was listed.
            if replies[0].as_str() == Some(&kind) && kind != "none" {
                let left_ms =
                    if replies[1] == Value::Integer(-1) { -1 } else { client.integer(args!["PTTL", key]) };
                if left_ms != -1 && left_ms <= MAX_BRIEF_TTL_MS {
                    continue;
                }
                // Redis 6.2 has no PEXPIRETIME.
                if replies[1].as_error().is_some() {
                    replies[1] = Value::Boolean(left_ms >= 0);
                }
                replies[2] = canonical(&kind, &replies[2]);
                snapshot.insert((database, key.to_vec()), replies);
            }
        }
    }
    snapshot
}

/// A line for each key on which two snapshots differ.
pub fn differences(left: &Snapshot, right: &Snapshot) -> Vec<String> {
    let places: BTreeSet<_> = left.keys().chain(right.keys()).collect();
    let describe = |place: &(usize, Vec<u8>)| {
        let (left, right) = (left.get(place), right.get(place));
        (left != right).then(|| format!("db {} {}: {left:?} != {right:?}", place.0, place.1.escape_ascii()))
    };
    places.into_iter().filter_map(describe).collect()
}

fn canonical(kind: &str, content: &Value) -> Value {
    let pairs = || content.pairs().map(|(left, right)| (left.clone(), right.clone()));
    match (kind, content) {
        ("hash", _) => Value::Map(pairs().collect::<BTreeSet<_>>().into_iter().collect()),
        ("set", Value::Array(members)) => Value::Set(Vec::from_iter(BTreeSet::from_iter(members.clone()))),
        ("zset", _) => Value::Map(pairs().map(|(member, score)| (member, shortest(&score))).collect()),
        ("stream", _) => stream_fields(content),
        // Bytes 8 to 15 of a HyperLogLog cache its count, and a read may fill them.
        (_, Value::Bulk(bytes)) if bytes.starts_with(b"HYLL") && bytes.len() >= 16 => {
            Value::Bulk([&bytes[..8], &bytes[16..]].concat())
        }
        _ => content.clone(),
    }
}

/// Versions of Redis print the same score with different digits, and do not all keep a zero's sign.
fn shortest(score: &Value) -> Value {
    let number: f64 = score.as_str().and_then(|text| text.parse().ok()).expect("a score");
    Value::bulk((number + 0.0).to_string())
}

/// The fields of a stream or of one of its groups.
fn stream_fields(fields: &Value) -> Value {
    let each = |list: &Value, convert: fn(&Value) -> Value| {
        Value::Array(list.as_array().unwrap_or_default().iter().map(convert).collect())
    };
    let convert = |(name, value): (&Value, &Value)| {
        let value = match name.as_str()? {
            name if LOCAL_STREAM_FIELDS.contains(&name) => return None,
            "groups" => each(value, stream_fields),
            // Only an entry's id and consumer: Redis does not replicate that it was delivered again.
            "pending" => each(value, |entry| Value::Array(entry.as_array().expect("an entry")[..2].into())),
            _ => value.clone(),
        };
        Some((name.clone(), value))
    };
    Value::Map(fields.pairs().filter_map(convert).collect())
}
