//! A dashboard, and the admin commands that call it.

use std::ops::Deref;
use std::process::Command;

use crate::http::{self, Response};
use crate::{Output, Port, Process, ToCommand, run, tools};

/// `slotway dashboard`, with its store in `folder()/store` unless the flags name another.
pub struct Dashboard {
    process: Process,
    port: Port,
}

impl Dashboard {
    /// Starts a dashboard and waits until it accepts admin commands.
    pub fn start(flags: &[&str]) -> Self {
        let port = Port::reserve();
        let dashboard = Self { process: Process::unstarted(&format!("dashboard on {port}")), port };
        let mut command = tools::slotway();
        command.args(["dashboard", "--listen", &dashboard.address()]).args(flags);
        if !flags.contains(&"--store") {
            command.arg("--store").arg(dashboard.folder().join("store"));
        }
        dashboard.spawn(command);
        dashboard.wait_until_ready();
        dashboard
    }

    /// Kills the dashboard if it runs and starts it again on the same port and store.
    pub fn restart(&self) {
        self.respawn();
        self.wait_until_ready();
    }

    /// Runs an admin command, such as `"group add g4 127.0.0.1:7000"`, whatever its exit code.
    #[track_caller]
    pub fn admin(&self, arguments: impl ToCommand) -> Output {
        run(&mut self.admin_command(arguments))
    }

    /// An admin command to run in another way: with input, or as a [`Process`].
    pub fn admin_command(&self, arguments: impl ToCommand) -> Command {
        let words = arguments.to_command().into_iter().map(|word| String::from_utf8(word).expect("text"));
        let mut command = tools::slotway();
        command.args(words).env("SLOTWAY_DASHBOARD", self.url());
        command
    }

    /// The output of `status --json`.
    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.admin("status --json").success()).expect("status --json prints JSON")
    }

    /// GETs a path.
    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        http::get(&self.address(), path)
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.port.to_string()
    }

    /// `http://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("http://{}", self.port)
    }

    fn wait_until_ready(&self) {
        self.wait_until("/readyz", || http::is_ok(&self.address(), "/readyz"));
    }
}

impl Deref for Dashboard {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
