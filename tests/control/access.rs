//! An etcd that asks for TLS, a certificate and a password.

use std::fs;

use slotway_harness::{Authority, Dashboard, Etcd, Port, Process, SecretFile, http, run, tools};

use crate::support::*;

const PASSWORD: &str = "a-secret-for-etcd";

#[test]
fn tls_and_a_user_with_only_the_prefix_are_enough() {
    let authority = Authority::generate();
    let (etcd, own, ca) =
        (Etcd::with_tls(&authority), authority.issue("dashboard", &[]), authority.ca_file());
    for command in [
        "user add root:root",
        "user grant-role root root",
        &format!("user add slotway:{PASSWORD}"),
        "role add slotway",
        "role grant-permission slotway --prefix readwrite /ours/",
        "user grant-role slotway slotway",
        "auth enable",
    ] {
        etcd.ctl(command).success();
    }
    let (folder, store) = (tempfile::tempdir().unwrap(), format!("{}/ours", etcd.url()));
    let login = |password: &str| {
        let path = folder.path().join(format!("{}.toml", password.len()));
        fs::write(&path, format!("etcd_user = 'slotway'\netcd_password = '{password}'")).unwrap();
        format!("--config={}", path.display())
    };
    let (right, wrong) = (login(PASSWORD), login("wrong"));
    let tls = ["--etcd-ca-file", &ca, "--etcd-cert-file", &own.certificate, "--etcd-key-file", &own.key];

    refused_start(&on(&store, &tls)).expect(1, "set etcd_user and etcd_password");
    refused_start(&[on(&store, &tls), vec![&wrong]].concat()).expect(1, "invalid user ID or password");
    refused_start(&[on(&etcd.url(), &tls), vec![&right]].concat()).expect(1, "permission denied");

    let flags = [on(&store, &tls), ENDLESS_LEASE.into(), vec![&right, "--log-level", "debug"]].concat();
    let cluster = small().dashboard_flags(&flags).start();
    let follower = Dashboard::start(&flags);
    // Setting the password again ends the tokens that were given out.
    let change = ["user", "passwd", "slotway", "--interactive=false", "--user", "root:root"];
    etcd.ctl_with_input(change, format!("{PASSWORD}\n").as_bytes()).success();
    follower.admin("group set g1 --weight 2").success();
    cluster.dashboard.kill();
    await_lead(&follower);

    let mut copy = tools::slotway();
    copy.args(["store", "copy", "--live", &store]).arg(folder.path().join("backup")).args(tls);
    run(copy.args(["--etcd-user", "slotway"]).env("SLOTWAY_ETCD_PASSWORD", PASSWORD)).expect(0, "Copied");
    assert!(
        ![cluster.dashboard.log(), follower.log(), follower.status().to_string()].concat().contains(PASSWORD)
    );
}

#[test]
fn an_etcd_is_used_only_once_the_files_vouch_for_it() {
    let (authority, other, port) = (Authority::generate(), Authority::generate(), Port::reserve());
    let (etcd, own) = (Etcd::with_tls(&authority), authority.issue("dashboard", &[]));
    let mut command = tools::slotway();
    command.args([
        "dashboard",
        "--listen",
        &port.to_string(),
        "--store",
        &etcd.url(),
        "--leader-lease",
        "2s",
    ]);
    command.args(["--etcd-cert-file", &own.certificate, "--etcd-key-file", &own.key]);
    command.args(["--etcd-ca-file", &other.ca_file()]);
    let dashboard = Process::start("dashboard", command);
    dashboard.wait_for_log("UnknownIssuer");
    let readiness = http::get(&port.to_string(), "/readyz");
    assert!(readiness.status == 503 && readiness.body.contains("in etcd"), "{readiness:?}");

    fs::copy(authority.ca_file(), other.ca_file()).unwrap();
    dashboard.wait_until("the new file to be read", || http::is_ok(&port.to_string(), "/readyz"));
}

#[test]
fn faulty_settings_are_named_before_etcd_is_called() {
    let address = Port::reserve();
    let (plain, secure) = (format!("etcd://{address}"), format!("etcds://{address}"));
    refused_start(&on(&plain, &["--etcd-ca-file", "ca.pem"])).expect(1, "write etcds://");
    refused_start(&on(&secure, &["--etcd-ca-file", "missing.pem"])).expect(1, "cannot use missing.pem");
    refused_start(&on(&plain, &["--etcd-user", "someone"])).expect(1, "must be given together");
    refused_start(&on(&plain, &["--leader-lease", "2500ms"])).expect(1, "whole seconds");
    refused_start(&on(&plain, &["--advertise", "0.0.0.0:1"])).expect(1, "set advertise");
    let secret = SecretFile::new("ftp://host/hook");
    refused_start(&on(&plain, &["--webhook-url-file", secret.path()])).expect(1, "webhook_url must be");
}
