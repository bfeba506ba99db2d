//! A script that is interrupted after its first write is finished, with the replies and random numbers that it had.

use slotway_harness::{Backend, Null, Value, on_both_backends, wait_until};

use crate::support::*;

on_both_backends!(it_is_whole_or_absent_wherever_its_proxy_dies);

/// Each write depends on what only the first run can know, and ends up in two places that must agree.
const SCRIPT: &str = "
local home, other = ARGV[1], ARGV[2]
local seen = redis.call('SRANDMEMBER', home .. 'pool') .. ':' .. math.random(1000000) .. ':' .. redis.call('TIME')[2]
redis.call('RPUSH', home .. 'log', seen)
local popped = redis.call('SPOP', other .. 'pool')
redis.call('RPUSH', other .. 'log', seen, popped)
redis.call('RPUSH', home .. 'log', popped)
redis.call('RPOPLPUSH', other .. 'queue', home .. 'queue')
return redis.call('DEL', home .. 'gone', other .. 'gone')";

fn it_is_whole_or_absent_wherever_its_proxy_dies(backend: Backend) {
    // Redis 6.2 does not drop the request of a paused client that has gone.
    let cluster = five_groups(backend.at_least_7()).start();
    let (victim, servers, mut reader) =
        (&cluster.proxies[1], [HOME, OTHER].map(|it| cluster.primary(it)), cluster.client());
    let is_held = |turn: usize| servers[turn % 2].client().info("blocked_clients").as_deref() == Some("1");
    let mut outcomes = Vec::new();
    // The servers take turns at being paused, so each turn lets the script go on until it next needs the other.
    for turns in 0.. {
        let Pair { home, other } = Pair::new(&cluster, &format!("run{turns}"));
        // A key of its own for each name would be on any group.
        let [home, other] = [home, other].map(|name| format!("{{{name}}}"));
        for place in [&home, &other] {
            reader.expect(format!("SADD {place}pool a b c d e f g h"), 8);
            reader.ok(format!("SET {place}gone 1"));
        }
        reader.expect(format!("RPUSH {other}queue 1 2"), 2);
        let mut writer = victim.client();
        pause(servers[0]);
        writer.send(["EVAL", SCRIPT, "0", &home, &other]);
        let has_ended = || {
            servers.iter().all(|it| records(it) == 0)
                && servers[1].client().integer(format!("EXISTS {other}gone")) == 0
        };
        wait_until("the first write", || is_held(0));
        for turn in 1..=turns {
            pause(servers[turn % 2]);
            unpause(servers[(turn + 1) % 2]);
            wait_until("the next write", || is_held(turn) || has_ended());
        }
        let is_last = has_ended();
        victim.kill();
        unpause_after_loss(&cluster);

        let looks = [
            format!("LRANGE {home}log 0 -1"),
            format!("LRANGE {other}log 0 -1"),
            format!("SCARD {other}pool"),
        ];
        let more = [
            format!("LRANGE {home}queue 0 -1"),
            format!("LLEN {other}queue"),
            format!("MGET {home}gone {other}gone"),
        ];
        let seen = transact(&mut reader, &[looks, more].concat());
        let (log, nothing) = (seen.as_array().unwrap()[0].clone(), Value::Array(Vec::new()));
        println!("after {turns} turns");
        if log == nothing {
            slotway_harness::assert_reply(&seen, (&nothing, &nothing, 8, &nothing, 2, ["1", "1"]));
        } else {
            assert_eq!(log.as_array().unwrap().len(), 2);
            slotway_harness::assert_reply(&seen, (&log, &log, 7, ["2"], 1, [Null, Null]));
        }
        outcomes.push(log != nothing);
        wait_until("journals to go", || {
            servers.iter().all(|it| it.client().call("KEYS __slotway__:t*") == nothing)
        });
        if is_last {
            break;
        }
        victim.restart();
    }
    assert!(
        outcomes.is_sorted() && !outcomes[0] && outcomes.iter().filter(|&&it| it).count() >= 6,
        "{outcomes:?}"
    );
}
