//! `store copy`.

use std::fs;
use std::path::Path;

use slotway_harness::{Dashboard, Etcd, Output, run, tools};

use crate::support::*;

fn copy(from: &str, to: &str, flags: &[&str]) -> Output {
    run(tools::slotway().args(["store", "copy", from, to]).args(flags))
}

fn text(path: &Path) -> String {
    path.display().to_string()
}

fn records(folder: &str) -> Vec<(String, Vec<u8>)> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.ends_with(".record")).collect();
    names.sort();
    names.into_iter().map(|name| (name.clone(), fs::read(Path::new(folder).join(name)).unwrap())).collect()
}

#[test]
fn a_cluster_moves_from_a_folder_to_etcd_and_back() {
    let (etcd, cluster) = (Etcd::start(1), small().start());
    let (old, store) = (&cluster.dashboard, etcd.url());
    let [folder, back, backup] = ["store", "back", "backup"].map(|name| text(&old.folder().join(name)));
    // JSON makes each of these bytes six, which is more than etcd takes in one request.
    let script = format!("return 7 --{}", "\u{1}".repeat(300_000));
    let proxy = proxy_of(&[old]);
    let sha1 = proxy.client().text(["SCRIPT", "LOAD", &script]);
    old.wait_until("the script to be stored", || metric(old, "scripts") == 1.0);
    let (cluster_id, arrivals) = (old.status()["cluster_id"].take(), events(old, "+proxy"));

    copy(&folder, &store, &[]).expect(1, "a dashboard is using the source");
    assert!(old.terminate().success());
    copy(&folder, &store, &[]).expect(0, cluster_id.as_str().unwrap());
    copy(&folder, &store, &[]).expect(1, "never overwritten");
    copy(&store, &back, &[]).success();
    assert!(records(&back) == records(&folder));

    let new = Dashboard::start(&on(&store, &ENDLESS_LEASE));
    assert_eq!(new.status()["cluster_id"], cluster_id);
    assert_eq!(events(&new, "+proxy"), arrivals);
    cluster.servers[0].restart();
    cluster.servers[0].client().eventually(["EVALSHA", &sha1, "0"], 7);

    copy(&folder, &store, &[]).expect(1, "is using the destination");
    copy(&store, &backup, &[]).expect(1, "--live");
    copy(&store, &backup, &["--live"]).success();
    new.kill();
    assert_eq!(Dashboard::start(&["--store", &backup]).status()["cluster_id"], cluster_id);
}

#[test]
fn a_live_folder_is_backed_up_and_nothing_is_overwritten() {
    let cluster = small().start();
    let path = |name: &str| text(&cluster.dashboard.folder().join(name));
    let [folder, backup, second, missing] = ["store", "backup", "second", "missing"].map(path);
    cluster.admin("group set g1 --weight 2").success();
    copy(&folder, &backup, &["--live"]).success();
    cluster.admin("group set g1 --weight 3").success();

    let before = records(&backup);
    copy(&folder, &backup, &["--live"]).expect(1, "never overwritten");
    copy(&backup, &folder, &[]).expect(1, "in use by another dashboard");
    copy(&backup, &backup, &[]).expect(1, "never overwritten");
    copy(&missing, &second, &[]).expect(1, "missing");
    assert!(records(&backup) == before && !Path::new(&missing).exists() && !Path::new(&second).exists());

    // What an interrupted copy leaves is no store, and the next copy starts over.
    fs::create_dir(&second).unwrap();
    fs::write(path("second/leftover.record"), "").unwrap();
    copy(&backup, &second, &[]).expect(1, "never overwritten");
    fs::write(path("second/copy-unfinished.record"), "").unwrap();
    refused_start(&["--store", &second]).expect(1, "it is missing");
    copy(&backup, &second, &[]).success();
    assert!(records(&second) == before);

    fs::write(path("backup/script-0.record"), "slotway-store 1 0\n{}").unwrap();
    copy(&backup, &missing, &[]).expect(1, "script-0.record is damaged");
    cluster.dashboard.kill();
    assert_eq!(weight(&Dashboard::start(&["--store", &second])), 2.0);
}
