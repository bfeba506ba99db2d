//! A server that answers nonsense, to the proxy and to the dashboard alike.

use slotway_harness::{Backend, Cluster, Error, Value, wait_until};

const NOT_RESP: [&[u8]; 5] = [
    b"HTTP/1.1 400 Bad Request\r\n\r\n",
    b"\x15\x03\x03\x00\x02\x02\x28",
    b"$9223372036854775807\r\n",
    b"*9223372036854775807\r\n",
    b"$5\r\nlonger than that\r\n",
];
/// Sound replies, but not to what was asked.
const MISSHAPEN: [&[u8]; 7] = [
    b":-9223372036854775808\r\n",
    b"*0\r\n",
    b"*-1\r\n",
    b"$1\r\n\xff\r\n",
    b"*2\r\n:1\r\n*1\r\n*0\r\n",
    b"%1\r\n_\r\n_\r\n",
    b"-\r\n",
];

fn impatient() -> Cluster {
    let flags = ["--backend-timeout", "300ms", "--hold-timeout", "300ms", "--connect-timeout", "300ms"];
    Cluster::builder(Backend::Redis).groups(2).relayed().proxy_flags(&flags).start()
}

#[test]
fn what_is_not_resp_reaches_no_client_and_spares_other_groups() {
    let mut cluster = impatient();
    let ([bad, good], mut client) = (cluster.split_keys(), cluster.client());
    for garbage in NOT_RESP {
        client.eventually(["MSET", &bad, "bad", &good, "good"], "OK");
        cluster.relays[0].garble(garbage);
        client.send_all([["GET", &bad], ["INCR", &bad], ["ECHO", "between"]]);
        client.expect_next(Error("group g1"));
        client.expect_next(Error("group g1"));
        client.expect_next("between");
        client.eventually(["GET", &good], "good");
        cluster.relays[0].restore();
    }
    client.eventually(["MGET", &bad, &good], ("bad", "good"));
    wait_until("the cluster to be healthy", || cluster.admin("check").code == Some(0));
}

#[test]
fn replies_of_the_wrong_shape_crash_nothing() {
    let mut cluster = impatient();
    let [a, b] = cluster.split_keys();
    let commands = [
        format!("MGET {a} {b} {a}"),
        format!("DEL {a} {b}"),
        format!("SUNIONSTORE {b} {a} {b}"),
        format!("ZUNION 2 {a} {b} WITHSCORES"),
        format!("RENAME {a} {b}"),
        format!("LMOVE {a} {b} LEFT LEFT"),
        format!("BLPOP {a} {b} 0.01"),
        format!("XREAD STREAMS {a} {b} 0 0"),
        format!("PFCOUNT {a} {b}"),
        format!("MULTI|INCR {a}|INCR {b}|EXEC"),
        "SCAN 0|KEYS *|DBSIZE|RANDOMKEY|INFO|SLOWLOG GET|PUBSUB NUMSUB c|CONFIG GET hz|MEMORY STATS"
            .to_owned(),
    ];
    for garbage in MISSHAPEN {
        for line in &commands {
            let mut client = cluster.client();
            // A connection that is already logged in is the one that takes the reply for an answer.
            client.eventually(["SET", &a, "1"], "OK");
            cluster.relays[0].garble(garbage);
            println!("{line}, answered with {}", garbage.escape_ascii());
            let replies = client.pipeline(line.split('|').chain(["ECHO end"]));
            assert_eq!(replies.last(), Some(&Value::bulk("end")), "{line}: {replies:?}");
            cluster.relays[0].restore();
        }
    }
    cluster.client().eventually(["MSET", &a, "1", &b, "2"], "OK");
    wait_until("the cluster to be healthy", || cluster.admin("check").code == Some(0));
}
