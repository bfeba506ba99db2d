//! A dashboard, and the admin commands that call it.

use std::ops::Deref;
use std::process::Command;

use crate::http::{self, Response};
use crate::{Build, Output, Port, Process, ToCommand, run};

/// `slotway dashboard`, with its store in `folder()/store` unless the flags name another.
pub struct Dashboard {
    process: Process,
    port: Port,
}

impl Dashboard {
    /// Starts a dashboard and waits until it accepts admin commands.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_from(Build::Current, flags)
    }

    /// [`Self::start`] with either build.
    pub fn start_from(build: Build, flags: &[&str]) -> Self {
        let port = Port::reserve();
        let process = Process::unstarted(&format!("dashboard on {port}")).with_build(build);
        let dashboard = Self { process, port };
        let mut command = build.command();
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

    /// Stops the dashboard with SIGTERM if it runs, and restarts it from the build under test.
    pub fn upgrade(&self) {
        self.respawn_from(Build::Current);
        self.wait_until_ready();
    }

    /// Like [`Self::upgrade`], to the released build.
    pub fn downgrade(&self) {
        self.respawn_from(Build::Released);
        self.wait_until_ready();
    }

    /// Runs an admin command of the dashboard's own build, such as `"group add g4 127.0.0.1:7000"`, whatever its
    /// exit code.
    #[track_caller]
    pub fn admin(&self, arguments: impl ToCommand) -> Output {
        run(&mut self.admin_command(arguments))
    }

    /// [`Self::admin`] with either build's command.
    #[track_caller]
    pub fn admin_from(&self, build: Build, arguments: impl ToCommand) -> Output {
        run(&mut build.substitute_in(&self.admin_command(arguments)))
    }

    /// An admin command to run in another way: with input, or as a [`Process`].
    pub fn admin_command(&self, arguments: impl ToCommand) -> Command {
        let words = arguments.to_command().into_iter().map(|word| String::from_utf8(word).expect("text"));
        let mut command = self.build().command();
        command.args(words).env("SLOTWAY_DASHBOARD", self.url());
        command
    }

    /// The output of `status --json`.
    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        // Tests poll this, and a process for each look would keep a core busy. The command is left what needs
        // more than one request, such as waiting for a leader, and explaining a failure.
        match http::request(&self.address(), "GET", "/api/v1/status", &[], "") {
            Ok(response) if response.status == 200 => response.json(),
            _ => serde_json::from_str(&self.admin("status --json").success())
                .expect("status --json prints JSON"),
        }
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
