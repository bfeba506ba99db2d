//! A backup is of one moment, and is whole or plainly not.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use slotway_harness::{Backend, Cluster, Server, on_backends, on_both_backends, run, tools, wait_until};
use slotway_workload::{Generator, Options, snapshot};
use tempfile::TempDir;

use crate::support::*;

const LAST_BACKUP: &str = "slotway_last_backup_timestamp_seconds";

pub fn back_up(cluster: &Cluster) -> TempDir {
    let folder = TempDir::new().unwrap();
    cluster.admin(["backup", path(&folder)]).success();
    folder
}

pub fn path(folder: &TempDir) -> &str {
    folder.path().to_str().unwrap()
}

fn it_restores_into_another_shape(backend: Backend) {
    let cluster = Cluster::builder(backend).groups(3).replicas(1).start();
    let mut client = cluster.client();
    Generator::writes(9, Options { is_cluster: true, ..Options::default() }).play(&mut client, 600);
    fill(&mut client, 300);
    let (before, folder) = (snapshot(&mut cluster.client()), back_up(&cluster));
    let replica = cluster.replicas(1)[0];
    assert!(fs::read_to_string(folder.path().join("manifest.json")).unwrap().contains(&replica.address()));
    for file in fs::read_dir(folder.path()).unwrap() {
        assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    run(tools::slotway().args(["backup", "--verify", path(&folder)])).expect(0, "is whole");

    let other = Cluster::builder(Backend::Node).groups(2).start();
    other.admin(["restore", path(&folder), "--yes"]).success();
    assert_holds(&other, &before);
    assert_tidy(&other);

    let stock = Server::with_flags(Backend::Redis7, &["--dir", path(&folder), "--dbfilename", "g2.rdb"]);
    assert_eq!(key_count(&stock), key_count(cluster.primary(1)));
}
on_backends!(it_restores_into_another_shape: redis = Redis7, node = Node);

#[test]
fn a_server_keeps_its_delay_and_the_metric_outlasts_a_restart() {
    let flags = ["--repl-diskless-sync", "yes", "--repl-diskless-sync-delay", "900"];
    let cluster = pair(Backend::Redis).server_flags(&flags).start();
    assert_eq!(cluster.dashboard.get("/metrics").metric(LAST_BACKUP), 0.0);
    back_up(&cluster);
    let setting = "repl-diskless-sync-delay";
    cluster.primary(0).client().expect(["CONFIG", "GET", setting], [setting, "900"]);
    cluster.dashboard.restart();
    assert!(cluster.dashboard.get("/metrics").metric(LAST_BACKUP) > 1.7e9);
}

fn payments_add_up_amid_a_move_and_a_failover(backend: Backend) {
    const ACCOUNTS: usize = 40;
    let cluster = pair(backend).replicas(1).proxies(2).start();
    let accounts = Vec::from_iter((0..ACCOUNTS).map(|number| format!("account:{number}")));
    set_all(&mut cluster.client(), &accounts, "100");
    let mut clients = Vec::from_iter(cluster.proxies.iter().map(|proxy| proxy.client()));
    let pay = || {
        for client in &mut clients {
            let [from, to] = [(); 2].map(|()| &accounts[fastrand::usize(..ACCOUNTS)]);
            client.send_all(["MULTI", &format!("DECRBY {from} 7"), &format!("INCRBY {to} 7"), "EXEC"]);
        }
        clients.iter_mut().for_each(|client| (0..4).for_each(|_| assert_eq!(client.read().as_error(), None)));
    };
    let folders = while_repeating(pay, || {
        let mut folders = vec![back_up(&cluster)];
        let job = start_slowly(&cluster, "move --slots 0-6000 --to g2 --yes");
        folders.push(back_up(&cluster));
        cluster.admin(format!("jobs limit {job} --key-rate-limit 0")).success();
        folders.push(back_up(&cluster));
        std::thread::scope(|scope| {
            scope.spawn(|| cluster.admin("failover g2 --yes").success());
            folders.extend([back_up(&cluster), back_up(&cluster)]);
        });
        folders
    });
    let other = Cluster::builder(backend).groups(1).start();
    let mut client = other.client();
    for folder in folders {
        other.admin(["restore", path(&folder), "--yes"]).success();
        let balance = |account: &String| client.text(["GET", account]).parse::<i64>().unwrap();
        assert_eq!(accounts.iter().map(balance).sum::<i64>(), 100 * ACCOUNTS as i64);
        client.ok("FLUSHALL");
    }
}
on_both_backends!(payments_add_up_amid_a_move_and_a_failover);

#[test]
fn one_that_cannot_be_finished_leaves_nothing() {
    let (cluster, parent) = (pair(Backend::Redis).start(), TempDir::new().unwrap());
    let folder = parent.path().join("new");
    let arguments = ["backup", folder.to_str().unwrap(), "--retry-for", "0s"];
    fill(&mut cluster.client(), 2000);

    let mut direct = cluster.primary(1).client();
    direct.expect("HSET __slotway__:transactions half done", 1);
    cluster.admin(arguments).expect(1, "half done on g2");
    direct.call("DEL __slotway__:transactions");
    cluster.client().expect("STRLEN key:1", 100);

    // As on a full disk, a write fails.
    let mut limited = tools::on_path("sh");
    limited.args(["-c", "trap '' XFSZ; ulimit -f 2; exec \"$@\"", "sh"]).arg(tools::slotway().get_program());
    run(limited.args(arguments).args(["--dashboard", &cluster.dashboard.url()]))
        .expect(1, "rdb.partial: File too large");
    assert!(!folder.exists());
    assert_eq!(cluster.dashboard.get("/metrics").metric(LAST_BACKUP), 0.0);

    cluster.admin(&arguments[..2]).success();
    cluster.admin(arguments).expect(1, "is not empty");
}

#[test]
fn the_next_dashboard_lifts_its_freeze_even_a_released_one() {
    for is_released in [false, true] {
        let (cluster, folder) = (pair(Backend::Redis).proxies(2).start(), TempDir::new().unwrap());
        let is_frozen = || cluster.dashboard.get("/api/v1/topology").json()["holds"] != serde_json::json!([]);
        // The freeze waits a second for this proxy.
        cluster.proxies[1].freeze();
        std::thread::scope(|scope| {
            scope.spawn(|| cluster.admin(["backup", path(&folder), "--retry-for", "0s"]));
            wait_until("the freeze", is_frozen);
            cluster.dashboard.kill();
        });
        cluster.proxies[1].thaw();
        if is_released {
            cluster.dashboard.downgrade()
        } else {
            cluster.dashboard.restart()
        }
        wait_until("the freeze to be lifted", || !is_frozen());
        cluster.client().eventually("SET a 1", "OK");
    }
}

#[test]
fn damage_is_named_before_any_key_is_written() {
    let cluster = pair(Backend::Redis).start();
    fill(&mut cluster.client(), 500);
    let folder = back_up(&cluster);
    cluster.client().ok("FLUSHALL");
    let is_refused = |cause: &str| {
        run(tools::slotway().args(["backup", "--verify", path(&folder)])).expect(1, cause);
        cluster.admin(["restore", path(&folder), "--yes"]).expect(1, cause);
        cluster.client().expect("DBSIZE", 0);
    };
    let with_changed = |name: &str, change: &dyn Fn(&mut Vec<u8>), cause: &str| {
        let file = folder.path().join(name);
        let original = fs::read(&file).unwrap();
        let mut changed = original.clone();
        change(&mut changed);
        fs::write(&file, changed).unwrap();
        is_refused(cause);
        fs::write(&file, original).unwrap();
    };
    let replacing = |old: &'static str, new: &'static str| {
        move |bytes: &mut Vec<u8>| {
            let at = bytes.windows(old.len()).rposition(|it| it == old.as_bytes()).unwrap();
            bytes.splice(at..at + old.len(), new.bytes());
        }
    };
    with_changed("g2.rdb", &|bytes| bytes.truncate(900), "g2.rdb has 900 bytes");
    with_changed("g2.rdb", &replacing("key:", "kez:"), "g2.rdb: wrong checksum");
    with_changed(
        "g2.rdb",
        &|bytes| bytes.iter_mut().rev().take(8).for_each(|it| *it = 0),
        "g2.rdb has been altered",
    );
    with_changed("manifest.json", &replacing("8192", "8193"), "manifest.json: it has been altered");
    with_changed("manifest.json", &replacing("\"format\": 1", "\"format\": 2"), "it has format 2");
    with_changed("manifest.json", &|bytes| bytes.truncate(50), "manifest.json: it is damaged");
    with_changed("manifest.json", &|bytes| rename_first_file(bytes, "../g1.rdb"), "not in its folder");

    let outside = TempDir::new().unwrap();
    let (inside, outside) = (folder.path().join("g1.rdb"), outside.path().join("g1.rdb"));
    fs::rename(&inside, &outside).unwrap();
    is_refused("g1.rdb: No such file");
    std::os::unix::fs::symlink(&outside, &inside).unwrap();
    is_refused("g1.rdb is not an ordinary file");
    fs::remove_file(Path::new(path(&folder)).join("manifest.json")).unwrap();
    is_refused("is not a finished backup");
}

/// The manifest's checksum is made to fit.
fn rename_first_file(manifest: &mut Vec<u8>, name: &str) {
    use sha2::{Digest, Sha256};
    let mut outer: serde_json::Value = serde_json::from_slice(manifest).unwrap();
    outer["backup"]["files"][0]["name"] = name.into();
    outer.sort_all_objects();
    outer["sha256"] = format!("{:x}", Sha256::digest(outer["backup"].to_string())).into();
    *manifest = outer.to_string().into_bytes();
}
