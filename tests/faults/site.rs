//! The cluster under test, each process on a host of its own.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use slotway_harness::{
    Backend, Client, Output, Process, ToCommand, http, run, show_command, tools, wait_for, wait_until,
};

use crate::network::{Host, Network, name_of};

pub const GROUPS: usize = 3;
pub const REPLICAS: usize = 2;
pub const DASHBOARDS: usize = 3;
pub const PROXIES: usize = 2;
pub const ETCD_MEMBERS: usize = 3;

/// Every host serves on this port, and has the next for its peers or its admin.
const PORT: u16 = 7000;

/// Short, so that a fault of a few seconds reaches every timeout.
const DASHBOARD_FLAGS: &str =
    "--allow-unprotected --down-after 1s --leader-lease 2s --proxy-timeout 2s --transit-timeout 2s";
const PROXY_FLAGS: &str =
    "--allow-unprotected --threads 1 --backend-timeout 2s --hold-timeout 2s --cache-prefixes cached:";
const SERVER_FLAGS: &str = "--protected-mode no --repl-diskless-sync-delay 0";

pub struct Part {
    pub name: String,
    pub process: Process,
    pub host: Host,
}

impl Part {
    pub fn ip(&self) -> Ipv4Addr {
        self.host.ip
    }

    pub fn address(&self) -> String {
        format!("{}:{PORT}", self.ip())
    }

    /// The address by which the cluster knows a server. Only hosts can resolve it, and the test cannot.
    pub fn named_address(&self) -> String {
        format!("{}:{PORT}", name_of(self.ip()))
    }

    pub fn second_address(&self) -> String {
        format!("{}:{}", self.ip(), PORT + 1)
    }

    /// A server's configuration file, which is empty until somebody sends CONFIG REWRITE.
    pub fn config_file(&self) -> PathBuf {
        self.process.folder().with_file_name("redis.conf")
    }

    /// A connection to the server that has this part's address, once that has loaded its data.
    pub fn client(&self) -> Client {
        wait_for(&format!("a server at {}", self.address()), || {
            let mut client = Client::try_connect(&self.address()).ok()?;
            client.try_call("DBSIZE").ok()?.as_integer().map(|_| client)
        })
    }

    /// Whether its host is still sending for a socket that has been closed.
    pub fn has_lingering_sockets(&self) -> bool {
        let mut command = tools::on_path("ss");
        command.args(["--tcp", "--numeric", "--no-header", "state", "fin-wait-1"]);
        !run(&mut self.host.wrap(&command)).success().is_empty()
    }

    fn start(&self, mut command: Command, flags: &str) {
        self.process.spawn(self.host.wrap(command.args(flags.split_whitespace())));
    }
}

pub struct Site {
    pub proxies: Vec<Part>,
    pub dashboards: Vec<Part>,
    pub servers: Vec<Part>,
    pub etcd: Vec<Part>,
    /// A server that is no part of the cluster. It is started when it is first needed.
    pub stranger: Part,
    pub network: Network,
    backend: Backend,
}

fn joined(parts: &[Part], separator: &str, show: impl Fn(&Part) -> String) -> String {
    Vec::from_iter(parts.iter().map(show)).join(separator)
}

impl Site {
    /// Returns once the groups have this `durability` and the proxies are ready.
    pub fn start(backend: Backend, durability: &str) -> Self {
        let mut network = Network::new();
        let mut parts = |kind: &str, count: usize| {
            let part = |_| {
                let host = network.add_host();
                let name = format!("{kind}-{}", host.ip);
                Part { process: Process::unstarted(&name), name, host }
            };
            Vec::from_iter((0..count).map(part))
        };
        let (servers, etcd) = (parts("server", GROUPS * (1 + REPLICAS)), parts("etcd", ETCD_MEMBERS));
        let (dashboards, proxies) = (parts("dashboard", DASHBOARDS), parts("proxy", PROXIES));
        let stranger = parts("stranger", 1).remove(0);
        let site = Self { proxies, dashboards, servers, etcd, stranger, network, backend };
        site.start_etcd();
        site.servers.iter().for_each(|part| site.start_server(part, part));
        site.start_dashboards(&site.store(0));
        site.dashboards
            .iter()
            .for_each(|part| part.process.wait_until("/readyz", || http::is_ok(&part.address(), "/readyz")));
        site.create(durability);
        for part in &site.proxies {
            let (listen, admin, urls) = (part.address(), part.second_address(), site.urls());
            part.start(
                tools::slotway(),
                &format!("proxy --listen {listen} --admin-listen {admin} --dashboard {urls} {PROXY_FLAGS}"),
            );
        }
        site.proxies.iter().for_each(|part| {
            part.process.wait_until("/readyz", || http::is_ok(&part.second_address(), "/readyz"))
        });
        site
    }

    fn start_etcd(&self) {
        let peers = joined(&self.etcd, ",", |part| format!("{}=http://{}", part.name, part.second_address()));
        for part in &self.etcd {
            let (name, own, peer) = (&part.name, part.address(), part.second_address());
            let flags = format!(
                "--name {name} --initial-cluster {peers} --logger zap --log-level error \
                 --listen-client-urls http://{own} --advertise-client-urls http://{own} \
                 --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer}"
            );
            part.start(tools::on_path("etcd"), &flags);
        }
    }

    /// Starts the server `part`, with its own files, on the host of `place`. The servers of the second group come
    /// back from a crash with most of their data, and the others with whatever they last saved.
    pub fn start_server(&self, part: &Part, place: &Part) {
        let index = self.servers.iter().position(|server| server.name == part.name);
        let journal = if index.is_some_and(|index| index % GROUPS == 1) { "yes" } else { "no" };
        fs::File::options().create(true).append(true).open(part.config_file()).unwrap();
        let flags = format!("--bind {} --port {PORT} --appendonly {journal} {SERVER_FLAGS}", place.ip());
        let mut command = self.backend.command();
        command.arg(part.config_file()).args(["--save", ""]).args(flags.split_whitespace());
        part.process.spawn(place.host.wrap(&command));
    }

    /// The URL of a store in etcd. Each that is restored takes a new `number`.
    pub fn store(&self, number: usize) -> String {
        format!("etcd://{}/store-{number}", joined(&self.etcd, ",", Part::address))
    }

    pub fn start_dashboards(&self, store: &str) {
        for part in &self.dashboards {
            let flags = format!("dashboard --listen {} --store {store} {DASHBOARD_FLAGS}", part.address());
            part.start(tools::slotway(), &flags);
        }
    }

    /// The address of every server, as arguments.
    pub fn server_addresses(&self) -> String {
        joined(&self.servers, " ", Part::named_address)
    }

    fn create(&self, durability: &str) {
        let create = format!("create --replicas {REPLICAS} --yes {}", self.server_addresses());
        // One whose answer was lost is refused the next time.
        wait_until("the groups", || {
            self.admin(&create).code == Some(0) || self.admin("check").code == Some(0)
        });
        (1..=GROUPS).for_each(|group| self.insist(format!("group set g{group} --durability {durability}")));
    }

    fn urls(&self) -> String {
        joined(&self.dashboards, ",", |part| format!("http://{}", part.address()))
    }

    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        [&self.servers, &self.etcd, &self.dashboards, &self.proxies].into_iter().flatten()
    }

    /// The server or dashboard that the cluster knows by `address`.
    pub fn part_at(&self, address: &str) -> &Part {
        self.parts()
            .find(|part| part.address() == address || part.named_address() == address)
            .expect("the cluster names only its own parts")
    }

    /// The hosts that are not among `these`.
    pub fn others(&self, these: &[Ipv4Addr]) -> Vec<Ipv4Addr> {
        self.parts().map(Part::ip).filter(|ip| !these.contains(ip)).collect()
    }

    pub fn admin_command(&self, arguments: impl ToCommand) -> Command {
        let mut command = tools::slotway();
        command.args(arguments.to_command().into_iter().map(|word| String::from_utf8(word).unwrap()));
        command.env("SLOTWAY_DASHBOARD", self.urls());
        command
    }

    /// Repeats an admin command until it succeeds. On a busy machine the short lease can run out at any time.
    #[track_caller]
    pub fn insist(&self, arguments: impl ToCommand) {
        wait_until(&show_command(&arguments.to_command()), || self.admin(&arguments).code == Some(0));
    }

    fn admin(&self, arguments: impl ToCommand) -> Output {
        run(&mut self.admin_command(arguments))
    }
}

impl Drop for Site {
    /// Keeps every log of a run that failed, since their last lines seldom tell enough.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let folder = crate::evidence_folder();
            self.parts().for_each(|part| drop(fs::write(folder.join(&part.name), part.process.log())));
            eprintln!("the logs are in {}", folder.display());
        }
    }
}
