//! Named users: logging in, changes that reach every proxy, and what becomes of open connections.

use std::fs;

use slotway_harness::{
    Any, Backend, Client, Cluster, Contains, Error, Null, Proxy, SecretFile, Value, assert_reply, wait_until,
};

use crate::{strings, user, wait_for_blocked};

/// The SHA-256 of `secret`.
const HASH: &str = "2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b";

#[test]
fn a_user_reaches_every_proxy_and_outlives_them_and_the_dashboard() {
    let cluster = Cluster::builder(Backend::Redis).proxies(2).threads(2).start();
    let mut admin = cluster.client();
    admin.ok("ACL SETUSER app on >secret ~app:* +@string +acl|whoami +client|info");
    admin.expect("ACL SETUSER app hunter2", Error("modifier 'hunter2': Syntax error"));
    let check = |mut client: Client| {
        client.expect("AUTH app wrong", Error("WRONGPASS"));
        client.expect("HELLO 3 AUTH app secret", Any);
        client.expect("ACL WHOAMI", "app");
        client.expect("CLIENT INFO", Contains(" user=app "));
        client.ok("SET app:1 v");
        client.expect("MSET app:2 v other v", Error("NOPERM No permissions to access a key"));
        client.expect("DEL app:1", Error("NOPERM User app has no permissions to run the 'del' command"));
        client.expect("RESET", "RESET");
        client.expect("EXISTS app:2 other", 0);
    };
    (0..2).for_each(|_| check(cluster.proxies[1].client()));
    cluster.dashboard.restart();
    cluster.proxies[1].restart();
    cluster.dashboard.kill();
    check(cluster.proxies[1].client());
    admin.expect("ACL SETUSER app off", Error("this command needs the dashboard"));

    let stored = fs::read_dir(cluster.dashboard.folder().join("store")).unwrap();
    let stored: String = stored.filter_map(|file| fs::read_to_string(file.unwrap().path()).ok()).collect();
    assert!(stored.contains(HASH));
    for text in [stored, cluster.dashboard.log(), cluster.proxy().log()] {
        assert!(!text.contains(">secret") && !text.contains("hunter2"), "{text}");
    }
    cluster.dashboard.restart();
    for route in ["topology", "status", "events"] {
        assert!(!cluster.dashboard.get(&format!("/api/v1/{route}")).json().to_string().contains(HASH));
    }
}

#[test]
fn the_password_setting_is_one_more_password_of_the_default_user() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(1).start();
    let setting = SecretFile::new("local");
    let (mut admin, guarded) =
        (cluster.client(), cluster.add_proxy(&["--password-file", setting.path()]).address());
    let accepts = |address: &str, password: &str| {
        Client::connect(address).call(["AUTH", password]).as_error().is_none()
    };
    Client::connect(&guarded).expect("PING", Error("NOAUTH"));
    assert_eq!(["local", "secret"].map(|password| accepts(&guarded, password)), [true, false]);

    admin.ok("ACL SETUSER default >secret");
    let mut waiting = cluster.client();
    waiting.expect("GET k", Error("NOAUTH"));
    assert_eq!(["local", "secret"].map(|password| accepts(&guarded, password)), [true, true]);
    assert_eq!(
        ["local", "secret"].map(|password| accepts(&cluster.proxy().address(), password)),
        [false, true]
    );

    admin.ok("ACL SETUSER default off");
    assert_eq!(["local", "secret"].map(|password| accepts(&guarded, password)), [false, false]);
    admin.ok("ACL SETUSER default on nopass -set");
    waiting.expect("GET k", Null);
    admin.expect("SET k v", Error("NOPERM"));
    Client::connect(&guarded).expect("PING", Error("NOAUTH"));
    admin.expect("ACL DELUSER default", Error("ERR The 'default' user cannot be removed"));
}

#[test]
fn a_client_that_came_before_the_topology_is_not_left_logged_in() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).start();
    cluster.client().ok("ACL SETUSER default >secret");
    cluster.dashboard.kill();
    let proxy = Proxy::launch(&cluster.dashboard.url(), &[], |command| command);
    let mut early = proxy.client();
    for line in ["ACL SETUSER default nopass", "AUTH app secret"] {
        early.expect(line, Error("has not reached a dashboard yet"));
    }
    cluster.dashboard.restart();
    early.expect_closed();
    proxy.client().expect("GET k", Error("NOAUTH"));
}

#[test]
fn guessing_is_cut_short_but_an_outdated_password_is_not() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).threads(2).start();
    let mut logged_in = user(&cluster, "app", "+ping");
    let log_in =
        |password: &str, reply: &str| cluster.client().expect(["AUTH", "app", password], Error(reply));
    (0..30).for_each(|_| log_in("0", "invalid username-password pair"));
    cluster.client().ok("AUTH app secret");
    (1..10).for_each(|guess| log_in(&guess.to_string(), "invalid username-password pair"));
    log_in("secret", "too many wrong passwords from this address");
    logged_in.expect("PING", "PONG");
    user(&cluster, "other", "");
}

#[test]
fn open_connections_feel_a_change() {
    let cluster = Cluster::builder(Backend::Redis).proxies(2).start();
    let (mut admin, [first, second]) = (cluster.proxies[1].client(), cluster.split_keys());
    let [mut idle, mut queued, mut blocked, mut spread, mut kept, mut lost, mut pattern] =
        [(); 7].map(|()| user(&cluster, "app", "~* &news &sport &n* +@all"));
    queued.pipeline(["MULTI", "SET a 1", "INCR a", "GET a"]);
    blocked.send(["BLPOP", &first, "0"]);
    spread.send(["BLPOP", &first, &second, "0"]);
    kept.expect("SUBSCRIBE news", Any);
    lost.expect("SUBSCRIBE sport", Any);
    pattern.expect("PSUBSCRIBE n*", Any);
    idle.expect("PSUBSCRIBE ne*", Error("NOPERM No permissions to access a channel"));
    wait_for_blocked(&mut cluster.client(), 2);

    admin.ok("ACL SETUSER app off -incr -blpop resetchannels &news");
    idle.expect("INCR a", Error("NOPERM"));
    queued.expect("EXEC", ("OK", Error("NOPERM ACLs rules changed between"), "1"));
    blocked.expect_next(Error("NOPERM"));
    spread.expect_next(Error("NOPERM"));
    lost.expect_closed();
    pattern.expect_closed();
    admin.expect("PUBLISH news hello", Any);
    kept.expect_next(("message", "news", "hello"));

    blocked.send(["BRPOP", &first, "0"]);
    wait_for_blocked(&mut cluster.client(), 1);
    idle.send_all(["ACL DELUSER app nobody", "SET after 1"]);
    assert_eq!(idle.read_until_closed(), [Value::Integer(1)]);
    [queued, blocked, spread, kept].iter_mut().for_each(Client::expect_closed);
    admin.expect("EXISTS after", 0);

    let mut killed = user(&cluster, "app", "+ping");
    cluster.client().expect("CLIENT KILL USER app", 1);
    killed.expect_closed();
}

#[test]
fn a_modules_commands_follow_the_rules() {
    let cluster = Cluster::start(Backend::Redis8);
    let mut client = user(&cluster, "app", "~mine %R~shared +@all -@write +vadd -vdim");
    for _ in 0..2 {
        client.expect("VADD mine VALUES 2 1 0 east", Any);
        client.expect("VCARD shared", 0);
        client.expect("VADD shared VALUES 2 1 0 east", Error("NOPERM No permissions to access a key"));
        client.expect("VREM mine east", Error("no permissions to run the 'vrem' command"));
        client.expect("VDIM mine", Error("no permissions to run the 'vdim' command"));
    }
    assert_reply(&client.pipeline(["MULTI", "VCARD other", "EXEC"])[2], Error("EXECABORT"));
    client.expect("EVAL \"return redis.call('vcard', KEYS[1])\" 1 mine", 1);
    client.expect("EVAL \"return redis.call('vdim', KEYS[1])\" 1 mine", Error("no permissions"));
    client.expect("ACL DRYRUN app VCARD other", "User app has no permissions to access the 'other' key");
    client.expect("ACL SETUSER app +vnosuch", Error("Unknown command or category name"));
}

#[test]
fn the_log_has_the_proxys_refusals_and_the_servers() {
    let cluster = Cluster::start(Backend::Redis);
    let (mut admin, mut client) = (cluster.client(), user(&cluster, "app", "~k +eval +get +multi +exec"));
    client.pipeline(["AUTH app wrong", "GET x", "GET x", "MULTI", "SET k v", "EXEC"]);
    client.expect("EVAL \"return redis.call('get', 'y')\" 1 k", Error("access"));
    let mut entries = |count: &str| {
        let summary = |entry: &Value| {
            let words =
                ["username", "reason", "context", "object"].map(|name| entry.field(name).unwrap().clone());
            format!(
                "{} {:?}",
                strings(&Value::Array(words.into())).join(" "),
                entry.field("count").unwrap().as_integer()
            )
        };
        let mut entries =
            Vec::from_iter(admin.call(["ACL", "LOG", count]).as_array().unwrap().iter().map(summary));
        entries.sort();
        entries
    };
    let expected = [
        "app auth toplevel AUTH Some(1)",
        "app command multi set Some(1)",
        "app key lua y Some(1)",
        "app key toplevel x Some(2)",
    ];
    assert_eq!((entries("10"), entries("1").len()), (expected.map(String::from).into(), 1));
    // A server's entry is dated by its age, which is only as exact as the call is quick.
    wait_until("an empty log", || {
        cluster.client().ok("ACL LOG RESET");
        entries("10").is_empty()
    });
}
