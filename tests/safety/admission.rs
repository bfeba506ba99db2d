//! A server that could not do its job later is refused when it joins.

use slotway_harness::{Backend, Cluster, Dashboard, Server};

use crate::support::{await_health, slotway_users, stamp};

#[track_caller]
fn assert_unchanged(server: &Server) {
    let mut client = server.client();
    client.expect("DBSIZE", 0);
    assert_eq!((client.info("role").as_deref(), stamp(server)), (Some("master"), None));
}

#[test]
fn a_renamed_command_is_refused_by_name_however_the_server_would_join() {
    let (cluster, empty) = (Cluster::builder(Backend::Redis).groups(1).start(), Dashboard::start(&[]));
    for name in ["CONFIG", "REPLICAOF", "PSYNC", "RESTORE", "EVAL", "ACL", "CLIENT", "UNLINK"] {
        let server = Server::with_flags(Backend::Redis, &["--rename-command", name, ""]);
        let address = server.address();
        let outputs = [
            empty.admin(format!("create --yes {address}")),
            cluster.admin(format!("group add g2 {address}")),
            cluster.admin(format!("replica add g1 {address}")),
        ];
        for output in outputs {
            output.expect(1, name);
            output.expect(1, "rename-command");
        }
        assert_unchanged(&server);
    }
    assert_eq!(empty.status()["groups"].as_array().unwrap().len(), 0);
    await_health(&cluster);
}

#[test]
fn a_forbidden_command_is_refused_by_name() {
    let dashboard = Dashboard::start(&[]);
    for backend in [Backend::Redis7, Backend::Valkey, Backend::Node] {
        for (rule, name) in [
            ("-acl|setuser", "ACL SETUSER"),
            ("-config|set", "CONFIG SET"),
            ("-function|load", "FUNCTION LOAD"),
            ("-client|kill", "CLIENT KILL"),
            ("-psync", "PSYNC"),
        ] {
            let server = Server::start(backend);
            server.client().ok(["ACL", "SETUSER", "default", rule]);
            dashboard.admin(format!("create --yes {}", server.address())).expect(1, name);
            assert_unchanged(&server);
            assert_eq!(slotway_users(&server), [""; 0]);
        }
    }
}

#[test]
fn a_function_library_is_not_overwritten_by_joining() {
    let cluster = Cluster::builder(Backend::Redis7).groups(1).start();
    let server = Server::start(Backend::Redis7);
    let code = "#!lua name=own\nredis.register_function('own', function() return 7 end)";
    server.client().expect(["FUNCTION", "LOAD", code], "own");
    for line in ["group add g2", "replica add g1"] {
        cluster.admin(format!("{line} {}", server.address())).expect(1, r#"function library "own""#);
    }
    server.client().expect("FCALL own 0", 7);
}
