//! No client sees or changes a group's stamp. One plain server of the same kind says what it should see.

use slotway_harness::{
    Any, Backend, Client, Cluster, Contains, Error, Null, Server, ToCommand, Value, args, assert_reply,
    on_backends, show_command,
};
use slotway_topology::stamp::{DATABASE, KEY, LIBRARY, LIBRARY_HEADER};

/// Two stamped groups whose dashboard is dead, so that it renews nothing.
struct Stamped {
    cluster: Cluster,
    oracle: Server,
    read: fn(&Server) -> Value,
    stamps: Vec<Value>,
}

impl Stamped {
    /// `write` stamps each primary that the dashboard has not.
    fn start(backend: Backend, read: fn(&Server) -> Value, write: fn(&Server)) -> Self {
        let cluster = Cluster::builder(backend).groups(2).start();
        cluster.client().expect("DBSIZE", 0);
        cluster.dashboard.kill();
        cluster.servers.iter().filter(|server| read(server).is_null()).for_each(write);
        let stamps: Vec<_> = cluster.servers.iter().map(read).collect();
        assert!(stamps[0] != stamps[1] && !stamps.iter().any(Value::is_null));
        Self { cluster, oracle: Server::start(backend), read, stamps }
    }

    fn clients(&self) -> [Client; 2] {
        [self.cluster.client(), self.oracle.client()]
    }

    #[track_caller]
    fn compare(&self, [client, oracle]: &mut [Client; 2], command: impl ToCommand) {
        let shown = show_command(&command.to_command());
        assert_eq!(client.call(&command), oracle.call(&command), "{shown}");
        self.assert_intact(&shown);
    }

    #[track_caller]
    fn assert_intact(&self, after: &str) {
        let stamps: Vec<_> = self.cluster.servers.iter().map(self.read).collect();
        assert!(stamps == self.stamps, "a stamp was changed by {after}");
    }

    fn fill(&self) {
        for server in self.cluster.servers.iter().chain([&self.oracle]) {
            server.client().ok("CONFIG SET maxmemory 1");
        }
    }
}

fn library(name: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{name}', function() return 1 end)")
}

fn read_library(server: &Server) -> Value {
    let listed = server.client().call(["FUNCTION", "LIST", "LIBRARYNAME", LIBRARY, "WITHCODE"]);
    listed
        .as_array()
        .unwrap()
        .first()
        .map_or(Value::Null, |found| found.field("library_code").unwrap().clone())
}

fn write_library(server: &Server) {
    let filler = format!("-- {}\n", server.address()).repeat(100);
    let code = format!("{LIBRARY_HEADER}{filler}redis.register_function('{LIBRARY}', function() end)");
    server.client().expect(["FUNCTION", "LOAD", &code], LIBRARY);
}

fn near_stamp(mut client: Client) -> Client {
    client.ok(format!("SELECT {DATABASE}"));
    client
}

fn read_key(server: &Server) -> Value {
    near_stamp(server.client()).call(args!["GET", KEY])
}

fn write_key(server: &Server) {
    near_stamp(server.client()).ok(args!["SET", KEY, server.address()]);
}

fn dump(mut client: Client) -> Vec<u8> {
    client.call("FUNCTION DUMP").as_bytes().unwrap().to_vec()
}

fn the_library_is_hidden_and_outlives_every_function_command(backend: Backend) {
    let stamped = Stamped::start(backend, read_library, write_library);
    let (mut clients, mut resp3) = (stamped.clients(), stamped.clients().map(Client::resp3));
    let mut compare_views = |clients: &mut [Client; 2]| {
        for view in ["LIST", "LIST WITHCODE", "LIST LIBRARYNAME __* WITHCODE", "LIST bad", "DUMP", "STATS"] {
            stamped.compare(clients, format!("FUNCTION {view}"));
            stamped.compare(&mut resp3, format!("FUNCTION {view}"));
        }
        for count in ["number_of_functions", "number_of_libraries"] {
            assert_eq!(clients[0].info(count), clients[1].info(count));
        }
    };
    compare_views(&mut clients);
    stamped.compare(&mut clients, ["FUNCTION", "LOAD", &library("kept")]);
    compare_views(&mut clients);

    // The proxy is given a server's own payload, with that server's stamp.
    let (with_stamp, plain) = (dump(stamped.cluster.servers[0].client()), dump(stamped.oracle.client()));
    for policy in [&[][..], &["APPEND"], &["REPLACE"], &["FLUSH"], &["bad"], &["FLUSH", "bad"]] {
        let restore = |payload: &[u8]| [args!["FUNCTION", "RESTORE", payload], policy.to_command()].concat();
        for _ in 0..2 {
            assert_eq!(clients[0].call(restore(&with_stamp)), clients[1].call(restore(&plain)), "{policy:?}");
            stamped.compare(&mut clients, restore(&plain[1..]));
            stamped.compare(&mut clients, "FUNCTION LIST");
            stamped.compare(&mut clients, "FUNCTION DELETE kept");
        }
        stamped.compare(&mut clients, ["FUNCTION", "LOAD", &library("kept")]);
    }
    stamped.compare(&mut clients, ["FUNCTION", "LOAD", &library("other")]);
    stamped.compare(&mut clients, args!["FUNCTION", "RESTORE", plain, "FLUSH"]);
    compare_views(&mut clients);

    for header in ["name=__slotway__", r#""NAME=__slot\x77ay__""#] {
        let code = format!("#!lua {header}\nredis.register_function('f', function() end)");
        clients[0].expect(["FUNCTION", "LOAD", "REPLACE", &code], Error("is Slotway's own"));
    }
    for command in
        ["FUNCTION DELETE __slotway__", "FUNCTION FLUSH bad", "FUNCTION FLUSH SYNC bad", "FUNCTION LIST"]
    {
        stamped.compare(&mut clients, command);
    }
    for command in
        ["MULTI", "FUNCTION DELETE __slotway__", "FUNCTION FLUSH", "FUNCTION LIST", "FUNCTION FLUSH", "EXEC"]
    {
        stamped.compare(&mut clients, command);
    }
    for name in ["one", "two"] {
        stamped.compare(&mut clients, ["FUNCTION", "LOAD", &library(name)]);
    }
    stamped.fill();
    stamped.compare(&mut clients, args!["FUNCTION", "RESTORE", plain, "FLUSH"]);
    stamped.compare(&mut clients, "FUNCTION FLUSH ASYNC");
    compare_views(&mut clients);
}
on_backends!(the_library_is_hidden_and_outlives_every_function_command: redis7 = Redis7, redis8 = Redis8, valkey = Valkey, node = Node);

fn the_key_is_hidden_and_outlives_flushes_and_swaps(backend: Backend) {
    let stamped = Stamped::start(backend, read_key, write_key);
    let mut clients = stamped.clients().map(near_stamp);
    let mut run = |commands: &[&str]| {
        for command in commands {
            stamped.compare(&mut clients, command);
            for view in ["DBSIZE", "RANDOMKEY", "KEYS *"] {
                stamped.compare(&mut clients, view);
            }
            for database in ["db0", "db15"] {
                assert_eq!(clients[0].info(database), clients[1].info(database), "after {command}");
            }
        }
    };
    run(&["PING", "SET k v", "SWAPDB 15 0", "SWAPDB 0 15", "SWAPDB 15 15", "SWAPDB 15 99", "SWAPDB 15 x"]);
    run(&[
        "FLUSHDB bad",
        "FLUSHALL bad",
        "FLUSHALL SYNC bad",
        "FLUSHDB",
        "SET k v",
        "FLUSHALL ASYNC",
        "SET k v",
    ]);
    run(&["SELECT 0", "FLUSHDB", "FLUSHALL", "SELECT 15", "SET k v"]);
    stamped.fill();
    run(&["SWAPDB 0 15", "SWAPDB 0 15", "FLUSHDB", "FLUSHALL"]);

    for server in stamped.cluster.servers.iter().chain([&stamped.oracle]) {
        server.client().ok("CONFIG SET min-replicas-to-write 1");
    }
    clients[0].expect("FLUSHALL", Error("NOREPLICAS"));
    stamped.assert_intact("a refused FLUSHALL");
}
on_backends!(the_key_is_hidden_and_outlives_flushes_and_swaps: redis6 = Redis6, redis7 = Redis7, redis8 = Redis8, valkey = Valkey, node = Node);

#[test]
fn commands_that_name_the_key_are_refused() {
    let stamped = Stamped::start(Backend::Redis6, read_key, write_key);
    let (mut near, mut far) = (near_stamp(stamped.cluster.client()), stamped.cluster.client());
    let (key, refusal) = (str::from_utf8(KEY).unwrap(), Error("is Slotway's own"));
    for command in ["GET *", "SET * v", "DEL k *", "RENAME k *", "WATCH *", "BLPOP * 0", "EVAL return 1 *"] {
        near.expect(command.replace('*', key), refusal);
    }
    near.ok(["SET", "k", key]);
    far.expect(format!("MOVE {key} 15"), refusal);
    far.expect(format!("COPY k {key} DB 15 REPLACE"), refusal);
    let replies = far.pipeline(["MULTI", "SELECT 15", &format!("DEL {key}"), "EXEC"]);
    assert_reply(&Value::Array(replies), ("OK", "QUEUED", refusal, Error("EXECABORT")));
    assert_reply(&far.pipeline(["SELECT 15", &format!("DEL {key}")])[1], refusal);
    assert_reply(&far.pipeline(["MULTI", "FLUSHDB", "SWAPDB 0 15", "DBSIZE", "EXEC"])[4], ("OK", "OK", 0));
    stamped.assert_intact("a command that names it");
}

#[test]
fn a_random_key_is_found_among_many_that_are_not_shown() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let hidden = (0..3000).map(|number| format!("SET __slotway__:{number} v"));
    cluster.primary(0).client().pipeline(hidden.collect::<Vec<_>>());
    let mut client = cluster.client();
    client.expect("RANDOMKEY", Null);
    client.ok("SET k v");
    client.expect("RANDOMKEY", "k");
}

fn listeners_hear_nothing_of_the_stamp(backend: Backend) {
    let flags = ["--notify-keyspace-events", "KEA", "--slowlog-log-slower-than", "0"];
    let cluster = Cluster::builder(backend).groups(1).server_flags(&flags).start();
    let server = cluster.primary(0);
    let (mut monitor, mut subscriber, mut tracker) =
        (cluster.client(), cluster.client(), cluster.client().resp3());
    subscriber.expect("PSUBSCRIBE __key*", Any);
    tracker.ok("CLIENT TRACKING ON BCAST");
    cluster.dashboard.kill();
    monitor.ok("MONITOR");

    write_key(server);
    read_key(server);
    if backend != Backend::Redis6 && read_library(server).is_null() {
        write_library(server);
    }
    let mut client = cluster.client();
    client.ok("SET k v");
    monitor.expect_next(Contains(r#""SET" "k" "v""#));
    subscriber.expect_next(("pmessage", Any, "__keyspace@0__:k", "set"));
    assert_reply(&tracker.push(), ("invalidate", ["k"]));
    client.ok("FLUSHALL");
    client.ok("SET k w");
    monitor.expect_next(Contains(r#""FLUSHALL""#));
    monitor.expect_next(Contains(r#""SET" "k" "w""#));
    let slow_log = format!("{:?}", client.call("SLOWLOG GET 128"));
    assert!(slow_log.contains("SET"), "{slow_log}");
    assert!(!slow_log.contains("__slotway__:stamp") && !slow_log.contains("name=__slotway__"), "{slow_log}");
}
on_backends!(listeners_hear_nothing_of_the_stamp: redis6 = Redis6, redis8 = Redis8, node = Node);
