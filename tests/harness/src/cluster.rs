//! A whole cluster: data servers, a dashboard and proxies.

use slotway_protocol::slot::key_slot;

use crate::{Backend, Build, Client, Dashboard, Output, Proxy, Relay, Server, ToCommand};

/// Describes a cluster. It starts out as three groups without replicas behind one proxy of one thread.
#[derive(Clone, Debug)]
pub struct ClusterBuilder {
    backend: Backend,
    build: Build,
    groups: usize,
    replicas: usize,
    proxies: usize,
    is_relayed: bool,
    server_flags: Vec<String>,
    dashboard_flags: Vec<String>,
    proxy_flags: Vec<String>,
}

impl ClusterBuilder {
    /// Runs the dashboard, the admin commands, the proxies and any nodes from the released build.
    pub fn released(self) -> Self {
        Self { build: Build::Released, ..self }
    }

    /// The number of groups.
    pub fn groups(self, groups: usize) -> Self {
        Self { groups, ..self }
    }

    /// The number of replicas in each group.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// The number of proxies, which may be zero.
    pub fn proxies(self, proxies: usize) -> Self {
        Self { proxies, ..self }
    }

    /// The number of threads in each proxy.
    pub fn threads(self, threads: usize) -> Self {
        self.proxy_flags(&["--threads", &threads.to_string()])
    }

    /// Puts a [`Relay`] before each server, and gives the cluster the relays' addresses.
    pub fn relayed(self) -> Self {
        Self { is_relayed: true, ..self }
    }

    /// More flags for every data server.
    pub fn server_flags(self, flags: &[&str]) -> Self {
        Self { server_flags: extended(self.server_flags, flags), ..self }
    }

    /// More flags for the dashboard.
    pub fn dashboard_flags(self, flags: &[&str]) -> Self {
        Self { dashboard_flags: extended(self.dashboard_flags, flags), ..self }
    }

    /// More flags for every proxy.
    pub fn proxy_flags(self, flags: &[&str]) -> Self {
        Self { proxy_flags: extended(self.proxy_flags, flags), ..self }
    }

    /// Starts every part, runs `create` and waits until the proxies are ready.
    pub fn start(self) -> Cluster {
        let dashboard = Dashboard::start_from(self.build, &borrowed(&self.dashboard_flags));
        let (groups, replicas, proxies) = (self.groups, self.replicas, self.proxies);
        let mut cluster = Cluster { dashboard, proxies: vec![], servers: vec![], relays: vec![], plan: self };
        let addresses = cluster.add_servers(groups * (1 + replicas));
        cluster.admin(format!("create --replicas {replicas} --yes {addresses}")).success();
        for _ in 0..proxies {
            cluster.add_proxy(&[]);
        }
        cluster
    }
}

fn extended(mut flags: Vec<String>, more: &[&str]) -> Vec<String> {
    flags.extend(more.iter().map(ToString::to_string));
    flags
}

fn borrowed(flags: &[String]) -> Vec<&str> {
    flags.iter().map(String::as_str).collect()
}

/// A running cluster. Groups are counted from zero: group 0 is `g1`.
pub struct Cluster {
    pub dashboard: Dashboard,
    pub proxies: Vec<Proxy>,
    /// In the order they were started: the first primaries, their replicas, then those added since.
    pub servers: Vec<Server>,
    /// The relay before each of `servers`, if the cluster is [relayed](ClusterBuilder::relayed).
    pub relays: Vec<Relay>,
    plan: ClusterBuilder,
}

impl Cluster {
    /// Three groups without replicas behind one proxy.
    pub fn start(backend: Backend) -> Self {
        Self::builder(backend).start()
    }

    /// Begins to describe another cluster.
    pub fn builder(backend: Backend) -> ClusterBuilder {
        ClusterBuilder {
            backend,
            build: Build::Current,
            groups: 3,
            replicas: 0,
            proxies: 1,
            is_relayed: false,
            server_flags: Vec::new(),
            dashboard_flags: Vec::new(),
            proxy_flags: Vec::new(),
        }
    }

    /// The first proxy.
    pub fn proxy(&self) -> &Proxy {
        &self.proxies[0]
    }

    /// A new RESP2 connection to the first proxy.
    pub fn client(&self) -> Client {
        self.proxy().client()
    }

    /// Runs an admin command, whatever its exit code.
    #[track_caller]
    pub fn admin(&self, arguments: impl ToCommand) -> Output {
        self.dashboard.admin(arguments)
    }

    /// The output of `status --json`.
    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        self.dashboard.status()
    }

    /// The server that the dashboard now names as a group's primary.
    pub fn primary(&self, group: usize) -> &Server {
        self.server_at(&self.group_status(group)["primary"])
    }

    /// The servers that the dashboard now names as a group's replicas.
    pub fn replicas(&self, group: usize) -> Vec<&Server> {
        let status = self.group_status(group);
        let addresses = status["replicas"].as_array().expect("a list of replicas");
        addresses.iter().map(|address| self.server_at(address)).collect()
    }

    /// `count` keys named `STEM:N` whose slots a group now owns. Colocation rules are not considered.
    pub fn keys_in(&self, group: usize, stem: &str, count: usize) -> Vec<String> {
        let ranges: Vec<(u16, u16)> =
            serde_json::from_value(self.group_status(group)["slots"].take()).expect("ranges of slots");
        assert!(!ranges.is_empty(), "group {group} has no slots");
        let is_owned = |slot| ranges.iter().any(|&(first, last)| (first..=last).contains(&slot));
        let candidates = (0..u32::MAX).map(|number| format!("{stem}:{number}"));
        candidates.filter(|key| is_owned(key_slot(key.as_bytes()))).take(count).collect()
    }

    /// The first of [`Self::keys_in`]. In braces it is a hash tag for that group.
    pub fn key_in(&self, group: usize, stem: &str) -> String {
        self.keys_in(group, stem, 1).remove(0)
    }

    /// Different keys, dealt out to the first groups in turn: `let [a, b] = cluster.split_keys()`.
    pub fn split_keys<const COUNT: usize>(&self) -> [String; COUNT] {
        std::array::from_fn(|index| self.key_in(index % self.plan.groups, &format!("key{index}")))
    }

    /// Starts servers like the others and adds them as a group without slots. Returns its number.
    pub fn add_group(&mut self, replicas: usize) -> usize {
        let group = self.status()["groups"].as_array().expect("a list of groups").len();
        let addresses = self.add_servers(1 + replicas);
        self.admin(format!("group add g{} {addresses}", group + 1)).success();
        group
    }

    /// Starts a proxy like the others, with `flags` too.
    pub fn add_proxy(&mut self, flags: &[&str]) -> &Proxy {
        self.add_proxy_from(self.plan.build, flags)
    }

    /// [`Self::add_proxy`] with either build.
    pub fn add_proxy_from(&mut self, build: Build, flags: &[&str]) -> &Proxy {
        let flags = [&borrowed(&self.plan.proxy_flags), flags].concat();
        self.proxies.push_mut(Proxy::start_from(build, &self.dashboard.url(), &flags))
    }

    /// Returns their addresses, separated by spaces.
    fn add_servers(&mut self, count: usize) -> String {
        let first = self.servers.len();
        for _ in 0..count {
            let server = self.servers.push_mut(Server::unstarted_from(self.plan.build, self.plan.backend));
            server.spawn_with(&borrowed(&self.plan.server_flags));
            self.relays.extend(self.plan.is_relayed.then(|| Relay::to(&server.address())));
        }
        self.servers[first..].iter().for_each(Server::wait_until_ready);
        (first..first + count).map(|index| self.known_address(index)).collect::<Vec<_>>().join(" ")
    }

    fn known_address(&self, index: usize) -> String {
        self.relays.get(index).map_or_else(|| self.servers[index].address(), Relay::address)
    }

    fn server_at(&self, address: &serde_json::Value) -> &Server {
        let index = (0..self.servers.len()).find(|&index| *address == self.known_address(index));
        &self.servers[index.unwrap_or_else(|| panic!("this cluster did not start {address}"))]
    }

    fn group_status(&self, group: usize) -> serde_json::Value {
        let (status, name) = (self.status(), format!("g{}", group + 1));
        let found = status["groups"].as_array().into_iter().flatten().find(|group| group["name"] == name);
        found.unwrap_or_else(|| panic!("no group {name} in {status}")).clone()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.dashboard.silence();
        self.proxies.iter().for_each(|proxy| proxy.silence());
        self.servers.iter().for_each(|server| server.silence());
    }
}
