//! Reads across groups write nothing.

use slotway_harness::{Backend, Cluster, Server, Value, on_both_backends};

on_both_backends!(they_match_one_server_and_change_nothing_on_full_ones);

fn sorted(mut reply: Value) -> Value {
    if let Value::Array(items) | Value::Set(items) = &mut reply {
        items.sort_by_key(|item| format!("{item:?}"));
    }
    reply
}

fn they_match_one_server_and_change_nothing_on_full_ones(backend: Backend) {
    let backend = backend.at_least_7();
    let (cluster, alone) = (Cluster::start(backend), Server::start(backend));
    let [s, t, z, y, h, i, a, b] = cluster.split_keys();
    let many = |step: usize| String::from_iter((0..10_000).step_by(step).map(|number| format!(" m{number}")));
    let setup = [
        format!("SADD {s} x y{}", many(1)),
        format!("SADD {t} y w{}", many(2)),
        format!("ZADD {z} 0.1 x inf y -0 w 1e21 m4"),
        format!("ZADD {y} 0.2 x -inf y 3 q"),
        format!("PFADD {h}{}", many(1)),
        format!("PFADD {i} other"),
        format!("MSET {a} ohmytext {b} mynewtext"),
    ];
    cluster.client().pipeline(&setup);
    alone.client().pipeline(&setup);
    let changes =
        || Vec::from_iter(cluster.servers.iter().map(|it| it.client().info("rdb_changes_since_last_save")));
    let reads = [
        format!("SINTER {s} {t}"),
        format!("SUNION {s} {t} none"),
        format!("SDIFF {s} {t} none"),
        format!("SINTER {s} {t} none"),
        format!("SINTER {s} {z}"),
        format!("SINTERCARD 2 {s} {t} LIMIT 7"),
        format!("SINTERCARD 2 {s} {a} LIMIT -1"),
        format!("ZUNION 2 {z} {y} WITHSCORES"),
        format!("ZUNION 3 {z} {y} {z} WEIGHTS 0 1e-7 3 AGGREGATE MAX WITHSCORES"),
        format!("ZINTER 3 {s} {y} {z} WEIGHTS 2 0 0.3 WITHSCORES"),
        format!("ZINTER 2 {z} {y} AGGREGATE middle"),
        format!("ZDIFF 3 {z} {y} {t} WITHSCORES"),
        format!("ZINTERCARD 2 {z} {t}"),
        format!("ZUNION 2 {z} {b} WEIGHTS"),
        format!("PFCOUNT {h} {i} none"),
        format!("PFCOUNT {h} {b}"),
        format!("LCS {a} {b} IDX WITHMATCHLEN"),
        format!("LCS {a} {z}"),
    ];
    cluster.servers.iter().for_each(|server| server.client().ok("CONFIG SET maxmemory 1"));
    let before = changes();
    for (mut ours, mut theirs) in
        [(cluster.client(), alone.client()), (cluster.client().resp3(), alone.client().resp3())]
    {
        for line in &reads {
            let [ours, theirs] = [&mut ours, &mut theirs].map(|it| it.call(line));
            let is_same = if line.starts_with('S') {
                sorted(ours.clone()) == sorted(theirs.clone())
            } else {
                ours == theirs
            };
            assert!(is_same, "{line}: {ours:?} is not {theirs:?}");
        }
    }
    assert_eq!(changes(), before);
}

#[test]
fn sort_takes_patterns_that_name_any_key() {
    let (cluster, alone) =
        (Cluster::start(Backend::Redis.at_least_7()), Server::start(Backend::Redis.at_least_7()));
    let (mut ours, mut theirs) = (cluster.client(), alone.client());
    let mut lines =
        vec!["RPUSH list 3 1 2 10 7".to_owned(), "SADD set 7 3 10".into(), "ZADD zset 2 1 1 7".into()];
    for number in [1, 2, 3, 10] {
        lines.extend([
            format!("SET w_{number} {}", number % 3),
            format!("HSET h_{number} name n{}", 20 - number),
        ]);
    }
    for key in ["list", "set", "zset", "none", "w_1"] {
        for options in [
            "BY w_*",
            "BY w_* DESC LIMIT 1 2 GET # GET h_*->name",
            "BY h_*->name",
            "BY h_*->name ALPHA GET w_*",
            "GET w_* LIMIT 1",
            "GET h_* GET w_* DESC",
        ] {
            lines.extend([
                format!("SORT {key} {options}"),
                format!("SORT {key} {options} STORE out"),
                "LRANGE out 0 -1".into(),
            ]);
        }
        lines.extend([format!("SORT {key} BY nosort DESC GET w_* STORE out"), "LRANGE out 0 -1".into()]);
    }
    lines.extend(
        ["MULTI", "SET w_7 -1", "SORT_RO list BY w_*", "SORT list BY w_* STORE list", "LPOP list", "EXEC"]
            .map(String::from),
    );
    for line in lines {
        assert_eq!(ours.call(&line), theirs.call(&line), "{line}");
    }
}
