//! What clients and tools send on connecting. Each of these has broken some other proxy.

use std::collections::BTreeSet;

use slotway_harness::{
    Any, Backend, Client, Cluster, Contains, Error, Null, Protocol, SecretFile, Server, Value, args,
    assert_reply, on_both_backends,
};

on_both_backends!(
    hello_and_an_unknown_command_leave_the_connection_open,
    hello_logs_in_as_on_redis,
    a_name_and_library_belong_to_one_client,
    info_has_the_fields_that_libraries_parse,
    command_answers_in_both_protocols,
    a_browser_sees_every_group,
    a_cached_key_is_invalidated,
);

/// go-redis opens with HELLO and commands that the server may not know.
fn hello_and_an_unknown_command_leave_the_connection_open(backend: Backend) {
    let cluster = Cluster::start(backend);
    let mut client = cluster.client();
    let replies = client.pipeline(["HELLO 3", "INVENTED a", "CLIENT MAINT_NOTIFICATIONS ON", "PING"]);
    assert_eq!(replies[0].field("proto"), Some(&Value::Integer(3)));
    assert_reply(&replies[1], Error("ERR unknown command 'INVENTED'"));
    assert_reply(&replies[2], Error("ERR unknown subcommand"));
    assert_reply(&replies[3], "PONG");
    client.expect("GET missing", Null);
}

/// Lettuce decides from the exact errors whether to fall back to RESP2.
fn hello_logs_in_as_on_redis(backend: Backend) {
    let secret = SecretFile::new("secret");
    let cluster = Cluster::builder(backend).proxy_flags(&["--password-file", secret.path()]).start();
    let redis = Server::with_flags(Backend::Redis7, &["--requirepass", "secret"]);
    let session = |mut client: Client, hello: &str| {
        let greeting = client.call(hello);
        let fields = ["server", "proto", "mode", "role"].map(|name| greeting.field(name).cloned());
        let error = greeting.as_error().map(|error| error.escape_ascii().to_string());
        (fields, error, client.pipeline(["CLIENT GETNAME", "GET missing"]))
    };
    for protocol in [2, 3, 4] {
        for login in ["AUTH default secret SETNAME x", "AUTH default wrong", "AUTH nobody secret", ""] {
            let hello = format!("HELLO {protocol} {login}");
            assert_eq!(session(cluster.client(), &hello), session(redis.client(), &hello), "{hello}");
        }
    }
}

/// node-redis, redis-py and Jedis announce themselves before anything else.
fn a_name_and_library_belong_to_one_client(backend: Backend) {
    let cluster = Cluster::start(backend);
    let (mut client, mut other) = (cluster.client(), cluster.client());
    let opening = [
        "CLIENT SETINFO LIB-NAME node-redis",
        "CLIENT SETINFO LIB-VER 6.4.0",
        "CLIENT SETNAME web",
        "CLIENT GETNAME",
    ];
    assert_reply(&Value::Array(client.pipeline(opening)), ["OK", "OK", "OK", "web"]);
    client.expect("CLIENT INFO", Contains("lib-name=node-redis lib-ver=6.4.0"));
    other.expect("CLIENT GETNAME", Null);
    assert!(!other.text("CLIENT INFO").contains("node-redis"));
}

/// BullMQ, ioredis and Sidekiq read INFO before they start.
fn info_has_the_fields_that_libraries_parse(backend: Backend) {
    let cluster = Cluster::start(backend);
    let info = cluster.client().text("INFO");
    assert!(info.ends_with("\r\n") && !info.replace("\r\n", "").contains(['\r', '\n']), "{info:?}");
    let version = cluster.primary(0).client().info("redis_version").unwrap();
    assert_eq!(version.split('.').map(|part| part.parse::<u32>().is_ok()).collect::<Vec<_>>(), [true; 3]);
    let version = format!("redis_version:{version}");
    for line in [&version, "redis_mode:standalone", "loading:0", "role:master", "maxmemory_policy:noeviction"]
    {
        assert!(info.lines().any(|other| other == line), "no {line} in {info}");
    }
}

/// redis-cli asks for these at its prompt, and their replies nest deeply.
fn command_answers_in_both_protocols(backend: Backend) {
    let cluster = Cluster::start(backend.at_least_7());
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let mut client = cluster.client().speaking(protocol);
        let replies =
            client.pipeline(["COMMAND", "PING", "COMMAND DOCS", "PING", "COMMAND INFO get", "PING"]);
        let [all, _, docs, _, get, _] = &replies[..] else { unreachable!() };
        let names =
            all.as_array().unwrap().iter().map(|entry| entry.as_array().unwrap()[0].as_str().unwrap());
        let names: BTreeSet<_> = names.collect();
        assert!(names.len() > 200 && names.contains("xreadgroup"), "{names:?}");
        assert_reply(docs.field("get").unwrap().field("group").unwrap(), "string");
        assert_reply(get, [("get", 2, ["readonly", "fast"], 1, 1, 1, Any, Any, Any, Any)]);
        replies.iter().skip(1).step_by(2).for_each(|reply| assert_reply(reply, "PONG"));
    }
}

/// What RedisInsight needs in order to list keys.
fn a_browser_sees_every_group(backend: Backend) {
    let cluster = Cluster::start(backend);
    let (mut client, mut other) = (cluster.client(), cluster.client());
    let keys: [_; 6] = cluster.split_keys();
    keys.iter().for_each(|key| client.ok(["SET", key, "value"]));
    other.ok("CLIENT SETNAME other");

    let clients = client.text("CLIENT LIST");
    assert!(clients.lines().count() == 2 && clients.contains(" name=other "), "{clients}");
    client.expect("MODULE LIST", cluster.primary(0).client().call("MODULE LIST"));
    client.expect("DBSIZE", keys.len());
    assert!(client.info("db0").unwrap().starts_with("keys=6,"));
    assert!(keys.iter().all(|key| client.integer(["MEMORY", "USAGE", key]) > 0));
    let (mut cursor, mut found) = ("0".to_owned(), BTreeSet::new());
    loop {
        let page = client.call(args!["SCAN", cursor, "MATCH", "*", "COUNT", 500, "TYPE", "string"]);
        let [next, page] = page.as_array().unwrap() else { panic!("{page:?}") };
        found.extend(page.as_array().unwrap().iter().map(|key| key.as_str().unwrap().to_owned()));
        cursor = next.as_str().unwrap().to_owned();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(found, BTreeSet::from(keys));
}

/// rueidis turns tracking on at once, and wraps each cached read in a transaction.
fn a_cached_key_is_invalidated(backend: Backend) {
    let cluster = Cluster::builder(backend).proxies(2).start();
    let (mut reader, mut writer) = (cluster.client().resp3(), cluster.proxies[1].client());
    reader.ok("CLIENT TRACKING ON OPTIN");
    for key in cluster.split_keys::<3>() {
        writer.ok(["SET", &key, "old"]);
        let (deadline, value) = (format!("PTTL {key}"), format!("GET {key}"));
        let replies = reader.pipeline(["CLIENT CACHING YES", "MULTI", &deadline, &value, "EXEC"]);
        assert_reply(&replies[4], (-1, "old"));
        writer.ok(["SET", &key, "new"]);
        reader.expect_next(("invalidate", [&key]));
    }
}
