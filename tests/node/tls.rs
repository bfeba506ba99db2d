//! `tls-port` and `tls-replication`, against OpenSSL in redis-server and redis-cli.

use std::fs;
use std::io::Write;
use std::net::TcpStream;

use slotway_harness::{
    Any, Authority, Backend, Client, Identity, Port, Server, Trust, Value, args, assert_reply, run, tools,
    wait_until,
};

use crate::support::{assert_same_data, catch_up, fill, node, number, refusal, wait_for_info};

struct Keys {
    authority: Authority,
    identity: Identity,
}

impl Keys {
    fn new() -> Self {
        let authority = Authority::generate();
        Self { identity: authority.issue("host", &["127.0.0.1"]), authority }
    }

    fn trust(&self) -> Trust {
        Trust::new(&self.authority, Some(&self.identity))
    }

    /// A server with a TLS port beside its plain one.
    fn server(&self, backend: Backend, more: &[&str]) -> (Server, Port) {
        let (port, ca) = (Port::reserve(), self.authority.ca_file());
        let flags = [
            ["--tls-port", &port.number().to_string()],
            ["--tls-cert-file", &self.identity.certificate],
            ["--tls-key-file", &self.identity.key],
            ["--tls-ca-cert-file", &ca],
        ];
        (Server::with_flags(backend, &[flags.as_flattened(), more].concat()), port)
    }
}

#[track_caller]
fn assert_refused(client: &mut Client, command: [&str; 4], cause: &str) {
    let reply = client.call(command);
    assert!(
        matches!(&reply, Value::Error(text) if String::from_utf8_lossy(text).contains(cause)),
        "{reply:?}"
    );
}

fn is_served(port: &Port, trust: &Trust) -> bool {
    Client::try_connect_tls(&port.to_string(), trust).and_then(|mut client| client.try_call("PING")).is_ok()
}

#[test]
fn clients_need_the_certificate_that_redis_would_ask_for() {
    let (keys, strangers) = (Keys::new(), Keys::new());
    let clients =
        [Some(&keys.identity), None, Some(&strangers.identity)].map(|it| Trust::new(&keys.authority, it));
    for backend in [Backend::Redis, Backend::Node] {
        let (server, port) = keys.server(backend, &[]);
        for (mode, served) in
            [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true, true, true])]
        {
            server.client().ok(["CONFIG", "SET", "tls-auth-clients", mode]);
            assert_eq!(clients.each_ref().map(|trust| is_served(&port, trust)), served, "{backend:?} {mode}");
        }
        assert!(
            Client::connect(&port.to_string()).try_call("PING").is_err(),
            "{backend:?} answers in the clear"
        );
        let mut cli = tools::on_path("redis-cli");
        cli.args(["--tls", "--cacert", &keys.authority.ca_file(), "-p", &port.number().to_string()]);
        assert_eq!(run(cli.args(["ECHO", "from OpenSSL"])).success(), "from OpenSSL\n");
    }
}

#[test]
fn large_and_late_output_arrives_whole() {
    let keys = Keys::new();
    let (server, port) = keys.server(Backend::Node, &[]);
    let connect = || Client::connect_tls(&port.to_string(), &keys.trust());
    let mut stalled = TcpStream::connect(port.to_string()).unwrap();
    stalled.write_all(b"\x16\x03\x01").unwrap();

    let value = Vec::from_iter((0..1_500_000_u32).map(|number| (number % 251) as u8));
    let mut client = connect();
    client.ok(args!["SET", "large", value]);
    // More than the sockets hold, and not read until the server has had to stop writing.
    client.send_raw("GET large\r\n".repeat(8) + "INCR done\r\nQUIT\r\n");
    server.client().eventually("GET done", "1");
    let replies = client.read_until_closed();
    assert_eq!(replies.len(), 10);
    assert!(replies[..8].iter().all(|reply| reply.as_bytes() == Some(&value[..])));

    let (mut subscriber, mut publisher) = (connect(), connect());
    subscriber.expect("SUBSCRIBE news", Any);
    publisher.expect(args!["PUBLISH", "news", value], 1);
    assert_eq!(subscriber.push().as_array().unwrap()[2].as_bytes(), Some(&value[..]));
    let counts = publisher.pipeline(vec!["INCR count"; 5000]);
    assert_reply(&counts[4999], 5000);

    publisher.send_raw("POST / HTTP/1.1\r\nHost: example\r\n\r\nSET k v\r\n");
    publisher.expect_closed();
    server.client().expect("EXISTS k", 0);
}

#[test]
fn replication_runs_over_tls_in_both_directions() {
    let keys = Keys::new();
    let [(first, first_port), (second, second_port), (third, third_port)] =
        [Backend::Redis, Backend::Node, Backend::Redis]
            .map(|backend| keys.server(backend, &["--tls-replication", "yes"]));
    let (fourth, _port) = keys.server(Backend::Node, &["--tls-replication", "yes"]);
    let mut writer = first.client();
    fill(&mut writer, 0..300, 10_000);
    let follow = |replica: &Server, primary: &Port| {
        replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", primary.number()));
        wait_for_info(replica, "master_link_status", "up");
    };
    follow(&second, &first_port);
    follow(&third, &second_port);
    second.client().ok("CONFIG SET repl-diskless-sync no");
    follow(&fourth, &second_port);
    assert!(second.client().info("slave0").unwrap().contains(&format!("port={},", third_port.number())));
    assert!(writer.info("slave0").unwrap().contains(&format!("port={},", second_port.number())));

    // What is written while the link is down arrives right behind the answer to PSYNC.
    writer.send_raw("MULTI\r\nCLIENT KILL TYPE replica\r\nSET missed 1\r\nEXEC\r\n");
    fourth.client().eventually("GET missed", "1");
    assert_eq!((number(&first, "sync_full"), number(&first, "sync_partial_ok")), (1, 1));
    fill(&mut first.client(), 300..600, 10_000);
    for replica in [&second, &third, &fourth] {
        catch_up(&first, replica);
        assert_same_data(&first, replica);
    }
}

#[test]
fn a_replica_does_not_follow_a_primary_that_it_cannot_verify() {
    let (ours, theirs) = (Keys::new(), Keys::new());
    let (_primary, port) = theirs.server(Backend::Node, &["--tls-auth-clients", "no"]);
    let (replica, _port) = ours.server(Backend::Node, &["--tls-replication", "yes"]);
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", port.number()));
    replica.wait_for_log("UnknownIssuer");
    replica.client().ok(["CONFIG", "SET", "tls-ca-cert-file", &theirs.authority.ca_file()]);
    wait_for_info(&replica, "master_link_status", "up");
}

#[test]
fn migrate_uses_tls_with_tls_cluster() {
    let keys = Keys::new();
    let [(source, _port), (target, port)] =
        [Backend::Node, Backend::Redis].map(|backend| keys.server(backend, &["--tls-cluster", "yes"]));
    fill(&mut source.client(), 0..1, 300_000);
    source.client().ok(format!("MIGRATE 127.0.0.1 {} key:0 0 60000", port.number()));
    target.client().expect("STRLEN key:0", 300_000);
}

#[test]
fn certificates_change_without_a_restart() {
    let (old, new) = (Keys::new(), Keys::new());
    let (server, port) = old.server(Backend::Node, &["--tls-auth-clients", "no"]);
    let (old_trust, new_trust) = (old.trust(), new.trust());
    let mut client = Client::connect_tls(&port.to_string(), &old_trust);
    let Identity { certificate, key } = &new.identity;
    assert_refused(
        &mut client,
        ["CONFIG", "SET", "tls-cert-file", certificate],
        "cannot be used with the certificate",
    );
    client.expect("CONFIG GET tls-cert-file", ("tls-cert-file", old.identity.certificate.as_str()));
    assert!(is_served(&port, &old_trust));

    client.ok(["CONFIG", "SET", "tls-cert-file", certificate, "tls-key-file", key]);
    assert!(is_served(&port, &new_trust) && !is_served(&port, &old_trust));

    fs::copy(&old.identity.certificate, certificate).unwrap();
    server.hang_up();
    server.wait_for_log("the old certificates stay in force");
    assert!(is_served(&port, &new_trust));
    fs::copy(&old.identity.key, key).unwrap();
    server.hang_up();
    wait_until("the certificate to change", || is_served(&port, &old_trust));
    client.expect("PING", "PONG");
}

#[test]
fn a_tls_port_opens_at_run_time_and_needs_its_files() {
    let (keys, port) = (Keys::new(), Port::reserve());
    let (server, number) = (node(&[]), port.number().to_string());
    let Identity { certificate, key } = &keys.identity;
    let mut client = server.client();
    assert_refused(&mut client, ["CONFIG", "SET", "tls-port", &number], "needs tls-cert-file");
    client.ok(["CONFIG", "SET", "tls-cert-file", certificate, "tls-key-file", key]);
    assert_refused(&mut client, ["CONFIG", "SET", "tls-port", &number], "needs tls-ca-cert-file");
    client.ok(["CONFIG", "SET", "tls-port", &number, "tls-auth-clients", "no", "port", "0"]);
    assert_eq!(Client::connect_tls(&port.to_string(), &keys.trust()).info("tcp_port"), Some(number.clone()));
    assert_refused(&mut client, ["CONFIG", "SET", "tls-protocols", "TLSv1.3"], "must allow both");
    let flags =
        ["--tls-port", &number, "--tls-cert-file", key, "--tls-key-file", key, "--tls-auth-clients", "no"];
    assert!(refusal(&server, &flags).contains("host.key: it holds no certificate"));
}

/// The address that is not loopback exists only in a network namespace of this test's own.
#[test]
fn protected_mode_turns_away_other_machines_on_both_ports() {
    const SCRIPT: &str = r#"
        ip link set lo up && ip address add 192.0.2.1/32 dev lo || exit
        "$0" node --bind 127.0.0.1 192.0.2.1 --save '' --tls-port 6380 --tls-auth-clients no \
            --tls-cert-file "$1" --tls-key-file "$2" >&2 &
        until redis-cli PING >/dev/null 2>&1; do sleep 0.05; done
        # These only listen: a request that the node left unread could reset the connection.
        cat </dev/tcp/192.0.2.1/6379
        openssl s_client -quiet -connect 192.0.2.1:6380 </dev/null
        redis-cli CONFIG SET protected-mode no
        redis-cli -h 192.0.2.1 PING
        redis-cli -h 192.0.2.1 -p 6380 --tls --cacert "$3" PING"#;
    let (keys, folder) = (Keys::new(), tempfile::TempDir::new().unwrap());
    let mut command = tools::on_path("unshare");
    command.current_dir(&folder).args(["--net", "--map-root-user", "bash", "-c", SCRIPT]);
    command.arg(tools::slotway().get_program());
    let output =
        run(command.args([&keys.identity.certificate, &keys.identity.key, &keys.authority.ca_file()]));
    let words = output.stdout.lines().filter_map(|line| line.split_whitespace().next());
    assert_eq!(Vec::from_iter(words), ["-DENIED", "-DENIED", "OK", "PONG", "PONG"], "{output:?}");
}
