//! One data server.

use std::ops::Deref;
use std::process::Command;

use crate::{Build, Client, Error, Expected, Port, Process, tools};

/// Which program a data server is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// Redis 7.0, unless `SLOTWAY_TEST_REDIS` names another version.
    Redis,
    /// Redis 7.0, in every run.
    Redis7,
    /// Redis 6.2.
    Redis6,
    /// Redis 7.2, whose formats the node has.
    Redis72,
    /// Redis 8.8.
    Redis8,
    /// Valkey 9.0.
    Valkey,
    /// `slotway node`.
    Node,
}

impl Backend {
    /// The backend that stands for this one in this run.
    pub fn chosen(self) -> Self {
        match (self, std::env::var("SLOTWAY_TEST_REDIS").as_deref()) {
            (Self::Redis, Ok("6.2")) => Self::Redis6,
            (Self::Redis, Ok("8.8")) => Self::Redis8,
            (Self::Redis, Ok("valkey")) => Self::Valkey,
            (Self::Redis, Ok(other)) if other != "7.0" => {
                panic!("SLOTWAY_TEST_REDIS is 6.2, 7.0, 8.8 or valkey")
            }
            _ => self,
        }
    }

    /// For a test of something that Redis 6.2 does not have: Redis 7.0 stands in for it.
    pub fn at_least_7(self) -> Self {
        if self.chosen() == Self::Redis6 { Self::Redis7 } else { self }
    }

    /// The program, without arguments.
    pub fn command(self) -> Command {
        self.command_from(Build::Current)
    }

    fn command_from(self, build: Build) -> Command {
        match self.chosen() {
            Self::Redis | Self::Redis7 => tools::on_path("redis-server"),
            Self::Redis6 => tools::conda_server("redis-server", "6.2"),
            Self::Redis72 => tools::conda_server("redis-server", "7.2"),
            Self::Redis8 => tools::conda_server("redis-server", "8.8"),
            Self::Valkey => tools::conda_server("valkey-server", "9.0"),
            Self::Node => {
                let mut command = build.command();
                command.arg("node");
                command
            }
        }
    }
}

/// A data server with a port and a folder of its own. [`Process`] has its signals and its log.
pub struct Server {
    process: Process,
    backend: Backend,
    port: Port,
}

impl Server {
    /// An empty server that saves nothing.
    pub fn start(backend: Backend) -> Self {
        Self::with_flags(backend, &[])
    }

    /// A server with more flags; see [`Self::spawn_with`].
    pub fn with_flags(backend: Backend, flags: &[&str]) -> Self {
        let server = Self::unstarted(backend);
        server.restart_with(flags);
        server
    }

    /// A port and a folder, so that files can be put in place before [`Self::restart_with`].
    pub fn unstarted(backend: Backend) -> Self {
        Self::unstarted_from(Build::Current, backend)
    }

    /// [`Self::unstarted`] with either build, which matters only to a node.
    pub fn unstarted_from(build: Build, backend: Backend) -> Self {
        let (port, backend) = (Port::reserve(), backend.chosen());
        Self {
            process: Process::unstarted(&format!("{backend:?} on {port}")).with_build(build),
            backend,
            port,
        }
    }

    /// Kills the server if it runs and starts it with `flags`, without waiting for it to be ready.
    ///
    /// The first flag may be a configuration file. Without one, saving and the delay before a full
    /// synchronisation are off unless `flags` name them.
    pub fn spawn_with(&self, flags: &[&str]) {
        let has_file = flags.first().is_some_and(|first| !first.starts_with("--"));
        let (file, flags) = flags.split_at(usize::from(has_file));
        let mut command = self.backend.command_from(self.build());
        command.args(file).args(["--port", &self.port().to_string(), "--bind", "127.0.0.1"]);
        // SORT's ALPHA order follows the locale.
        command.arg("--dir").arg(self.folder()).env("LC_ALL", "C");
        for default in [["--save", ""], ["--repl-diskless-sync-delay", "0"]] {
            if !has_file && !flags.contains(&default[0]) {
                command.args(default);
            }
        }
        command.args(flags);
        self.spawn(command);
    }

    /// Kills the server if it runs and starts it as before, on the same port and folder.
    pub fn restart(&self) {
        self.respawn();
        self.wait_until_ready();
    }

    /// [`Self::restart`] with other flags.
    pub fn restart_with(&self, flags: &[&str]) {
        self.spawn_with(flags);
        self.wait_until_ready();
    }

    /// Stops a node with SIGTERM if it runs, and restarts it from the build under test. It keeps only what it
    /// saves.
    pub fn upgrade(&self) {
        self.respawn_from(Build::Current);
        self.wait_until_ready();
    }

    /// Like [`Self::upgrade`], to the released build.
    pub fn downgrade(&self) {
        self.respawn_from(Build::Released);
        self.wait_until_ready();
    }

    /// Waits until the server answers and has loaded its data.
    pub fn wait_until_ready(&self) {
        let ping = || Client::try_connect(&self.address())?.try_call("PING");
        self.wait_until("an answer to PING", || ping().is_ok_and(|reply| !Error("LOADING").matches(&reply)));
    }

    /// Makes this a replica of `primary` and waits for the first synchronisation.
    pub fn follow(&self, primary: &Server) {
        let mut client = self.client();
        client.ok(format!("REPLICAOF 127.0.0.1 {}", primary.port()));
        self.wait_until("its link to come up", || client.info("master_link_status").as_deref() == Some("up"));
    }

    /// A new RESP2 connection.
    pub fn client(&self) -> Client {
        Client::connect(&self.address())
    }

    /// DBSIZE, without the record that a transaction across groups leaves for a moment after its reply.
    #[track_caller]
    pub fn key_count(&self) -> i64 {
        const RECORD: &str = "EXISTS __slotway__:transactions";
        // A full server refuses MULTI's commands, so the record is looked for on both sides of the count.
        loop {
            let replies = self.client().pipeline([RECORD, "DBSIZE", RECORD]);
            let count = |at: usize| {
                replies[at].as_integer().unwrap_or_else(|| panic!("cannot count keys: {replies:?}"))
            };
            if count(0) == count(2) {
                return count(1) - count(0);
            }
        }
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.port.to_string()
    }

    /// The port's number.
    pub fn port(&self) -> u16 {
        self.port.number()
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
