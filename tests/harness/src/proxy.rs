//! A proxy.

use std::ops::Deref;
use std::process::Command;

use crate::http::{self, Response};
use crate::{Build, Client, Port, Process};

/// `slotway proxy`, with one thread unless the flags say otherwise.
pub struct Proxy {
    process: Process,
    port: Port,
    admin_port: Port,
}

impl Proxy {
    /// Starts a proxy and waits until it is ready, which takes a cluster that has been created.
    pub fn start(dashboard_url: &str, flags: &[&str]) -> Self {
        Self::start_from(Build::Current, dashboard_url, flags)
    }

    /// [`Self::start`] with either build.
    pub fn start_from(build: Build, dashboard_url: &str, flags: &[&str]) -> Self {
        let proxy = Self::launch_from(build, dashboard_url, flags, |command| command);
        proxy.wait_until_ready();
        proxy
    }

    /// Starts a proxy and waits only for `/healthz`. `adjust` may add to its command or wrap it.
    pub fn launch(dashboard_url: &str, flags: &[&str], adjust: impl FnOnce(Command) -> Command) -> Self {
        Self::launch_from(Build::Current, dashboard_url, flags, adjust)
    }

    /// [`Self::launch`] with either build.
    pub fn launch_from(
        build: Build,
        dashboard_url: &str,
        flags: &[&str],
        adjust: impl FnOnce(Command) -> Command,
    ) -> Self {
        let (port, admin_port) = (Port::reserve(), Port::reserve());
        let mut command = build.command();
        command.args(["proxy", "--listen", &port.to_string(), "--dashboard", dashboard_url]);
        command.args(["--admin-listen", &admin_port.to_string()]).args(flags);
        if !flags.contains(&"--threads") {
            command.args(["--threads", "1"]);
        }
        let process = Process::start(&format!("proxy on {port}"), adjust(command)).with_build(build);
        process.wait_until("/healthz", || http::is_ok(&admin_port.to_string(), "/healthz"));
        Self { process, port, admin_port }
    }

    /// Kills the proxy if it runs, starts it again on the same ports and waits until it is ready.
    pub fn restart(&self) {
        self.respawn();
        self.wait_until_ready();
    }

    /// Stops the proxy with SIGTERM if it runs, and restarts it from the build under test.
    pub fn upgrade(&self) {
        self.respawn_from(Build::Current);
        self.wait_until_ready();
    }

    /// Like [`Self::upgrade`], to the released build.
    pub fn downgrade(&self) {
        self.respawn_from(Build::Released);
        self.wait_until_ready();
    }

    /// Waits for `/readyz`.
    pub fn wait_until_ready(&self) {
        self.wait_until("/readyz", || http::is_ok(&self.admin_address(), "/readyz"));
    }

    /// A new RESP2 connection.
    pub fn client(&self) -> Client {
        Client::connect(&self.address())
    }

    /// GETs a path from the admin port.
    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        http::get(&self.admin_address(), path)
    }

    /// Where clients connect: `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.port.to_string()
    }

    /// The number of the clients' port.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Where HTTP is served: `127.0.0.1:PORT`.
    pub fn admin_address(&self) -> String {
        self.admin_port.to_string()
    }
}

impl Deref for Proxy {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
