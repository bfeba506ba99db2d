//! The server's state and its event loop.

mod admission;
mod connection;
mod cron;
mod dispatch;
mod event_loop;
mod listener;
mod pause;
mod propagation;
mod script_host;
mod shutdown;
mod startup;
mod stats;

use mio::{Token, Waker};
use std::sync::Arc;

pub(crate) use admission::Needs;
pub(crate) use propagation::Targets;
pub(crate) use script_host::RunningScript;
pub(crate) use shutdown::ShutdownOptions;
pub(crate) use startup::run;
pub(crate) use stats::Stats;

use crate::acl::Acl;
use crate::background::Background;
use crate::blocking::Blocking;
use crate::client::{ClientKey, Clients};
use crate::clock::Clock;
use crate::commands::Handlers;
use crate::config::Config;
use crate::diagnostics::Diagnostics;
use crate::keyspace::{Database, Eviction};
use crate::persistence::{AppendOnlyFile, Child, Loading, Rewrites, Snapshots};
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::script::Scripts;
use crate::tracking::Tracking;
use crate::transaction::Watches;

/// Anything but a client, whose token is its key. These only wake the loop, which then looks at them all.
pub(crate) const WAKE_TOKEN: Token = Token(usize::MAX);
pub(crate) const CHILD_TOKEN: Token = Token(usize::MAX - 1);
const LISTENER_TOKEN: Token = Token(usize::MAX - 2);

/// Everything the node knows. Each subsystem keeps its state in one field and its logic in an `impl Server`
/// block beside that state's type.
pub(crate) struct Server {
    pub config: Config,
    pub clock: Clock,
    pub databases: Vec<Database>,
    pub clients: Clients,
    pub handlers: Handlers,
    pub acl: Acl,
    pub blocking: Blocking,
    pub watches: Watches,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub eviction: Eviction,
    pub expires_actively: bool,
    pub scripts: Scripts,
    pub running_script: Option<RunningScript>,
    pub snapshots: Snapshots,
    pub aof: Option<AppendOnlyFile>,
    pub rewrites: Rewrites,
    pub child: Option<Child>,
    pub loading: Option<Loading>,
    pub replication: Replication,
    pub diagnostics: Diagnostics,
    pub stats: Stats,
    pub background: Background,
    pub tls: crate::tls::Tls,
    pub run_id: String,
    pub waker: Arc<Waker>,
    pub pause: pause::Pause,
    pub shutdown: shutdown::Shutdown,
    effects: propagation::Effects,
    listeners: listener::Listeners,
    reactor: event_loop::Reactor,
}

impl Server {
    /// Registers a source of readiness other than a client.
    pub fn register(&self, source: &mut dyn mio::event::Source, token: Token) -> std::io::Result<()> {
        self.reactor.poll.registry().register(source, token, mio::Interest::READABLE)
    }

    /// The database that `index` names, if there is one.
    pub fn database_index(&self, index: i64) -> Option<usize> {
        usize::try_from(index).ok().filter(|&index| index < self.databases.len())
    }

    /// Whether `key`'s client must give a password before anything else.
    #[inline]
    pub fn needs_authentication(&self, key: ClientKey) -> bool {
        !self.clients[key].authenticated && !self.acl.default_user.borrow().admits_anyone()
    }
}
