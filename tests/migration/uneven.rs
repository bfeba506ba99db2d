//! Keys whose first elements are small and whose others are huge, so that MEMORY USAGE takes them for small.

use slotway_harness::{Backend, Client, Server, args, on_backends};
use slotway_topology::api::BigKeys;
use slotway_workload::snapshot;

use crate::support::*;

const KINDS: [(&str, &str); 5] = [
    ("list", "'RPUSH', k, #"),
    ("hash", "'HSET', k, n .. ':%', #"),
    ("set", "'SADD', k, #"),
    ("zset", "'ZADD', k, n, #"),
    ("stream", "'XADD', k, n, 'f', #"),
];
/// Of a thousand elements, those from 901 to 920 take 128 kB each.
const ELEMENT: &str = "n .. ':%' .. string.rep('x', (n > 900 and n <= 920) and 2^17 or 80)";
const KEY_BYTES: u64 = 20 << 17;

/// Makes a key of each type, whose name `name` gives from the type's.
fn uneven_keys(client: &mut Client, name: impl Fn(&str) -> String) {
    for (kind, call) in KINDS {
        let (name, mut tries) = (name(kind), 0..50);
        // Which elements of a hash table come first is a matter of chance, so `%` makes their names differ with each try.
        let is_underestimated = tries.any(|salt| {
            client.call(["DEL", &name]);
            let call = call.replace('#', ELEMENT).replace('%', &salt.to_string());
            repeat(client, &name, 1000, &format!("redis.call({call})"));
            client.integer(["MEMORY", "USAGE", &name]) < 1 << 20
        });
        assert!(is_underestimated, "{name}");
    }
}

/// Runs `work` while the servers hang up on whoever asks for half of a key at once, and asserts that they dumped no key.
/// `probes` says how often each is sent DUMP for a key that does not exist, to see whether the command is allowed.
#[track_caller]
fn assert_read_in_pieces(servers: &[&Server], probes: &[u32], work: impl FnOnce()) {
    let limit = |bytes: u64| {
        let setting = args!["CONFIG", "SET", "client-output-buffer-limit", format!("normal {bytes} 0 0")];
        servers.iter().for_each(|server| server.client().ok(&setting));
    };
    limit(KEY_BYTES / 2);
    work();
    let dumps = servers.iter().map(|server| {
        let line = server.client().info("cmdstat_dump");
        line.map_or(0, |line| line.split(['=', ',']).nth(1).unwrap().parse::<u32>().unwrap())
    });
    assert_eq!(Vec::from_iter(dumps), probes);
    limit(0);
}

fn uneven_keys_are_planned_listed_and_moved_in_pieces(backend: Backend) {
    let cluster = pair(backend).start();
    uneven_keys(&mut cluster.client(), |kind| cluster.key_in(0, &format!("queue:{kind}")));
    let before = snapshot(&mut cluster.client());
    assert_read_in_pieces(&Vec::from_iter(&cluster.servers), &[0, 0], || {
        let plan: serde_json::Value =
            serde_json::from_str(&cluster.admin("move --slots 0-8191 --to g2 --dry-run --json").success())
                .unwrap();
        assert_eq!(cluster.servers[0].client().info("cmdstat_dump"), None);
        assert!(plan["plan"]["transfers"][0]["bytes"].as_u64() > Some(5 * KEY_BYTES), "{plan}");
        let scan: BigKeys = serde_json::from_str(&cluster.admin("bigkeys --json").success()).unwrap();
        assert_eq!(scan.keys.iter().filter(|key| key.bytes > KEY_BYTES).count(), KINDS.len(), "{scan:?}");
        cluster.admin(MOVE_ALL).success();
    });
    assert_holds(&cluster, &before);
    assert_tidy(&cluster);
}
on_backends!(uneven_keys_are_planned_listed_and_moved_in_pieces: redis = Redis7, node = Node);

#[test]
fn uneven_keys_are_imported_and_compared_in_pieces() {
    let (cluster, source) = (pair(Backend::Redis7).start(), Server::start(Backend::Redis7));
    uneven_keys(&mut source.client(), str::to_owned);
    assert_read_in_pieces(&[&source, &cluster.servers[0], &cluster.servers[1]], &[1, 0, 0], || {
        cluster.admin(format!("import redis://{} --once --yes", source.address())).success();
    });
    assert_eq!(latest_job(&cluster).note, None);
    assert_holds(&cluster, &snapshot(&mut source.client()));
}

#[test]
fn uneven_strays_go_home_and_under_a_rule_in_pieces() {
    let cluster = pair(Backend::Redis7).start();
    // Whichever group the rule chooses, some of the keys have to move again.
    let home = |kind: &str| usize::from(kind.len() == 4);
    let name = |kind: &str| cluster.key_in(home(kind), &format!("queue:{kind}"));
    uneven_keys(&mut cluster.servers[0].client(), name);
    let before = snapshot(&mut cluster.servers[0].client());
    assert_read_in_pieces(&Vec::from_iter(&cluster.servers), &[0, 0], || {
        cluster.admin("fix --yes").success();
        assert_eq!([0, 1].map(|group| key_count(&cluster.servers[group])), [2, 3]);
        cluster.admin("colocate add --prefix queue: --yes").success();
    });
    assert_holds(&cluster, &before);
    assert_tidy(&cluster);
}
