//! Asking, showing and exit codes.

use slotway_harness::{Backend, Cluster, Dashboard, Port, Server, run, run_with_input, tools, wait_until};

#[test]
fn create_shows_its_plan_and_asks() {
    let dashboard = Dashboard::start(&[]);
    let [primary, replica] = [(); 2].map(|()| Server::start(Backend::Redis));
    let create = format!("create --replicas 1 {} {}", primary.address(), replica.address());
    let answer = |input: &[u8]| run_with_input(&mut dashboard.admin_command(&create), input);
    let plan = format!("g1     {}  {}  0-16383", primary.address(), replica.address());

    dashboard.admin(format!("{create} --dry-run --yes")).expect(0, &plan);
    for refusal in [&b""[..], b"\n", b"no\n"] {
        let output = answer(refusal);
        output.expect(1, &plan);
        output.expect(1, "nothing was changed");
    }
    dashboard.admin("status").expect(0, "no groups yet");
    dashboard.admin("check").expect(1, "coverage:");
    assert_eq!(replica.client().info("role").as_deref(), Some("master"));

    answer(b"y\n").expect(0, "Added 1 group");
    assert_eq!(replica.client().info("master_link_status").as_deref(), Some("up"));
}

#[test]
fn detach_returns_before_the_replica_is_in_sync() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(0).start();
    let primary = Server::with_flags(Backend::Redis, &["--repl-diskless-sync-delay", "600"]);
    let replica = Server::start(Backend::Redis);
    let add = format!("group add g2 {} {}", primary.address(), replica.address());
    cluster.admin(format!("{add} --dry-run")).expect(0, &replica.address());
    assert_eq!(cluster.status()["groups"].as_array().unwrap().len(), 1);
    cluster.admin(format!("{add} --detach")).success();
    wait_until("the replica to wait", || cluster.status()["servers"][2]["state"] == "syncing");
}

#[test]
fn group_set_changes_only_what_it_is_given() {
    let cluster = Cluster::builder(Backend::Redis).groups(1).proxies(0).start();
    cluster.admin("group set g1 --weight 2.5 --replica-reads on").success();
    cluster.admin("group set g1 --max-replica-lag 1.5s").success();
    cluster
        .admin("status")
        .expect(0, "g1     2.5     async       0             on             1500ms   16384  0-16383");
    cluster.admin("group set g1 --replica-reads off").success();
    let group = &cluster.status()["groups"][0];
    assert_eq!((group["weight"].as_f64(), group["replica_reads"].as_bool()), (Some(2.5), Some(false)));
    cluster.admin("group set 'no/such?' --weight 1").expect(1, r#"no group named "no/such?""#);
}

#[test]
fn wrong_usage_exits_with_2() {
    let dashboard = Dashboard::start(&[]);
    for (arguments, complaint) in [
        ("frobnicate", "unrecognized subcommand"),
        ("create --yes", "required"),
        ("create --yes localhost", "port is missing"),
        ("create --yes --replicas 1 127.0.0.1:1", "multiple of 2"),
        ("group set g1", "required"),
        ("group set g1 --weight -1", "not negative"),
        ("group set g1 --weight NaN", "not negative"),
        ("group set g1 --max-replica-lag 5", "such as 500ms"),
        ("colocate add", "required"),
        ("colocate add --prefix a --db 1", "cannot be used with"),
        ("locate key --db 16", "16"),
        ("status --dashboard ftp://127.0.0.1:1", "http://host:port"),
        ("up --groups 0", "0"),
    ] {
        dashboard.admin(arguments).expect(2, complaint);
    }
}

#[test]
fn dashboards_are_tried_in_turn_and_directly() {
    let (dashboard, closed) = (Dashboard::start(&[]), Port::reserve());
    let status = |urls: String| {
        let mut command = tools::slotway();
        command.args(["status", "--dashboard", &urls]);
        for variable in ["http_proxy", "HTTP_PROXY", "ALL_PROXY", "SLOTWAY_DASHBOARD"] {
            command.env(variable, format!("http://{closed}"));
        }
        run(&mut command)
    };
    status(format!("http://{closed},{}/", dashboard.url())).expect(0, "epoch 1");
    status(closed.to_string()).expect(1, &format!("cannot reach http://{closed} (connection refused)"));
}
