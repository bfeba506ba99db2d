//! A cluster in which every connection is TLS, with a certificate at both ends.

use std::fs;
use std::ops::Deref;
use std::process::Command;

use serde_json::Value;
use slotway_harness::{
    Authority, Backend, Client, Etcd, Identity, Output, Port, Process, Trust, assert_reply, http,
    on_both_backends, run, tools, wait_until,
};

const KEYS: usize = 200;

/// One authority, and the certificate that every part shows.
struct Site {
    authority: Authority,
    identity: Identity,
    trust: Trust,
}

struct Part {
    process: Process,
    port: Port,
}

impl Deref for Part {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl Site {
    fn new() -> Self {
        let authority = Authority::generate();
        let identity = authority.issue("host", &["127.0.0.1"]);
        Self { trust: Trust::new(&authority, Some(&identity)), authority, identity }
    }

    /// `slotway` with the authority, the certificate and the key in the variables that have these prefixes.
    fn slotway(&self, prefixes: &[&str], arguments: &str) -> Command {
        let mut command = tools::slotway();
        for prefix in prefixes {
            command.env(format!("SLOTWAY_{prefix}_CA_FILE"), self.authority.ca_file());
            command.env(format!("SLOTWAY_{prefix}_CERT_FILE"), &self.identity.certificate);
            command.env(format!("SLOTWAY_{prefix}_KEY_FILE"), &self.identity.key);
        }
        command.args(arguments.split(' '));
        command
    }

    fn server(&self, backend: Backend) -> Part {
        let (port, mut command) = (Port::reserve(), backend.command());
        command.args(["--port", "0", "--tls-port", &port.number().to_string(), "--bind", "127.0.0.1"]);
        command.args(["--tls-replication", "yes", "--tls-ca-cert-file", &self.authority.ca_file()]);
        command.args(["--tls-cert-file", &self.identity.certificate, "--tls-key-file", &self.identity.key]);
        command.args(["--save", "", "--repl-diskless-sync-delay", "0"]);
        let process = Process::start(&format!("{backend:?} on {port}"), command);
        process.wait_until("its port", || port.is_open());
        Part { process, port }
    }

    /// A dashboard or a proxy, once `/readyz` answers on `http_port`, which is by default its own.
    fn start(&self, arguments: &str, http_port: Option<&Port>) -> Part {
        let port = Port::reserve();
        let flags = format!("--listen {port} --backend-tls --tls-client-certificates required");
        let command =
            self.slotway(&["TLS", "BACKEND_TLS", "DASHBOARD", "IMPORT"], &format!("{arguments} {flags}"));
        let process = Process::start(&format!("{arguments} on {port}"), command);
        process.wait_until("/readyz", || is_ready(http_port.unwrap_or(&port), &self.trust));
        Part { process, port }
    }

    fn proxy(&self, dashboard: &Part, admin_port: &Port) -> Part {
        let dashboard = &dashboard.port;
        self.start(
            &format!("proxy --threads 1 --dashboard https://{dashboard} --admin-listen {admin_port}"),
            Some(admin_port),
        )
    }

    #[track_caller]
    fn admin(&self, dashboard: &Part, arguments: &str) -> Output {
        run(&mut self.slotway(&["DASHBOARD"], &format!("{arguments} --dashboard https://{}", dashboard.port)))
    }

    fn get(&self, port: &Port, path: &str) -> http::Response {
        http::get_tls(&port.to_string(), path, &self.trust).unwrap()
    }

    fn client(&self, port: &Port) -> Client {
        Client::connect_tls(&port.to_string(), &self.trust)
    }
}

fn is_ready(port: &Port, trust: &Trust) -> bool {
    http::get_tls(&port.to_string(), "/readyz", trust).is_ok_and(|response| response.status == 200)
}

fn answers(client: std::io::Result<Client>) -> bool {
    client.and_then(|mut client| client.try_call("PING")).is_ok_and(|reply| reply.as_error().is_none())
}

fn a_cluster_on_tls_moves_slots_imports_and_fails_over(backend: Backend) {
    let site = Site::new();
    let (sentinel_port, admin_port) = (Port::reserve(), Port::reserve());
    let servers = [(); 3].map(|()| site.server(backend));
    let dashboard = site.start(&format!("dashboard --store store --sentinel-listen {sentinel_port}"), None);
    let admin = |arguments: &str| site.admin(&dashboard, arguments).success();
    let primary =
        || -> Value { site.get(&dashboard.port, "/api/v1/status").json()["groups"][0]["primary"].take() };
    admin(&format!("create --replicas 1 --yes redis://{} {}", servers[0].port, servers[1].port));
    let proxy = site.proxy(&dashboard, &admin_port);
    let mut client = site.client(&proxy.port);
    let large = "x".repeat(2_000_000);
    client.ok(["SET", "large", &large]);
    let replies = client.pipeline((0..KEYS).map(|number| format!("SET key:{number} {number}")));
    replies.iter().for_each(|reply| assert_reply(reply, "OK"));

    let mut verify =
        site.slotway(&["DASHBOARD"], &format!("verify --clients 1 --dashboard https://{}", dashboard.port));
    verify.args(["--tls-ca-file", &site.authority.ca_file(), "--tls-cert-file", &site.identity.certificate]);
    verify.args(["--tls-key-file", &site.identity.key]);
    let verify = Process::start("verify", verify);
    verify.wait_until("its first counter", || client.integer("DBSIZE") > KEYS as i64 + 1);
    admin(&format!("group add g2 {}", servers[2].port));
    admin("move --slots 0-9999 --to g2 --yes");
    admin("failover g1 --yes");
    assert_eq!(primary(), servers[1].port.to_string());
    assert!(verify.interrupt().success(), "{}", verify.log());
    assert!(site.client(&servers[2].port).integer("DBSIZE") > KEYS as i64 / 2);

    let source = site.server(backend);
    site.client(&source.port).ok("SET imported yes");
    admin(&format!("import rediss://{} --yes --detach", source.port));
    client.eventually("GET imported", "yes");
    wait_until("the import to finish", || site.admin(&dashboard, "jobs finish 2").code == Some(0));

    wait_until("the old primary to follow", || site.admin(&dashboard, "check").code == Some(0));
    servers[1].kill();
    wait_until("a failover", || primary() == servers[0].port.to_string());
    for number in 0..KEYS {
        client.eventually(format!("GET key:{number}"), number.to_string().as_str());
    }
    assert!(client.text("GET large") == large);

    let proxy_port = proxy.port.number().to_string();
    let mut sentinel = site.client(&sentinel_port);
    sentinel.eventually("SENTINEL get-master-addr-by-name slotway", ("127.0.0.1", proxy_port.as_str()));
    assert!(site.get(&admin_port, "/metrics").body.contains("slotway_proxy_"));

    let anonymous = Trust::new(&site.authority, None);
    for port in [&proxy.port, &sentinel_port].map(Port::to_string) {
        assert!(!answers(Client::try_connect(&port)) && !answers(Client::try_connect_tls(&port, &anonymous)));
    }
    for port in [&dashboard.port, &admin_port] {
        assert!(!http::is_ok(&port.to_string(), "/readyz") && !is_ready(port, &anonymous));
    }
}
on_both_backends!(a_cluster_on_tls_moves_slots_imports_and_fails_over);

#[test]
fn a_follower_passes_requests_on_over_https() {
    let (site, etcd) = (Site::new(), Etcd::start(1));
    let [leader, follower] = [(); 2].map(|()| site.start(&format!("dashboard --store {}", etcd.url()), None));
    assert_eq!(site.get(&follower.port, "/metrics").metric("slotway_dashboard_leader"), 0.0);
    let server = site.server(Backend::Node);
    site.admin(&follower, &format!("create --replicas 0 --yes {}", server.port)).success();
    assert_eq!(
        site.get(&leader.port, "/api/v1/status").json()["groups"][0]["primary"],
        server.port.to_string()
    );
}

#[test]
fn what_another_authority_signed_is_refused_with_the_cause() {
    let (site, stranger) = (Site::new(), Site::new());
    let dashboard = site.start("dashboard --store store", None);
    let server = stranger.server(Backend::Node);
    site.admin(&dashboard, &format!("create --replicas 0 --yes {}", server.port)).expect(1, "UnknownIssuer");
    stranger.admin(&dashboard, "status").expect(1, "UnknownIssuer");
    let own = site.server(Backend::Node);
    site.admin(&dashboard, &format!("create --replicas 0 --yes localhost:{}", own.port.number()))
        .expect(1, "not valid for name");
    site.admin(&dashboard, &format!("create --replicas 0 --yes {}", own.port)).success();
    site.admin(&dashboard, &format!("import rediss://{} --yes", server.port)).expect(1, "import_ca_file");
}

#[test]
fn a_whole_cluster_changes_its_authority_without_a_restart() {
    let (site, next, admin_port) = (Site::new(), Site::new(), Port::reserve());
    let (server, dashboard) = (site.server(Backend::Node), site.start("dashboard --store store", None));
    site.admin(&dashboard, &format!("create --replicas 0 --yes {}", server.port)).success();
    let proxy = site.proxy(&dashboard, &admin_port);
    let mut client = site.client(&proxy.port);
    client.ok("SET key value");

    // Half-way through a renewal, the certificate does not match its key.
    fs::copy(&next.identity.certificate, &site.identity.certificate).unwrap();
    for part in [&dashboard, &proxy] {
        part.allow_error("cannot be used with the certificate");
        part.hang_up();
        part.wait_for_log("the old settings stay in force");
    }
    assert!(is_ready(&dashboard.port, &site.trust) && is_ready(&admin_port, &site.trust));

    fs::copy(&next.identity.key, &site.identity.key).unwrap();
    fs::copy(next.authority.ca_file(), site.authority.ca_file()).unwrap();
    [&server, &dashboard, &proxy].iter().for_each(|part| part.hang_up());
    for port in [&dashboard.port, &admin_port] {
        wait_until("the new certificate", || is_ready(port, &next.trust));
        assert!(!is_ready(port, &site.trust));
    }
    server.wait_for_log("reloaded the certificates");
    client.expect("GET key", "value");

    // Each of these makes both servers dial again, with what they have reloaded.
    next.client(&server.port).integer("CLIENT KILL TYPE normal");
    next.client(&proxy.port).eventually("GET key", "value");
    wait_until("a sound cluster", || next.admin(&dashboard, "check").code == Some(0));
    dashboard.respawn();
    wait_until("the dashboard", || is_ready(&dashboard.port, &next.trust));
    client.eventually("SCRIPT FLUSH", "OK");
}
