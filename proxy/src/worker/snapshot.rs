//! A session, written down for the proxy that takes over from this one.

use serde::{Deserialize, Serialize};
use slotway_link::DetachedStream;
use slotway_protocol::Protocol;
use slotway_topology::Blob;

use crate::acl;
use crate::backend::Spec;
use crate::client::{Port, Writes};
use crate::session::Session;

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
    pub(super) id: u64,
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
}

impl SessionSnapshot {
    /// Whether a snapshot tells all. A client that is sent messages would miss some without knowing.
    pub(super) fn tells_all(session: &Session) -> bool {
        let is_listening = session.client.profile.borrow().is_subscriber() || session.monitor.is_some();
        session.is_at_rest() && !is_listening && session.tracking.is_none() && !session.quitting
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
        }
    }

    /// Goes on where the other proxy left off. Returns false if the client's user no longer exists.
    pub(super) fn resume(self, session: &mut Session) -> bool {
        let Self { database, no_touch, readonly, .. } = self;
        let protocol = if self.is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        session.set_spec(Spec { database, protocol, no_touch, ..session.groups.spec });
        (session.readonly, session.skip_next_reply) = (readonly, self.skip_next_reply);
        session.client.set_muted(self.muted);
        session.client.writes.replace(self.writes);
        let mut profile = session.client.profile.borrow_mut();
        (profile.no_evict, profile.readonly, profile.name) = (self.no_evict, readonly, self.name);
        (profile.library_name, profile.library_version) = (self.library_name, self.library_version);
        drop(profile);
        session.set_authenticated(false);
        self.user.is_none_or(|(name, id)| acl::resume(session, &name.0, id))
    }
}
