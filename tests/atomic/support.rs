//! Crowds of clients, and a transaction that can be stopped at each step of its commit.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use slotway_harness::{Backend, Client, Cluster, ClusterBuilder, Proxy, Server, Value, wait_until};

pub const RECORDS: &str = "__slotway__:transactions";

pub fn two_proxies(backend: Backend) -> ClusterBuilder {
    Cluster::builder(backend).proxies(2).threads(2)
}

pub type Round<'a> = &'a (dyn Fn(&mut Client) + Sync);

/// Has a client of each proxy repeat each of the `rounds`, until each has done `count` and `meanwhile` has returned.
pub fn together(proxies: &[Proxy], rounds: &[Round<'_>], count: usize, meanwhile: impl FnOnce()) {
    let (unfinished, stops) = (AtomicUsize::new(proxies.len() * rounds.len()), AtomicBool::new(false));
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    std::thread::scope(|scope| {
        for (mut client, round) in
            proxies.iter().flat_map(|proxy| rounds.iter().map(|it| (proxy.client(), it)))
        {
            let (unfinished, stops) = (&unfinished, &stops);
            scope.spawn(move || {
                let _stop = Stop(stops);
                for done in (1..).take_while(|_| !stops.load(Ordering::Relaxed)) {
                    round(&mut client);
                    unfinished.fetch_sub(usize::from(done == count), Ordering::Relaxed);
                }
            });
        }
        let _stop = Stop(&stops);
        meanwhile();
        wait_until("every client to have its turns", || {
            unfinished.load(Ordering::Relaxed) == 0 || stops.load(Ordering::Relaxed)
        });
    });
}

/// Sends the lines as one transaction, and returns the reply to EXEC.
pub fn transact(client: &mut Client, lines: &[String]) -> Value {
    let lines = ["MULTI"].into_iter().chain(lines.iter().map(String::as_str)).chain(["EXEC"]);
    client.pipeline(lines).pop().unwrap()
}

pub fn number(value: &Value) -> i64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or_else(|| panic!("{value:?} is no number"))
}

pub fn records(server: &Server) -> i64 {
    server.client().integer(["HLEN", RECORDS])
}

#[track_caller]
pub fn wait_until_no_records(cluster: &Cluster) {
    let groups = cluster.status()["groups"].as_array().unwrap().len();
    let primaries = Vec::from_iter((0..groups).map(|group| cluster.primary(group)));
    wait_until("every record to be removed", || primaries.iter().all(|server| records(server) == 0));
}

pub fn pause(server: &Server) {
    server.client().ok("CLIENT PAUSE 600000 WRITE");
}

pub fn unpause(server: &Server) {
    server.client().ok("CLIENT UNPAUSE");
}

/// How far a commit has got. In each, a paused server holds the next request.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Stage {
    Locked,
    Prepared,
    Committed,
    /// Only the home group's record is left.
    Applied,
}

pub const STAGES: [Stage; 4] = [Stage::Locked, Stage::Prepared, Stage::Committed, Stage::Applied];

/// Proxies talk through the first three groups, which a pause would stop, so these transactions use two more.
pub const HOME: usize = 3;
pub const OTHER: usize = 4;

pub fn five_groups(backend: Backend) -> ClusterBuilder {
    two_proxies(backend).groups(5).proxy_flags(&["--backend-timeout", "10m", "--hold-timeout", "10m"])
}

/// Two counters that a transaction raises together.
pub struct Pair {
    pub home: String,
    pub other: String,
}

impl Pair {
    pub fn new(cluster: &Cluster, name: &str) -> Self {
        // The largest part decides which group is home.
        let home = cluster.key_in(HOME, &format!("{name}-with-the-longer-name"));
        Self { home, other: cluster.key_in(OTHER, name) }
    }

    pub fn raising(&self) -> Vec<String> {
        vec![format!("INCR {}", self.home), format!("INCR {}", self.other)]
    }

    pub fn look(&self) -> [&str; 3] {
        ["MGET", &self.home, &self.other]
    }
}

/// Sends a transaction whose first step has the home and the other group, and returns once it is held at `stage`.
pub fn begin_until(cluster: &Cluster, client: &mut Client, lines: &[String], stage: Stage) {
    let (home, other) = (cluster.primary(HOME), cluster.primary(OTHER));
    let holds_a_request = |server: &Server| server.client().info("blocked_clients").as_deref() == Some("1");
    client.ok("MULTI");
    lines.iter().for_each(|line| client.expect(line, "QUEUED"));
    pause(other);
    client.send("EXEC");
    wait_until("the first record to be on its way", || holds_a_request(other));
    let turns = [(home, other), (other, home), (home, other)];
    for (held, let_go) in turns.into_iter().take(stage as usize) {
        pause(held);
        unpause(let_go);
        wait_until("the next request to be on its way", || holds_a_request(held));
    }
}

/// Lets the servers go on, once they have dropped what they held for a client that has gone.
pub fn unpause_after_loss(cluster: &Cluster) {
    for server in [HOME, OTHER].map(|group| cluster.primary(group)) {
        wait_until("the request to be dropped", || {
            server.client().info("blocked_clients").as_deref() == Some("0")
        });
        unpause(server);
    }
}
