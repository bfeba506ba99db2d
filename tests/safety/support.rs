//! Filling a cluster, meddling with its disks and its store, and reading its reports.

use std::fs;
use std::path::Path;

use slotway_harness::{
    Backend, Client, Cluster, ClusterBuilder, Dashboard, Process, Server, Value, run, tools, wait_for,
    wait_until,
};
use slotway_topology::api::{self, Problem, Severity};
use tempfile::TempDir;

pub const KEYS: usize = 400;
pub const DURABLE: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];

/// Two groups whose servers keep every write through a restart.
pub fn durable(backend: Backend, replicas: usize) -> ClusterBuilder {
    Cluster::builder(backend).groups(2).replicas(replicas).server_flags(DURABLE)
}

fn names(stem: &str) -> Vec<String> {
    (0..KEYS).map(|number| format!("{stem}:{number}")).collect()
}

/// Sets [`KEYS`] keys, each to its own name.
pub fn set_keys(client: &mut Client, stem: &str) {
    let pairs = names(stem).into_iter().flat_map(|name| [name.clone(), name]);
    client.eventually(Vec::from_iter(["MSET".to_owned()].into_iter().chain(pairs)), "OK");
}

/// [`set_keys`] through the proxy. Returns when the replicas have them, and may be promoted.
#[track_caller]
pub fn fill(cluster: &Cluster, stem: &str) {
    set_keys(&mut cluster.client(), stem);
    await_health(cluster);
}

#[track_caller]
pub fn assert_keys(client: &mut Client, stem: &str) {
    client.eventually([vec!["MGET".to_owned()], names(stem)].concat(), names(stem));
}

pub fn size(server: &Server) -> i64 {
    server.key_count()
}

/// Waits until `check` finds no fault, and every replica has all that its primary had.
#[track_caller]
pub fn await_health(cluster: &Cluster) {
    let mut said = String::new();
    wait_until("check to pass", || {
        let output = cluster.admin("check");
        if said != output.stdout {
            said = output.stdout;
            eprintln!("check: {said}");
        }
        output.code == Some(0)
    });
    for group in cluster.status()["groups"].as_array().unwrap() {
        let offset = |address: &serde_json::Value| {
            let mut client = Client::connect(address.as_str().unwrap());
            client.info("master_repl_offset").unwrap().parse::<u64>().unwrap()
        };
        let (written, replicas) = (offset(&group["primary"]), group["replicas"].as_array().unwrap());
        let series = format!("slotway_group_replicas_in_sync{{group={}}}", group["name"]);
        wait_until("the replicas", || {
            replicas.iter().all(|replica| offset(replica) >= written)
                && cluster.dashboard.get("/metrics").metric(&series) == replicas.len() as f64
        });
    }
}

/// The text of a server's stamp, wherever its version keeps it.
pub fn stamp(server: &Server) -> Option<String> {
    let mut client = server.client();
    let listed = client.call("FUNCTION LIST LIBRARYNAME __slotway__ WITHCODE");
    client.ok("SELECT 15");
    let stored = match listed.as_array() {
        Some(libraries) => libraries.first()?.field("library_code")?.clone(),
        None => client.call("GET __slotway__:stamp"),
    };
    let line = stored.as_str()?.lines().find(|line| line.contains("slotway-stamp"))?;
    Some(line.trim_start_matches("-- ").to_owned())
}

#[track_caller]
pub fn await_stamp(server: &Server) -> String {
    wait_for("a stamp", || stamp(server))
}

/// A server that has nothing to do with any cluster, with [`KEYS`] keys of its own.
pub fn stranger(backend: Backend) -> Server {
    let server = Server::with_flags(backend, DURABLE);
    set_keys(&mut server.client(), "theirs");
    server
}

#[track_caller]
pub fn assert_untouched(stranger: &Server) {
    let mut client = stranger.client();
    assert_eq!(client.info("role").as_deref(), Some("master"));
    client.expect("DBSIZE", KEYS);
    assert_keys(&mut client, "theirs");
    client.expect("ACL USERS", ["default"]);
    assert_eq!(stamp(stranger), None);
}

/// A copy of a process's folder: a server's disk, or a dashboard's store.
pub struct Backup(TempDir);

fn copy(from: &Path, to: &Path) {
    run(tools::on_path("cp").arg("-rT").args([from, to])).success();
}

impl Backup {
    pub fn of(process: &Process) -> Self {
        let backup = Self(TempDir::new().unwrap());
        let is_running = process.is_running();
        if is_running {
            process.freeze();
        }
        copy(&process.folder(), backup.0.path());
        if is_running {
            process.thaw();
        }
        backup
    }

    /// Kills the process, and replaces all of its files.
    pub fn put_on(&self, process: &Process) {
        erase(process);
        copy(self.0.path(), &process.folder());
    }
}

/// Kills the process, and empties its folder.
pub fn erase(process: &Process) {
    process.kill();
    fs::remove_dir_all(process.folder()).unwrap();
    fs::create_dir(process.folder()).unwrap();
}

/// Kills both servers, and leaves each with the other's files: for Slotway they have exchanged addresses.
pub fn exchange(one: &Server, other: &Server) {
    one.kill();
    other.kill();
    let disks = [Backup::of(one), Backup::of(other)];
    disks[0].put_on(other);
    disks[1].put_on(one);
}

pub fn lose_store(dashboard: &Dashboard) {
    erase(dashboard);
    dashboard.restart();
}

pub fn addresses<'a>(servers: impl IntoIterator<Item = &'a Server>) -> String {
    servers.into_iter().map(Server::address).collect::<Vec<_>>().join(" ")
}

pub fn problems(dashboard: &Dashboard) -> Vec<Problem> {
    serde_json::from_value(dashboard.get(api::PROBLEMS_ROUTE).json()).unwrap()
}

/// Waits for a problem whose cause contains `text`, and asserts that every kind of report shows it.
#[track_caller]
pub fn await_problem(dashboard: &Dashboard, kind: &str, text: &str) -> Problem {
    let mut known = Vec::new();
    let problem = wait_for(&format!("a {kind} problem with {text:?}"), || {
        let all = problems(dashboard);
        if all != known {
            eprintln!("problems: {all:?}");
        }
        known = all;
        known.iter().find(|it| it.kind == kind && it.cause.contains(text)).cloned()
    });
    assert!(!problem.next_step.is_empty());
    dashboard.admin("status").expect(0, text);
    let check = dashboard.admin("check");
    let fails = problem.severity != Severity::Warning || check.code != Some(0);
    check.expect(fails.into(), text);
    let series = format!(r#"slotway_problems{{kind="{kind}",severity="{}"}}"#, problem.severity.name());
    assert!(dashboard.get("/metrics").metric(&series) > 0.0, "{series}");
    await_event(dashboard, "+problem", &format!("{kind} ("));
    problem
}

#[track_caller]
pub fn await_no_problem(dashboard: &Dashboard, kind: &str) {
    wait_until(&format!("no {kind} problem"), || problems(dashboard).iter().all(|it| it.kind != kind));
}

#[track_caller]
pub fn await_event(dashboard: &Dashboard, name: &str, text: &str) {
    wait_until(&format!("a {name} event with {text:?}"), || {
        let list = dashboard.get(api::EVENTS_ROUTE).json();
        list["events"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["name"] == name && it.to_string().contains(text))
    });
}

/// The names of Slotway's users on a server.
pub fn slotway_users(server: &Server) -> Vec<String> {
    let users = server.client().call("ACL USERS");
    let names = users.as_array().unwrap().iter().filter_map(Value::as_str);
    names.filter(|name| name.starts_with("slotway")).map(str::to_owned).collect()
}
