//! A file system that is really full. `tests/node/full_disk.rs` has the node's finer points.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::Command;

use slotway_harness::{Backend, Cluster, Error, Expected, Process, Server, args, http, tools, wait_until};

/// A small file system in a mount namespace of its own, which needs no privilege.
struct Disk {
    holder: Process,
}

impl Disk {
    fn new() -> Self {
        let mut command = tools::on_path("unshare");
        command.args(["--user", "--map-root-user", "--mount", "sh", "-c"]);
        command
            .arg("mkdir disk && mount -t tmpfs -o size=8m none disk && echo mounted && exec sleep infinity");
        let holder = Process::start("a small disk", command);
        holder.wait_for_log("mounted");
        Self { holder }
    }

    /// Where the programs that [`Self::wrap`] starts find it.
    fn inside(&self) -> PathBuf {
        self.holder.folder().join("disk")
    }

    fn wrap(&self, command: &Command) -> Command {
        let mut wrapped = tools::on_path("nsenter");
        wrapped.args([
            "--user",
            "--mount",
            "--preserve-credentials",
            "--target",
            &self.holder.pid().to_string(),
        ]);
        wrapped.arg(command.get_program()).args(command.get_args());
        wrapped
    }

    fn filler(&self) -> String {
        format!("/proc/{}/root{}/filler", self.holder.pid(), self.inside().display())
    }

    fn fill(&self) {
        let mut file = File::options().create(true).append(true).open(self.filler()).unwrap();
        let error = (0..10_000).find_map(|_| file.write_all(&[0; 4096]).err()).expect("the disk has no end");
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    fn make_room(&self) {
        fs::remove_file(self.filler()).unwrap();
    }
}

#[test]
fn under_the_store_changes_are_refused_and_a_failover_waits_for_room() {
    let (disk, mut cluster) = (Disk::new(), Cluster::builder(Backend::Redis).groups(2).replicas(1).start());
    let (store, address) = (disk.inside().join("store"), cluster.dashboard.address());
    cluster.dashboard.kill();
    let mut copy = tools::slotway();
    copy.args(["store", "copy"]).arg(cluster.dashboard.folder().join("store")).arg(&store);
    slotway_harness::run(&mut disk.wrap(&copy)).success();
    let mut command = tools::slotway();
    command.args(["dashboard", "--listen", &address, "--store"]).arg(&store);
    cluster.dashboard.spawn(disk.wrap(&command));
    cluster.dashboard.allow_error("No space left");
    wait_until("the dashboard", || {
        http::is_ok(&address, "/readyz") && cluster.admin("check").code == Some(0)
    });
    let ([a, b], mut client) = (cluster.split_keys(), cluster.client());
    client.ok(["MSET", &a, "1", &b, "2"]);
    client.expect("WAIT 1 0", 1);

    disk.fill();
    cluster.admin("group set g2 --weight 2").expect(1, "No space left");
    let dead = cluster.servers.remove(0);
    dead.kill();
    cluster.dashboard.wait_for_log("+sdown g1 primary");
    assert_eq!(cluster.status()["groups"][0]["primary"], dead.address());
    client.expect(["GET", &b], "2");

    disk.make_room();
    client.eventually(["GET", &a], "1");
    let promoted = cluster.primary(0).address();
    cluster.dashboard.restart();
    assert_eq!(cluster.primary(0).address(), promoted);
    assert_eq!(cluster.status()["groups"][1]["weight"], 1.0);
}

#[test]
fn under_a_node_writes_are_refused_and_none_that_was_acknowledged_is_lost() {
    let (disk, node) = (Disk::new(), Server::unstarted(Backend::Node));
    let mut command = Backend::Node.command();
    command.args(["--port", &node.port().to_string(), "--appendonly", "yes", "--appendfsync", "always"]);
    node.spawn(disk.wrap(command.args(["--save", "", "--dir"]).arg(disk.inside())));
    node.wait_until_ready();
    node.allow_error("No space left");
    let mut client = node.client();
    client.ok("SET first v");

    disk.fill();
    let mut push = || client.call(args!["RPUSH", "list", vec![b'x'; 10_000]]);
    let acknowledged = (0..10_000).take_while(|_| !Error("MISCONF").matches(&push())).count();
    client.expect("LLEN list", acknowledged);
    client.expect("SAVE", Error("ERR"));

    disk.make_room();
    client.eventually("SET last v", "OK");
    node.restart();
    node.client().expect("LLEN list", acknowledged);
    node.client().expect("MGET first last", ("v", "v"));
}
