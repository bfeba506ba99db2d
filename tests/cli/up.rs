//! `slotway up`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::process::Command;

use slotway_harness::{Backend, Client, Output, Port, Process, on_both_backends, run, tools, wait_until};
use tempfile::TempDir;

const READY: &str = "Data and logs:";
const KEYS: usize = 100;

/// A folder and ports for a cluster that can be started again and again.
struct Site {
    folder: TempDir,
    port: Port,
    http_port: Port,
    /// The UDP twins of the servers' addresses. They keep another test's `up` from choosing those ports while this
    /// cluster is stopped.
    reservations: RefCell<HashMap<String, UdpSocket>>,
}

/// A line of the table that `up` prints.
#[derive(Debug)]
struct Part {
    name: String,
    pid: String,
    address: String,
}

impl Site {
    fn new() -> Self {
        let (port, http_port) = (Port::reserve(), Port::reserve());
        Self { folder: TempDir::new().unwrap(), port, http_port, reservations: RefCell::default() }
    }

    fn command(&self, flags: &str) -> Command {
        let mut command = tools::slotway();
        command.current_dir(&self.folder).arg("up").args(flags.split_whitespace());
        command.args(["--port", &self.port.number().to_string()]);
        command.args(["--http-port", &self.http_port.number().to_string()]);
        command
    }

    fn up(&self, flags: &str) -> Process {
        let up = Process::start("up", self.command(flags));
        up.wait_for_log(READY);
        let mut reservations = self.reservations.borrow_mut();
        for address in server_addresses(&up) {
            wait_until("`up` to end its own reservation", || {
                reservations.extend(UdpSocket::bind(&address).map(|twin| (address.clone(), twin)));
                reservations.contains_key(&address)
            });
        }
        up
    }

    fn admin(&self, command: &str) -> Output {
        run(tools::slotway().args([command, "--dashboard", &self.http_port.to_string()]))
    }

    fn write_keys(&self) {
        let mut client = Client::connect(&self.port.to_string());
        (0..KEYS).for_each(|number| client.ok(format!("SET key{number} value{number}")));
    }

    fn assert_keys(&self) {
        let mut client = Client::connect(&self.port.to_string());
        (0..KEYS)
            .for_each(|number| client.expect(format!("GET key{number}"), format!("value{number}").as_str()));
    }
}

fn parts(up: &Process) -> Vec<Part> {
    let log = up.log();
    let rows =
        log.lines().skip_while(|line| !line.starts_with("PART")).skip(1).take_while(|line| !line.is_empty());
    let part = |row: &str| {
        let mut cells = row.split_whitespace().map(str::to_owned);
        Some(Part { name: cells.next()?, pid: cells.next()?, address: cells.next()? })
    };
    rows.map(|row| part(row).unwrap()).collect()
}

fn server_addresses(up: &Process) -> Vec<String> {
    parts(up).into_iter().filter(|part| part.name.starts_with("server")).map(|part| part.address).collect()
}

/// A process that has ended but was not collected counts as gone.
fn is_running(part: &Part) -> bool {
    let state = run(tools::on_path("ps").args(["-o", "state=", "-p", &part.pid])).stdout;
    !state.is_empty() && !state.trim().starts_with('Z')
}

fn signal(part: &Part, name: &str) {
    run(tools::on_path("sh").args(["-c", &format!("kill -s {name} {}", part.pid)])).success();
}

fn backend_flag(backend: Backend) -> &'static str {
    if backend == Backend::Node { "" } else { "--backend redis" }
}

fn stops_on_ctrl_c_and_resumes_with_its_data(backend: Backend) {
    let site = Site::new();
    let first = site.up(backend_flag(backend));
    assert!(first.log().contains(&format!("redis-cli -p {}", site.port.number())));
    assert_eq!(server_addresses(&first).len(), 6);
    site.write_keys();
    site.admin("check").success();
    assert_eq!(first.interrupt().code(), Some(0));
    assert!(!parts(&first).iter().any(is_running));
    assert!(site.folder.path().join("slotway-data/logs/dashboard.log").exists());

    let second = site.up("");
    assert_eq!(server_addresses(&second), server_addresses(&first));
    site.assert_keys();
    site.admin("check").success();
    assert_eq!(second.terminate().code(), Some(0));
}
on_both_backends!(stops_on_ctrl_c_and_resumes_with_its_data);

fn its_parts_save_and_end_when_it_is_killed(backend: Backend) {
    let site = Site::new();
    let first = site.up(&format!("{} --groups 2 --replicas 0", backend_flag(backend)));
    site.write_keys();
    let parts = parts(&first);
    signal(&parts[0], "STOP");
    first.kill();
    wait_until("every part to end", || !parts.iter().any(is_running));

    let second = site.up("");
    site.assert_keys();
    second.interrupt();
}
on_both_backends!(its_parts_save_and_end_when_it_is_killed);

#[test]
fn a_server_whose_port_was_taken_moves_and_the_squatter_is_left_alone() {
    let site = Site::new();
    let first = site.up("--backend redis --groups 1");
    site.write_keys();
    first.interrupt();
    let before = server_addresses(&first);
    let squatter = TcpListener::bind(&before[0]).unwrap();

    let second = site.up("");
    let after = server_addresses(&second);
    assert!(after[0] != before[0] && after[1] == before[1], "{before:?} became {after:?}");
    site.assert_keys();
    site.admin("check").success();
    squatter.set_nonblocking(true).unwrap();
    assert!(squatter.accept().is_err());
    second.interrupt();
}

#[test]
fn one_part_can_be_killed_while_the_rest_serve() {
    let folder = TempDir::new().unwrap();
    let mut command = tools::slotway();
    command.args("up --groups 1 --replicas 0 --proxies 2 --port 0 --http-port 0 --dir".split(' '));
    command.arg(folder.path());
    let up = Process::start("up", command);
    up.wait_for_log(READY);
    let [_, dashboard, first_proxy, second_proxy] = &parts(&up)[..] else { panic!("{}", up.log()) };
    for part in [dashboard, first_proxy] {
        signal(part, "KILL");
        up.wait_for_log(&format!("{} ended", part.name));
    }
    Client::connect(&second_proxy.address).ok("SET still serving");
    assert_eq!(up.interrupt().code(), Some(0));
}

#[test]
fn what_stands_in_the_way_is_named() {
    let site = Site::new();
    let running = site.up("--groups 1");
    run(&mut site.command("")).expect(1, "is in use by another `slotway up`");
    run(&mut site.command("--dir other")).expect(1, "choose another port with --port");
    running.interrupt();

    run(&mut site.command("--groups 2")).expect(1, "made with --backend node --groups 1 --replicas 1");
    run(site.command("--dir other --backend redis").env("PATH", "")).expect(1, "needs redis-server on PATH");
    let data = |relative| Path::join(site.folder.path(), relative);
    std::fs::write(data("slotway-data/store/cluster.record"), "damage").unwrap();
    let output = run(&mut site.command(""));
    output.expect(1, "dashboard ended while starting");
    output.expect(1, "cluster.record is damaged");
    std::fs::write(data("slotway-data/up.json"), r#"{"format": 2}"#).unwrap();
    run(&mut site.command("")).expect(1, "run a newer Slotway");
}

#[test]
fn the_credentials_of_another_cluster_are_set_aside() {
    let site = Site::new();
    let mut command = site.command("--groups 1 --replicas 0");
    command.env("SLOTWAY_PASSWORD", "hunter2").env("SLOTWAY_BACKEND_TLS", "true");
    command.env("SLOTWAY_LOG_FORMAT", "json");
    let up = Process::start("up", command);
    up.wait_for_log(READY);
    site.write_keys();
    assert!(up.log().contains("Ignoring SLOTWAY_PASSWORD") && !up.log().contains("hunter2"));
    let log = std::fs::read_to_string(site.folder.path().join("slotway-data/logs/proxy-1.log")).unwrap();
    assert!(log.starts_with('{'), "{log}");
    assert!(up.interrupt().success());
}

#[test]
fn a_token_protects_the_whole_cluster() {
    const TOKEN: &str = "the-token-of-the-user";
    let site = Site::new();
    let mut command = site.command("--groups 1 --replicas 0");
    command.env("SLOTWAY_TOKEN", TOKEN).env("SLOTWAY_ADMIN_PASSWORD", "long enough");
    let up = Process::start("up", command);
    up.wait_for_log(READY);
    site.write_keys();
    site.admin("status").expect(1, "requires a login");
    let mut list = tools::slotway();
    list.args(["account", "list", "--dashboard", &site.http_port.to_string()]);
    run(list.env("SLOTWAY_TOKEN", TOKEN)).expect(0, "in the configuration");
    assert!(!up.log().contains("Ignoring"));
    let add = ["token", "add", "other", "--role", "admin", "--dashboard", &site.http_port.to_string()];
    run(tools::slotway().args(add).env("SLOTWAY_TOKEN", TOKEN)).success();
    let arguments =
        run(tools::on_path("ps").args(["-o", "args=", "--ppid", &up.pid().to_string()])).success();
    assert!(arguments.contains(" proxy ") && !(arguments + &up.log()).contains(TOKEN));
    assert!(up.interrupt().success());
    run(&mut site.command("")).expect(1, "this cluster requires a login");
}
