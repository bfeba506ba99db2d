//! What earlier builds wrote to disk still opens whole. `scripts/save-fixtures` made each folder here.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use slotway_harness::{Any, Backend, Client, Cluster, Error, Port, Process, Server, Unordered, run, tools};

fn fixtures() -> Vec<PathBuf> {
    let entries =
        fs::read_dir(tools::root().join("tests/stored")).unwrap().map(|entry| entry.unwrap().path());
    let folders = Vec::from_iter(entries.filter(|path| path.is_dir()));
    assert!(!folders.is_empty());
    folders
}

fn copy(from: &Path, to: &Path) {
    run(tools::on_path("cp").arg("-rT").args([from, to])).success();
}

/// What `commands.txt` leaves.
fn assert_data(mut client: Client) {
    client.expect("DBSIZE", 11);
    client.expect("GET string", &b"a\x00\xff value"[..]);
    client.expect("GET number", "12346");
    client.expect("PEXPIRETIME expiring", 32_503_680_000_000_i64);
    client.expect("LRANGE queue:list 0 -1", ["a", "2", "c", "d"]);
    client.expect("HMGET hash field count", ["value", "8"]);
    client.expect("SMEMBERS set", Unordered(["1", "2", "3"]));
    client.expect("SMEMBERS words", Unordered(["one", "two"]));
    client.expect("ZRANGE zset 0 -1 WITHSCORES", ["b", "-inf", "a", "1.5"]);
    client.expect("XRANGE stream - +", [("1-1", ["field", "value"])]);
    client.expect("XPENDING stream readers", (1, "1-1", "1-1", [["alice", "1"]]));
    client.expect("PFCOUNT sketch", 3);
    client.expect("GET compressible", [&[0; 999][..], b"x"].concat());
    client.expect("FCALL answer 1 string", 42);
    client.ok("SELECT 9");
    client.expect("GET elsewhere", "v");
}

#[test]
fn a_nodes_snapshot_and_append_only_file_load() {
    for fixture in fixtures() {
        for append_only in ["no", "yes"] {
            let node = Server::unstarted(Backend::Node);
            copy(&fixture.join("node"), &node.folder());
            if append_only == "yes" {
                fs::remove_file(node.folder().join("dump.rdb")).unwrap();
            }
            node.restart_with(&["--appendonly", append_only]);
            assert_data(node.client());
        }
    }
}

#[test]
fn a_backup_restores() {
    let backups = Vec::from_iter(fixtures().iter().map(|it| it.join("backup")).filter(|it| it.exists()));
    assert!(!backups.is_empty());
    for backup in backups {
        let cluster = Cluster::start(Backend::Node);
        cluster.admin(["restore", backup.to_str().unwrap(), "--yes"]).success();
        assert_data(cluster.client());
        cluster.client().ok("AUTH reader secret");
    }
}

/// Its proxy is long gone, after the home group had committed `MSET a 1 b 2`.
#[test]
fn a_transaction_is_finished_from_its_records() {
    let folders = Vec::from_iter(fixtures().iter().map(|it| it.join("transaction")).filter(|it| it.exists()));
    assert!(!folders.is_empty());
    for folder in folders {
        let mut cluster = Cluster::builder(Backend::Node).groups(2).proxies(0).start();
        for group in 0..2 {
            let mut primary = cluster.primary(group).client();
            primary.send_raw(fs::read(folder.join(group.to_string())).unwrap());
            primary.expect_next(1);
        }
        let mut client = cluster.add_proxy(&[]).client();
        client.ok("SELECT 7");
        // The home group's own part is not in the records.
        client.eventually("EXISTS a b", 1);
        (0..2).for_each(|group| {
            cluster.primary(group).client().eventually("EXISTS __slotway__:transactions", 0)
        });
    }
}

#[test]
fn a_cluster_resumes_with_its_store() {
    for fixture in fixtures() {
        let (up, [port, http_port]) = (Process::unstarted("up"), [(); 2].map(|()| Port::reserve()));
        copy(&fixture.join("up"), &up.folder());
        let mut command = tools::slotway();
        command.args(["up", "--dir", ".", "--port", &port.number().to_string()]);
        command.args(["--http-port", &http_port.number().to_string()]);
        up.spawn(command);
        up.wait_for_log("Data and logs:");

        let admin = |line: &str| {
            run(tools::slotway().args(line.split(' ')).args(["--dashboard", &http_port.to_string()]))
                .success()
        };
        let status: Value = serde_json::from_str(&admin("status --json")).unwrap();
        let second = &status["groups"][1];
        assert_eq!(second["slots"], json!([[0, 99], [8192, 16383]]));
        assert_eq!((&second["weight"], &second["durability"]), (&json!(3.0), &json!("replicated")));
        for (line, kept) in [
            ("colocate list", "queue:"),
            ("jobs", "done"),
            ("events", "+switch-master"),
            ("token list", "watcher"),
        ] {
            assert!(admin(line).contains(kept), "{line} does not show {kept}");
        }
        if fixture.join("transaction").exists() {
            for (line, kept) in [("pin list", "7"), ("status", "east"), ("describe", "connections = 9")] {
                assert!(admin(line).contains(kept), "{line} does not show {kept}");
            }
        }
        admin("check");

        let mut client = Client::connect(&port.to_string());
        client.expect("CONFIG GET hz", ["hz", "25"]);
        client.expect("EVALSHA 831718c21eb8cace8e6f31e7782a9d8e38ed5600 1 string", "kept");
        client.ok("AUTH reader secret");
        client.expect("GET number", Error("NOPERM"));
        assert_data(Client::connect(&port.to_string()));

        // The data is stamped by now, whichever build wrote it, and keeps its stamps through a restart.
        for group in status["groups"].as_array().unwrap() {
            let mut primary = Client::connect(group["primary"].as_str().unwrap());
            primary.eventually("FUNCTION LIST LIBRARYNAME __slotway__", [Any]);
        }
        up.interrupt();
        up.respawn();
        up.wait_until("the second start", || up.log().matches("Data and logs:").count() == 2);
        admin("check");
        assert_data(Client::connect(&port.to_string()));
        up.interrupt();
    }
}
