//! From arguments to a server that is ready.

use std::ffi::OsString;
use std::io;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;

use mio::Waker;
use rustix::process::{Resource, getrlimit, setrlimit};
use tracing::{error, info};

use super::event_loop::Reactor;
use super::{Server, Stats, WAKE_TOKEN};
use crate::background::Background;
use crate::clock::Clock;
use crate::commands::Handlers;
use crate::config::{self, Config, Startup};
use crate::keyspace::Database;
use crate::memory::{self, Thread};
use crate::persistence::Snapshots;
use crate::replication::Replication;
use crate::tls::Tls;
use crate::{REDIS_VERSION, log, system};

/// Descriptors kept back from clients, for listeners, files and the link to a primary.
const RESERVED_DESCRIPTORS: u64 = 32;

pub(crate) fn run(args: Vec<OsString>) -> Result<(), String> {
    memory::meter_this_thread(Thread::EventLoop);
    let Startup { config, users, notices } = config::read(args)?;
    if config.disables_huge_pages {
        system::disable_huge_pages();
    }
    std::env::set_current_dir(&config.directory)
        .map_err(|error| format!("cannot use the directory {}: {error}", config.directory))?;
    if config.daemonize && supervisor_socket(&config).is_none() {
        system::daemonize().map_err(|error| format!("cannot run in the background: {error}"))?;
    }
    config.verbosity.apply();
    let _log = log::start(&config.log_file, config.log_format)?;
    system::catch_signals();
    info!("slotway node {} is starting, compatible with Redis {REDIS_VERSION}", env!("CARGO_PKG_VERSION"));
    notices.iter().for_each(|notice| info!("{notice}"));

    let logs_to_file = !config.log_file.is_empty();
    let mut server = Server::new(config).map_err(|error| format!("cannot start: {error}"))?;
    let started = server.start(&users);
    match &started {
        Ok(()) => server.serve(),
        Err(message) if logs_to_file => error!("{message}"),
        Err(_) => {}
    }
    // The process is about to end, which frees the data far sooner than dropping it would.
    std::mem::forget(server);
    started
}

/// Where systemd waits to hear that we are ready.
fn supervisor_socket(config: &Config) -> Option<OsString> {
    std::env::var_os("NOTIFY_SOCKET").filter(|_| config.supervised != "no")
}

impl Server {
    fn new(mut config: Config) -> io::Result<Self> {
        config.directory = std::env::current_dir()?.display().to_string();
        let (clock, reactor) = (Clock::new(), Reactor::new()?);
        Ok(Self {
            databases: std::iter::repeat_with(Database::default).take(config.database_count).collect(),
            clients: Default::default(),
            handlers: Handlers::new(),
            acl: Default::default(),
            blocking: Default::default(),
            watches: Default::default(),
            pubsub: Default::default(),
            tracking: Default::default(),
            eviction: Default::default(),
            expires_actively: true,
            scripts: Default::default(),
            running_script: None,
            snapshots: Snapshots::new(&clock),
            aof: None,
            rewrites: Default::default(),
            child: None,
            loading: None,
            replication: Replication::new(),
            diagnostics: Default::default(),
            stats: Stats::default(),
            background: Background::start()?,
            tls: Default::default(),
            run_id: system::random_hex(40),
            waker: Arc::new(Waker::new(reactor.poll.registry(), WAKE_TOKEN)?),
            pause: Default::default(),
            shutdown: Default::default(),
            effects: Default::default(),
            listeners: Default::default(),
            config,
            clock,
            reactor,
        })
    }

    fn start(&mut self, users: &[Vec<Vec<u8>>]) -> Result<(), String> {
        let allowed_clients = self.raise_descriptor_limit();
        if allowed_clients < self.config.max_clients {
            info!("maxclients is lowered to {allowed_clients} by the limit on open files");
            self.config.max_clients = allowed_clients;
        }
        self.diagnostics.configure(&self.config);
        self.load_users(users)?;
        self.tls = Tls::load(&self.config)?;
        self.listen()?;
        let pid_file = &self.config.pid_file;
        if !pid_file.is_empty()
            && let Err(error) = std::fs::write(pid_file, format!("{}\n", std::process::id()))
        {
            info!("cannot write the pid file {pid_file}: {error}");
        }
        self.stats.startup_memory_bytes = memory::used_bytes();
        if let Some(primary) = self.config.primary.clone() {
            self.follow(primary);
        }
        self.load_from_disk()?;
        let ports = [("port", self.config.port), ("TLS port", self.config.tls.port)];
        let open = ports.iter().filter(|(_, port)| *port != 0).map(|(kind, port)| format!(" {kind} {port}"));
        info!("Ready to accept connections on {}{}", self.config.bind, open.collect::<String>());
        if let Some(path) = supervisor_socket(&self.config)
            && let Err(error) = UnixDatagram::unbound().and_then(|socket| socket.send_to(b"READY=1\n", path))
        {
            info!("cannot tell the supervisor that we are ready: {error}");
        }
        Ok(())
    }

    /// Asks for enough descriptors for `maxclients`, and returns how many clients the limit allows.
    pub fn raise_descriptor_limit(&self) -> usize {
        let wanted = self.config.max_clients as u64 + RESERVED_DESCRIPTORS;
        let mut limit = getrlimit(Resource::Nofile);
        if limit.current.is_some_and(|current| current < wanted) {
            limit.current = Some(limit.maximum.map_or(wanted, |maximum| maximum.min(wanted)));
            let _ = setrlimit(Resource::Nofile, limit);
        }
        let granted = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        granted.saturating_sub(RESERVED_DESCRIPTORS).max(1) as usize
    }
}
