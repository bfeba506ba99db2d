//! An etcd cluster.

use crate::{Authority, Output, Port, Process, ToCommand, run_with_input, tools, wait_until};

/// Real etcd members on loopback.
pub struct Etcd {
    pub members: Vec<Process>,
    /// Each member's port for clients, and its port for the other members.
    ports: Vec<(Port, Port)>,
    /// What `etcdctl` needs in order to connect with TLS, if that is on.
    tls_flags: Vec<String>,
}

impl Etcd {
    /// Starts `count` members and waits until they have a leader.
    pub fn start(count: usize) -> Self {
        Self::launch(count, &[], Vec::new())
    }

    /// Starts one member with further flags.
    pub fn with_flags(flags: &[&str]) -> Self {
        Self::launch(1, flags, Vec::new())
    }

    /// Starts one member that speaks only TLS, and only to clients with a certificate from `authority`.
    pub fn with_tls(authority: &Authority) -> Self {
        let (own, ca) = (authority.issue("etcd", &["127.0.0.1"]), authority.ca_file());
        let files = ["--cert-file", &own.certificate, "--key-file", &own.key, "--trusted-ca-file", &ca];
        let tls_flags = ["--cert", &own.certificate, "--key", &own.key, "--cacert", &ca].map(str::to_owned);
        Self::launch(1, &[&files[..], &["--client-cert-auth"]].concat(), tls_flags.into())
    }

    fn launch(count: usize, flags: &[&str], tls_flags: Vec<String>) -> Self {
        let ports: Vec<_> = (0..count).map(|_| (Port::reserve(), Port::reserve())).collect();
        let peers: Vec<_> =
            ports.iter().map(|(_, peer)| format!("m{}=http://{peer}", peer.number())).collect();
        let mut etcd = Self { members: Vec::new(), ports, tls_flags };
        for (index, (port, peer)) in etcd.ports.iter().enumerate() {
            let (url, peer_url) = (etcd.endpoint(index), format!("http://{peer}"));
            let mut command = tools::on_path("etcd");
            command.args(["--name", &format!("m{}", peer.number()), "--initial-cluster", &peers.join(",")]);
            command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
            command.args(["--listen-peer-urls", &peer_url, "--initial-advertise-peer-urls", &peer_url]);
            command.args(["--logger", "zap", "--log-level", "error", "--bcrypt-cost", "4"]).args(flags);
            etcd.members.push(Process::start(&format!("etcd on {port}"), command));
        }
        etcd.wait_until_ready();
        etcd
    }

    /// Waits until the cluster answers reads.
    pub fn wait_until_ready(&self) {
        for (member, (port, _)) in self.members.iter().zip(&self.ports) {
            member.wait_until("its port", || port.is_open());
        }
        wait_until("etcd to have a leader", || self.ctl("endpoint health").code == Some(0));
    }

    /// The value of `--store` for all the members and the default prefix.
    pub fn url(&self) -> String {
        let addresses: Vec<_> = (0..self.ports.len()).map(|index| self.address(index)).collect();
        format!("{}://{}", if self.tls_flags.is_empty() { "etcd" } else { "etcds" }, addresses.join(","))
    }

    /// Where a member serves clients: `127.0.0.1:PORT`.
    pub fn address(&self, index: usize) -> String {
        self.ports[index].0.to_string()
    }

    /// Runs `etcdctl` on the cluster, whatever its exit code.
    #[track_caller]
    pub fn ctl(&self, arguments: impl ToCommand) -> Output {
        self.ctl_with_input(arguments, b"")
    }

    /// Like [`Self::ctl`], with `input` as standard input.
    #[track_caller]
    pub fn ctl_with_input(&self, arguments: impl ToCommand, input: &[u8]) -> Output {
        let endpoints: Vec<_> = (0..self.ports.len()).map(|index| self.endpoint(index)).collect();
        let words = arguments.to_command().into_iter().map(|word| String::from_utf8(word).expect("text"));
        let mut command = tools::on_path("etcdctl");
        run_with_input(
            command.args(["--endpoints", &endpoints.join(",")]).args(&self.tls_flags).args(words),
            input,
        )
    }

    fn endpoint(&self, index: usize) -> String {
        format!("{}://{}", if self.tls_flags.is_empty() { "http" } else { "https" }, self.address(index))
    }
}
