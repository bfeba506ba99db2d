//! A session, written down for the proxy that takes over from this one.

use serde::{Deserialize, Serialize};
use slotway_protocol::Protocol;
use slotway_topology::Blob;

use super::{Port, Session, Writes};
use crate::acl;
use crate::backend::Spec;

/// A newer release must be able to read it, so fields are only ever added, each with a default.
#[derive(Serialize, Deserialize)]
pub struct Passport {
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

impl Session {
    /// Whether no transaction is under way.
    pub(super) fn is_at_rest(&self) -> bool {
        self.transaction.is_none() && self.watch.is_none()
    }

    /// Whether a passport tells all. A client that is sent messages would miss some without knowing.
    pub(super) fn is_portable(&self) -> bool {
        let is_listening = self.client.profile.borrow().is_subscriber() || self.monitor.is_some();
        self.is_at_rest() && !is_listening && self.tracking.is_none() && !self.quitting
    }

    pub(super) fn passport(&self) -> Passport {
        let (client, profile, account) =
            (&self.client, self.client.profile.borrow(), self.client.login.account());
        Passport {
            id: client.id,
            port: client.port,
            epoch: self.worker.routes().topology.epoch,
            user: self.authenticated.then(|| (Blob::from(&account.user.name[..]), account.id)),
            database: self.spec.database,
            is_resp3: self.protocol() == Protocol::Resp3,
            no_touch: self.spec.no_touch,
            no_evict: profile.no_evict,
            readonly: self.readonly,
            muted: client.replies.borrow().muted,
            skip_next_reply: self.skip_next_reply,
            name: profile.name.clone(),
            library_name: profile.library_name.clone(),
            library_version: profile.library_version.clone(),
            writes: client.writes.clone(),
        }
    }

    /// Goes on where the other proxy left off. Returns false if the client's user no longer exists.
    pub(super) fn resume(&mut self, passport: Passport) -> bool {
        let Passport { database, no_touch, readonly, .. } = passport;
        let protocol = if passport.is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        self.set_spec(Spec { database, protocol, no_touch, ..self.spec });
        (self.readonly, self.skip_next_reply) = (readonly, passport.skip_next_reply);
        self.client.set_muted(passport.muted);
        self.client.writes.replace(passport.writes);
        let mut profile = self.client.profile.borrow_mut();
        (profile.no_evict, profile.readonly, profile.name) = (passport.no_evict, readonly, passport.name);
        (profile.library_name, profile.library_version) = (passport.library_name, passport.library_version);
        drop(profile);
        self.set_authenticated(false);
        passport.user.is_none_or(|(name, id)| acl::resume(self, &name.0, id))
    }
}
