//! Hosts in network namespaces, and the router between them, which can drop packets.
//!
//! The test itself is the router, so its own connections are never cut. It runs in a namespace that has no link
//! to the machine's network, and everything here ends with its processes.

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use slotway_harness::{Process, run, run_with_input, tools, wait_until};

const INSIDE_VARIABLE: &str = "SLOTWAY_TEST_ISOLATED";
const MAX_HOSTS: u8 = 32;

/// Starts the calling test again in namespaces of its own, where it runs `test`. That needs no privilege.
pub fn isolated(test: impl FnOnce()) {
    if env::var_os(INSIDE_VARIABLE).is_some() {
        let routes = fs::read_to_string("/proc/self/net/route").unwrap();
        assert!(routes.lines().count() <= 1, "{INSIDE_VARIABLE} is set, but this network has routes");
        return test();
    }
    let mut command = tools::on_path("unshare");
    command.args(["--user", "--map-root-user", "--net"]).arg(env::current_exe().unwrap());
    command.args([thread::current().name().unwrap(), "--exact", "--include-ignored", "--nocapture"]);
    command.envs(env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("SLOTWAY_TEST_")));
    // `ip` and `nft` are not on every user's PATH.
    command.env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()));
    let finished = tempfile::NamedTempFile::new().unwrap();
    let status = command.env(INSIDE_VARIABLE, finished.path()).status().unwrap();
    assert!(status.success(), "the test failed in its namespace, or this system allows no user namespaces");
    assert_ne!(fs::read(finished.path()).unwrap(), b"", "the test did not run in its namespace");
}

fn ip_of(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, number, 2)
}

/// The name of the host that has `ip`.
pub fn name_of(ip: Ipv4Addr) -> String {
    format!("host-{}", ip.octets()[2])
}

/// A namespace with one link, to the router, and an `/etc/hosts` of its own.
pub struct Host {
    pub ip: Ipv4Addr,
    /// Keeps the namespace while the host's program is down.
    holder: Process,
}

impl Host {
    /// `command`, to be run on this host. It is still the process that is started, so signals reach it.
    pub fn wrap(&self, command: &Command) -> Command {
        let mut wrapped = tools::on_path("nsenter");
        wrapped.args(["--target", &self.holder.pid().to_string(), "--net", "--mount", "--wd=."]);
        wrapped.arg(command.get_program()).args(command.get_args());
        wrapped
    }

    /// Has every name lead to its host, except that those of the `exchanged` pair lead to each other's.
    pub fn publish_names(&self, exchanged: Option<[Ipv4Addr; 2]>) {
        let named = |ip| match exchanged {
            Some([one, other]) | Some([other, one]) if ip == one => other,
            _ => ip,
        };
        let lines = (1..=MAX_HOSTS).map(ip_of).map(|ip| format!("{ip} {}\n", name_of(named(ip))));
        let text = format!("127.0.0.1 localhost\n{}", String::from_iter(lines));
        // The file is mounted, so it is written in place. Its length never changes.
        let file = fs::File::options().create(true).write(true).truncate(false).open(self.names_file());
        file.unwrap().write_all(text.as_bytes()).unwrap();
    }

    fn names_file(&self) -> PathBuf {
        self.holder.folder().join("hosts")
    }
}

/// Packets from any of `from` to any of `to` are dropped.
#[derive(Clone, Debug)]
pub struct Cut {
    pub from: Vec<Ipv4Addr>,
    pub to: Vec<Ipv4Addr>,
}

impl Cut {
    pub fn both_ways(one: Vec<Ipv4Addr>, other: Vec<Ipv4Addr>) -> [Self; 2] {
        [Self { from: one.clone(), to: other.clone() }, Self { from: other, to: one }]
    }
}

pub struct Network {
    hosts: u8,
}

impl Network {
    /// Must be called inside [`isolated`].
    pub fn new() -> Self {
        let finished =
            env::var_os(INSIDE_VARIABLE).expect("a network is made only in a namespace of its own");
        fs::write(finished, "ran").unwrap();
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        run(tools::on_path("ip").args(["link", "set", "lo", "up"])).success();
        Self { hosts: 0 }
    }

    pub fn add_host(&mut self) -> Host {
        self.hosts += 1;
        assert!(self.hosts <= MAX_HOSTS);
        let (number, mut command) = (self.hosts, tools::on_path("unshare"));
        command.args(["--net", "--mount", "--propagation", "private", "sleep", "infinity"]);
        let host = Host { ip: ip_of(number), holder: Process::start("a namespace", command) };
        let (pid, ip, router) = (host.holder.pid(), host.ip, Ipv4Addr::new(10, 77, number, 1));
        // Only once `unshare` has made way for it are the mounts private.
        wait_until("a namespace", || fs::read_to_string(format!("/proc/{pid}/comm")).unwrap() == "sleep\n");
        host.publish_names(None);
        run(&mut host.wrap(tools::on_path("mount").arg("--bind").arg(host.names_file()).arg("/etc/hosts")))
            .success();

        let mut batch = tools::on_path("ip");
        batch.args(["-batch", "-"]);
        let inside = format!(
            "link set lo up\naddress add {ip}/24 dev uplink\nlink set uplink up\nroute add default via {router}\n"
        );
        let outside = format!(
            "link add name host{number} type veth peer name uplink netns {pid}\n\
             address add {router}/24 dev host{number}\nlink set host{number} up\n"
        );
        let mut wrapped = host.wrap(&batch);
        run_with_input(&mut batch, outside.as_bytes()).success();
        run_with_input(&mut wrapped, inside.as_bytes()).success();
        host
    }

    /// Puts these cuts in the place of all earlier ones.
    pub fn set_cuts(&self, cuts: &[Cut]) {
        let set =
            |addresses: &[Ipv4Addr]| Vec::from_iter(addresses.iter().map(Ipv4Addr::to_string)).join(", ");
        let rule =
            |cut: &Cut| format!("ip saddr {{ {} }} ip daddr {{ {} }} drop\n", set(&cut.from), set(&cut.to));
        let rules: String =
            cuts.iter().filter(|cut| !cut.from.is_empty() && !cut.to.is_empty()).map(rule).collect();
        let script = format!(
            "table ip faults\ndelete table ip faults\n\
             table ip faults {{\nchain cuts {{\ntype filter hook forward priority 0;\n{rules}}}\n}}\n"
        );
        run_with_input(tools::on_path("nft").args(["--file", "-"]), script.as_bytes()).success();
    }
}
