//! Bytes in, bytes out: odd and broken input gets exactly what Redis gives it.

use std::net::Shutdown;

use slotway_harness::{
    Backend, Client, Cluster, Error, Null, Server, Value, args, assert_reply, on_both_backends,
};

/// Everything that a server answers to `input` followed by QUIT.
fn transcript(mut client: Client, input: &[u8]) -> Vec<Value> {
    client.send_raw(input);
    // A server that has already closed refuses this.
    let _ = std::io::Write::write_all(&mut client.stream(), b"QUIT\r\n");
    client.read_until_closed()
}

#[test]
fn unusual_input_is_answered_as_redis_answers_it() {
    let (cluster, oracle) = (Cluster::start(Backend::Redis), Server::start(Backend::Redis7));
    let inputs: &[&[u8]] = &[
        b"PING\r\nping hello\n\r\n\n  \r\nECHO \"a\\x00\\n\\\"b\"\r\necho 'it\\'s'\r\n",
        b"SET \"a key\" 'a value'\r\nGET \"a key\"\r\nMGET a \"a key\" b\r\n",
        b"*0\r\n*-1\r\n*1\r\n$4\r\nPING\r\n",
        b"*2\r\n$4\r\nECHO\r\n$2\r\nabXY*1\r\n$4\r\nPING\r\n",
        b"*3\r\n$3\r\nSET\r\n$1\r\nkXY$1\r\nvXYGET k\r\n",
        b"*1\r\n$0\r\n\r\nnosuch a b\r\nGET\r\nCLIENT nosuch\r\nOBJECT\r\n",
        b"*2\r\n$6\r\nno\r\nsu\r\n$3\r\na\0b\r\nPING\r\n",
        b"SET before 1\r\nGET \"open\r\nSET after 1\r\n",
        b"GET before\r\nGET after\r\nGET \"a\"b\r\n",
        b"*x\r\n",
        b"*01\r\n",
        b"*2147483648\r\n",
        b"*1\r\n+PING\r\n",
        b"*1\r\n$-1\r\n",
        b"*1\r\n$x\r\n",
        b"*1\r\n$536870913\r\n",
    ];
    for input in inputs {
        let expected = transcript(oracle.client(), input);
        assert!(!expected.is_empty());
        assert_eq!(transcript(cluster.client(), input), expected, "{}", input.escape_ascii());
    }
    // The server refuses this one, in the words of its own version.
    let uneven = b"MSET a 1 b\r\n";
    let expected = transcript(cluster.servers[0].client(), uneven);
    assert_reply(&expected[0], Error("wrong number of arguments"));
    assert_eq!(transcript(cluster.client(), uneven), expected);
    for (start, message) in
        [("", "too big inline request"), ("*", "too big mbulk count"), ("*1\r\n$", "too big bulk count")]
    {
        let mut client = cluster.client();
        client
            .send_raw([start.as_bytes(), &[b'1'; 65537][..65537 - usize::from(!start.is_empty())]].concat());
        client.expect_next(Error(message));
        client.expect_closed();
    }
}

fn binary_and_large_values_arrive_whole(backend: Backend) {
    let cluster = Cluster::start(backend);
    let mut client = cluster.client();
    let key: Vec<u8> = (0..=255).collect();
    let value: Vec<u8> = key.iter().copied().cycle().take(5_000_011).collect();
    client.ok(args!["SET", key, value]);
    client.expect(args!["MGET", "a", key, "b", key], (Null, &value, Null, &value));
    for byte in b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$12\r\nhello\r\nworld\r\n" {
        client.send_raw([*byte]);
    }
    client.expect_next("OK");
    client.expect("GET k", "hello\r\nworld");
}

fn a_client_that_half_closes_gets_its_replies(backend: Backend) {
    let cluster = Cluster::start(backend);
    let mut client = cluster.client();
    client.send_all((0..5000).map(|number| format!("INCRBY key:{number} {number}")));
    client.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read_until_closed(), (0..5000).map(Value::Integer).collect::<Vec<_>>());
}

fn many_clients_each_get_their_own_replies_in_order(backend: Backend) {
    let cluster = Cluster::builder(backend).threads(2).start();
    std::thread::scope(|scope| {
        for number in 0..8 {
            let mut client = cluster.client();
            scope.spawn(move || {
                for round in 0..20 {
                    let key = |index| format!("{number}:{round}:{index}");
                    let commands = (0..50).flat_map(|index| {
                        [
                            format!("SET {0} {0}", key(index)),
                            format!("ECHO {index}"),
                            format!("MGET {} {}", key(0), key(index)),
                        ]
                    });
                    let replies = Value::Array(client.pipeline(commands));
                    let expected = (0..50).flat_map(|index| {
                        let values = Value::Array(vec![Value::bulk(key(0)), Value::bulk(key(index))]);
                        [Value::Simple(b"OK".into()), Value::bulk(index.to_string()), values]
                    });
                    assert_eq!(replies, Value::Array(expected.collect()));
                }
            });
        }
    });
    assert!((0..3).all(|group| cluster.primary(group).client().integer("DBSIZE") > 2000));
}
on_both_backends!(
    binary_and_large_values_arrive_whole,
    a_client_that_half_closes_gets_its_replies,
    many_clients_each_get_their_own_replies_in_order
);
