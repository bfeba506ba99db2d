//! Trouble in etcd itself.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use slotway_harness::{Dashboard, Etcd, wait_until};

use crate::support::*;

#[test]
fn losing_any_one_member_costs_neither_a_change_nor_the_lead() {
    let etcd = Etcd::start(3);
    let store = etcd.url();
    let flags = on(&store, &["--leader-lease", "30s"]);
    let cluster = small().dashboard_flags(&flags).start();
    let follower = Dashboard::start(&flags);
    let change = |weight: usize| follower.admin(format!("group set g1 --weight {weight}")).success();

    // The one in use, which closes nothing.
    etcd.members[0].freeze();
    change(2);
    etcd.members[0].thaw();

    etcd.wait_until_ready();
    let statuses = etcd.ctl("endpoint status").success();
    let leads = |index: &usize| {
        statuses.lines().any(|line| line.contains(&etcd.address(*index)) && line.contains("true"))
    };
    etcd.members[(0..3).find(leads).unwrap()].kill();
    change(3);

    assert_eq!(weight(&cluster.dashboard), 3.0);
    assert_eq!([metric(&cluster.dashboard, "terms_total"), metric(&follower, "terms_total")], [1.0, 0.0]);
}

#[test]
fn without_etcd_the_leader_steps_down_and_proxies_carry_on() {
    let etcd = Etcd::start(1);
    let cluster = small().proxies(1).dashboard_flags(&on(&etcd.url(), &["--leader-lease", "4s"])).start();
    let dashboard = &cluster.dashboard;

    etcd.members[0].kill();
    dashboard.wait_until("it to step down", || dashboard.get("/readyz").status == 503);
    assert_eq!((dashboard.get("/healthz").status, metric(dashboard, "leader")), (200, 0.0));
    dashboard.admin("status").expect(1, "no leading dashboard is in reach");
    cluster.client().ok("SET key value");
    let mut server = cluster.servers[0].client();
    wait_until("its work to be cancelled", || {
        !server.text("CLIENT LIST").contains("name=slotway-dashboard-")
    });

    etcd.members[0].respawn();
    await_lead(dashboard);
    dashboard.admin("group set g1 --weight 2").success();
    await_proxies(dashboard, 1);
}

#[test]
fn the_leader_compacts_the_history() {
    let etcd = Etcd::start(1);
    let _cluster = small().dashboard_flags(&on(&etcd.url(), &["--etcd-history", "100ms"])).start();
    wait_until("a compaction", || etcd.ctl("get anything --rev 2").stderr.contains("has been compacted"));
}

#[test]
fn a_gateway_that_is_off_is_named() {
    let etcd = Etcd::with_flags(&["--enable-grpc-gateway=false"]);
    refused_start(&on(&etcd.url(), &[])).expect(1, "enable-grpc-gateway: true");
}

/// From 3.4.42 etcd lets only root compact. Debian's is older, so a relay gives that answer.
#[test]
fn a_refused_compaction_is_a_problem_until_it_is_allowed() {
    static IS_ALLOWED: AtomicBool = AtomicBool::new(false);
    fn relay(mut caller: TcpStream, etcd: &str) -> io::Result<()> {
        let (mut requests, mut onward) = (BufReader::new(caller.try_clone()?), TcpStream::connect(etcd)?);
        let (mut answers, mut back) = (onward.try_clone()?, caller.try_clone()?);
        thread::spawn(move || io::copy(&mut answers, &mut back));
        loop {
            let mut request = String::new();
            while !request.ends_with("\r\n\r\n") {
                if requests.read_line(&mut request)? == 0 {
                    return Ok(());
                }
            }
            let length = request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            requests.by_ref().take(length.unwrap_or(0)).read_to_string(&mut request)?;
            if request.contains("/kv/compaction") && !IS_ALLOWED.load(Ordering::Relaxed) {
                let body = r#"{"code":7,"message":"etcdserver: permission denied"}"#;
                write!(caller, "HTTP/1.1 403 Forbidden\r\ncontent-length: {}\r\n\r\n{body}", body.len())?;
            } else {
                onward.write_all(request.as_bytes())?;
            }
        }
    }
    let (etcd, listener) = (Etcd::start(1), TcpListener::bind("127.0.0.1:0").unwrap());
    let (store, address) = (format!("etcd://{}", listener.local_addr().unwrap()), etcd.address(0));
    thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let address = address.clone();
            thread::spawn(move || relay(caller, &address));
        }
    });
    let cluster = small().dashboard_flags(&on(&store, &["--etcd-history", "200ms"])).start();
    wait_until("the problem", || cluster.admin("check").code == Some(1));
    cluster.admin("check").expect(1, "--auto-compaction-retention");
    IS_ALLOWED.store(true, Ordering::Relaxed);
    wait_until("the problem to go", || cluster.admin("check").code == Some(0));
}
