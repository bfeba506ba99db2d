//! What a client's commands have set, and its way to the groups.

mod fan_out;
mod groups;
mod locked;
mod part;
mod part_script;
mod pass;
mod steps;
mod transaction;
mod watch;

use std::cell::{Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use slotway_coordination::proxy::Routes;
use slotway_protocol::command::Command;
use slotway_protocol::{Protocol, Request, Value, encode};

pub use self::fan_out::end_change;
pub use self::groups::Groups;
pub use self::locked::Needs;
pub use self::part::Part;
pub use self::pass::Pass;
pub use self::steps::{MAX_RECORDED_BYTES, PLANNED, RECORDS, Steps, interrupted, too_large};
pub use self::transaction::{Queued, QueuedCommand, Transaction};
pub use self::watch::Watch;
use crate::backend::Spec;
use crate::base::config::Config;
use crate::base::fault::{Fault, Outcome, build};
use crate::client::{Client, Clients, Port, UNAUTHENTICATED_LIMIT_BYTES};
use crate::dashboard::Dashboard;
use crate::listeners::key_waits::KeyWaits;
use crate::listeners::{Listeners, Monitor, Subscriptions, Tracking};
use crate::process::{Mailboxes, Process};
use crate::routing::nodes::Share;
use crate::routing::placement::Placement;
use crate::routing::venues::{Venue, Venues};
use crate::routing::{Catalog, SeenScripts, Splitter};

/// What a thread's sessions keep in common, to save asking the servers or allocating.
pub struct Caches {
    pub catalog: Catalog,
    pub scripts: SeenScripts,
    pub venues: Venues,
    pub key_waits: KeyWaits,
    pub splitter: RefCell<Splitter>,
}

impl Caches {
    pub fn new(key_waits: KeyWaits) -> Self {
        let (catalog, scripts, venues, splitter) = Default::default();
        Self { catalog, scripts, venues, key_waits, splitter }
    }
}

/// Where a client's unanswered requests went, as far as ordering needs to know.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Unanswered {
    #[default]
    Reads,
    ReplicaReads,
    WritesOn(u16),
    WritesOnSeveral,
}

pub struct Session {
    pub client: Rc<Client>,
    pub groups: Groups,
    pub caches: Rc<Caches>,
    pub listeners: Rc<Listeners>,
    pub dashboard: Arc<Dashboard>,
    pub authenticated: bool,
    pub readonly: bool,
    pub skip_next_reply: bool,
    pub quitting: bool,
    /// While EXEC runs commands one by one, none of them may block.
    pub in_exec: bool,
    pub is_for_script: bool,
    pub transaction: Option<Transaction>,
    pub watch: Option<Box<Watch>>,
    pub tracking: Option<Box<Tracking>>,
    pub subscriptions: Option<Box<Subscriptions>>,
    pub monitor: Option<Monitor>,
    pub unanswered: Unanswered,
    /// The groups from which the client has heard nothing since the hot-key cache last synced for it.
    pub synced_groups: Vec<u16>,
    /// Hits in that cache, which earn its pipeline a wait for a sync.
    pub unspent_hits: u8,
    /// The error with which the slow path is to answer the next request.
    pub refusal: Option<Box<Fault>>,
}

impl Session {
    pub fn new(
        groups: Groups,
        caches: Rc<Caches>,
        listeners: Rc<Listeners>,
        dashboard: Arc<Dashboard>,
    ) -> Self {
        let mut session = Self::logged_in(groups, caches, listeners, dashboard);
        let _ = session.log_out();
        session
    }

    fn logged_in(
        groups: Groups,
        caches: Rc<Caches>,
        listeners: Rc<Listeners>,
        dashboard: Arc<Dashboard>,
    ) -> Self {
        Self {
            client: groups.client.clone(),
            groups,
            caches,
            listeners,
            dashboard,
            authenticated: true,
            readonly: false,
            skip_next_reply: false,
            quitting: false,
            in_exec: false,
            is_for_script: false,
            transaction: None,
            watch: None,
            tracking: None,
            subscriptions: None,
            monitor: None,
            unanswered: Unanswered::default(),
            synced_groups: Vec::new(),
            unspent_hits: 0,
            refusal: None,
        }
    }

    /// A session for the commands that a script calls on this client's behalf. They track nothing.
    pub fn for_script(&self, groups: Groups) -> Self {
        let connections = groups.backends.shared(groups.spec);
        let groups = Groups { connections, tracking: None, caching: None, ..groups };
        let mut session =
            Self::logged_in(groups, self.caches.clone(), self.listeners.clone(), self.dashboard.clone());
        (session.in_exec, session.is_for_script) = (true, true);
        session
    }

    /// Puts the client in the state in which a new one starts, as far as users go. It fails if only the default user's limit
    /// on connections keeps the client from being logged in.
    pub fn log_out(&mut self) -> Result<(), Fault> {
        let account = self.client.clients.accounts().default_user().clone();
        let is_open = account.user.is_enabled && self.client.clients.need_no_password();
        self.client.leave_seat();
        let seated = if is_open { self.client.take_seat(&account, false) } else { Ok(()) };
        self.set_authenticated(is_open && seated.is_ok());
        self.client.login.set(account);
        seated
    }

    pub fn set_authenticated(&mut self, authenticated: bool) {
        self.authenticated = authenticated;
        let limit = self.config().client_limit_bytes();
        self.client.limit_bytes.set(if authenticated { limit } else { UNAUTHENTICATED_LIMIT_BYTES });
    }

    /// Changes the database, the protocol or NO-TOUCH, and with them the connections.
    pub fn set_spec(&mut self, spec: Spec) {
        if std::mem::replace(&mut self.groups.spec, spec) == spec {
            return;
        }
        let mut profile = self.client.profile.borrow_mut();
        (profile.database, profile.protocol, profile.no_touch) =
            (spec.database, spec.protocol, spec.no_touch);
        drop(profile);
        self.choose_connections();
    }

    pub fn choose_connections(&mut self) {
        let Groups { backends, spec, connections, tracking: member, .. } = &mut self.groups;
        self.tracking
            .iter_mut()
            .for_each(|tracking| tracking.join(&self.client, &self.listeners.feeds, *spec));
        *member = self.tracking.as_ref().and_then(|tracking| tracking.member());
        let tracked = self.tracking.as_ref().and_then(|tracking| tracking.connections());
        *connections = tracked.unwrap_or_else(|| backends.shared(*spec));
    }

    /// The client's subscriptions, of which there may be none.
    pub fn subscriptions(&mut self) -> &Subscriptions {
        self.subscriptions
            .get_or_insert_with(|| Box::new(Subscriptions::new(&self.client, &self.listeners.channels)))
    }

    pub fn process(&self) -> &Process {
        &self.client.thread.process
    }

    pub fn config(&self) -> Rc<Config> {
        self.client.thread.config()
    }

    /// Every thread's clients.
    pub fn clients(&self) -> &Mailboxes<Clients> {
        &self.client.clients.mailboxes
    }

    /// The routes for a stretch of work that does not await.
    pub fn routes(&self) -> Ref<'_, Routes> {
        self.groups.gate.routes()
    }

    /// The routes for work that awaits.
    pub fn snapshot(&self) -> Arc<Routes> {
        self.groups.gate.snapshot()
    }

    #[inline]
    pub fn database(&self) -> u8 {
        self.groups.spec.database
    }

    pub fn protocol(&self) -> Protocol {
        self.groups.spec.protocol
    }

    /// Where a script runs. A transaction that has a lock has no use for a guard.
    #[inline]
    pub fn venue(
        &self,
        place: (&Routes, u8),
        command: &Command,
        request: &Request<'_>,
        placement: Placement,
    ) -> Venue {
        match self.caches.venues.choose(&self.client.thread, place, command, request, placement) {
            Venue::Guarded(..) if self.groups.work.is_some() => Venue::Proxy,
            venue => venue,
        }
    }

    pub fn is_cluster_client(&self) -> bool {
        self.client.port == Port::Cluster
    }

    /// The part of the keyspace that the client is told of.
    pub fn share(&self, routes: &Routes) -> Share {
        if self.is_cluster_client() { Share::of_node(self.process(), routes) } else { Share::WHOLE }
    }

    /// What HELLO and INFO say this server is.
    pub fn mode(&self) -> &'static str {
        if self.is_cluster_client() { "cluster" } else { "standalone" }
    }

    /// In RESP2 a subscriber may send only a few commands, since replies and messages look alike.
    pub fn is_resp2_subscriber(&self) -> bool {
        self.protocol() == Protocol::Resp2
            && self.subscriptions.as_ref().is_some_and(|subscriptions| subscriptions.is_active())
    }

    /// Whether the client is in a state that the fast path knows nothing of.
    pub fn is_restricted(&self) -> bool {
        !self.authenticated || self.skip_next_reply || self.monitor.is_some() || self.is_resp2_subscriber()
    }

    /// Notes that a request goes to `group`, whose reply may be newer than the hot-key cache.
    #[inline]
    pub fn note_use(&mut self, group: u16) {
        if !self.synced_groups.is_empty() {
            self.synced_groups.retain(|synced| *synced != group);
        }
    }

    /// Ends what lasts for one command or one transaction.
    #[inline]
    pub fn finish_command(&mut self, command: Option<&Command>) {
        if self.groups.caching.is_some()
            && self.transaction.is_none()
            && command.is_none_or(|command| !command.name.starts_with("client|"))
        {
            self.groups.caching = None;
        }
    }

    /// Whether no transaction is under way.
    pub fn is_at_rest(&self) -> bool {
        self.transaction.is_none() && self.watch.is_none()
    }

    /// Takes the open transaction out of the session.
    pub fn close_transaction(&mut self) -> Option<Transaction> {
        self.client.queued.set(None);
        self.transaction.take()
    }

    /// Notes that a request was refused, which dooms the open transaction if there is one.
    pub fn doom_transaction(&mut self) {
        if let Some(transaction) = &mut self.transaction {
            (transaction.failed, transaction.queued, transaction.bytes) = (true, Vec::new(), 0);
            self.client.queued.set(Some((0, 0)));
        }
    }

    pub async fn unwatch(&mut self) {
        self.client.profile.borrow_mut().watched_keys = 0;
        if let Some(watch) = self.watch.take() {
            watch.release().await;
        }
    }

    /// A reply that is text for people.
    pub fn text(&self, text: impl AsRef<[u8]>) -> Outcome {
        Ok(build(|out| encode::verbatim(out, self.protocol(), text)))
    }

    /// A reply in this client's protocol.
    pub fn encode(&self, value: &Value) -> Outcome {
        Ok(build(|out| value.encode(out, self.protocol())))
    }
}
