//! A session, written down for the proxy that takes over from this one.

use serde::{Deserialize, Serialize};
use slotway_link::DetachedStream;
use slotway_protocol::Protocol;
use slotway_topology::Blob;
use tokio::sync::{mpsc, oneshot};

use crate::acl;
use crate::backend::Spec;
use crate::client::{Port, Writes};
use crate::commands::tracking;
use crate::listeners::TrackingOptions;
use crate::peers::NameKind;
use crate::session::Session;

/// The way to the proxy that takes over.
#[derive(Clone)]
pub struct Successor {
    pub departures: mpsc::Sender<Departure>,
    /// Whether it can go on with subscribers and tracking clients, which a released one cannot.
    pub takes_listeners: bool,
}

pub enum Departure {
    Client(Box<HandedOverClient>),
    /// Follows a subscriber: all that this proxy had left to write to it. `None` if that passed a limit.
    LastMessages {
        client: u64,
        bytes: Option<Vec<u8>>,
    },
}

/// A client on its way to the proxy that takes over.
pub struct HandedOverClient {
    pub stream: DetachedStream,
    pub snapshot: SessionSnapshot,
    /// What was read from it and not started.
    pub input: Vec<u8>,
}

/// A newer release must be able to read it, so fields are only ever added, each with a default.
#[derive(Serialize, Deserialize)]
pub struct SessionSnapshot {
    pub id: u64,
    pub(super) port: Port,
    /// The topology under which the client's earlier requests ran.
    pub(super) epoch: u64,
    /// The name and id of its user, once it has logged in.
    user: Option<(Blob, u64)>,
    database: u8,
    is_resp3: bool,
    no_touch: bool,
    no_evict: bool,
    readonly: bool,
    muted: bool,
    skip_next_reply: bool,
    name: String,
    library_name: String,
    library_version: String,
    writes: Writes,
    /// Keeps a blocked command's place in its queues.
    #[serde(default)]
    blocked_since_ns: Option<u64>,
    #[serde(default)]
    subscriptions: Vec<(NameKind, Blob)>,
    #[serde(default)]
    tracking: Option<TrackingOptions>,
    /// Whether its last command was CLIENT CACHING.
    #[serde(default)]
    has_sent_caching: bool,
}

impl SessionSnapshot {
    /// Whether a snapshot tells `successor` all. A client that is sent messages would otherwise miss some without knowing.
    pub(super) fn tells_all(session: &Session, successor: &Successor) -> bool {
        let is_listening = session.client.profile.borrow().is_subscriber() || session.tracking.is_some();
        session.is_at_rest()
            && (successor.takes_listeners || !is_listening)
            && session.monitor.is_none()
            && !session.quitting
    }

    pub fn is_subscriber(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    pub(super) fn of(session: &Session) -> Self {
        let (client, profile, account) =
            (&session.client, session.client.profile.borrow(), session.client.login.account());
        Self {
            id: client.id,
            port: client.port,
            epoch: session.routes().topology.epoch,
            user: session.authenticated.then(|| (Blob::from(&account.user.name[..]), account.id)),
            database: session.groups.spec.database,
            is_resp3: session.protocol() == Protocol::Resp3,
            no_touch: session.groups.spec.no_touch,
            no_evict: profile.no_evict,
            readonly: session.readonly,
            muted: client.replies.borrow().muted,
            skip_next_reply: session.skip_next_reply,
            name: profile.name.clone(),
            library_name: profile.library_name.clone(),
            library_version: profile.library_version.clone(),
            writes: client.writes.clone(),
            blocked_since_ns: client.blocked_since_ns.get(),
            subscriptions: session.subscriptions.as_ref().map(|it| it.all_names()).unwrap_or_default(),
            tracking: session.tracking.as_ref().map(|tracking| tracking.options.clone()),
            has_sent_caching: session.groups.caching.is_some(),
        }
    }

    /// Goes on where the other proxy left off. Returns false if the client has to be closed, since its user no
    /// longer allows what it does, or its `last_messages` from there are lost.
    pub(super) async fn resume(
        self,
        session: &mut Session,
        last_messages: Option<oneshot::Receiver<Vec<u8>>>,
    ) -> bool {
        let Self { database, no_touch, readonly, .. } = self;
        let protocol = if self.is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        session.set_spec(Spec { database, protocol, no_touch, ..session.groups.spec });
        (session.readonly, session.skip_next_reply) = (readonly, self.skip_next_reply);
        session.client.set_muted(self.muted);
        session.client.writes.replace(self.writes);
        session.client.blocked_since_ns.set(self.blocked_since_ns);
        {
            let profile = &mut *session.client.profile.borrow_mut();
            (profile.no_evict, profile.readonly, profile.name) = (self.no_evict, readonly, self.name);
            (profile.library_name, profile.library_version) = (self.library_name, self.library_version);
        }
        session.client.leave_seat();
        session.set_authenticated(false);
        if !self.user.is_none_or(|(name, id)| acl::resume(session, &name.0, id)) {
            return false;
        }
        let client = session.client.clone();
        client.defer_pushes();
        if let Some(last_messages) = last_messages {
            let subscriptions = session.subscriptions();
            let is_allowed = subscriptions.arrive(&self.subscriptions).await;
            subscriptions.until_marked().await;
            let (Ok(last_messages), true) = (last_messages.await, is_allowed) else { return false };
            subscriptions.end_handover();
            client.replies.borrow_mut().output.push(&last_messages);
        }
        if let Some(options) = self.tracking {
            tracking::resume(session, options, self.has_sent_caching).await;
        }
        client.release_pushes();
        true
    }
}
