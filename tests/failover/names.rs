//! A server whose name gets a new address. nss_wrapper makes a file of the test's own the resolver.

use std::fs;
use std::process::Command;

use slotway_harness::{Backend, Client, Dashboard, Error, Port, Process, Proxy, tools, wait_for};

/// A label this long cannot be put in a DNS query, so a failed look-up never leaves the machine.
const NAME: &str = "a-name-whose-only-label-is-longer-than-the-sixty-three-bytes-that-dns-allows";

#[test]
fn a_name_is_looked_up_anew_for_every_connection() {
    let (dashboard, port) = (Dashboard::start(&[]), Port::reserve());
    let server = Process::unstarted("the named server");
    let hosts = server.folder().join("hosts");
    // The file is replaced whole, and is read again when its size or time changes.
    let publish = |line: &str| {
        fs::write(hosts.with_extension("new"), format!("127.0.0.1 localhost\n{line}\n")).unwrap();
        fs::rename(hosts.with_extension("new"), &hosts).unwrap();
    };
    let resolving = |mut command: Command| {
        command.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", &hosts);
        command
    };
    let move_to = |host: &str, padding: &str| {
        let mut command = Backend::Redis.command();
        command.args(["--bind", host, "--port", &port.number().to_string(), "--protected-mode", "no"]);
        command.args(["--appendonly", "yes", "--appendfsync", "always", "--dir"]).arg(server.folder());
        server.spawn(command);
        wait_for("the server", || Client::try_connect(&format!("{host}:{}", port.number())).ok());
        publish(&format!("{host} {NAME}{padding}"));
    };

    move_to("127.0.0.2", "");
    let mut command = tools::slotway();
    command
        .args(["dashboard", "--listen", &dashboard.address(), "--store"])
        .arg(dashboard.folder().join("store"));
    dashboard.spawn(resolving(command));
    dashboard.restart();
    dashboard.admin(format!("create --yes {NAME}:{}", port.number())).success();
    let proxy = Proxy::launch(&dashboard.url(), &["--hold-timeout", "300ms"], resolving);
    proxy.wait_until_ready();
    proxy.client().eventually("SET key kept", "OK");

    move_to("127.0.0.3", " alias");
    proxy.client().eventually("GET key", "kept");

    publish("");
    proxy.restart();
    proxy.client().expect("GET key", Error("CLUSTERDOWN"));
    move_to("127.0.0.2", "");
    proxy.client().eventually("GET key", "kept");
}
