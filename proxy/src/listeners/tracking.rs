//! The options that a tracking client chose, and the connections on which servers honour them.
//!
//! A tracking client has connections of its own, so each server does the tracking exactly as it would for a direct
//! connection. Whenever one of them is lost or a slot moves, the client is told to flush.

use std::rc::Rc;

use slotway_protocol::Protocol;

use super::invalidation::{Redirect, Relay};
use crate::backend::{Backends, ConnectionSet, Observer, Spec};
use crate::base::fault::Fault;
use crate::client::Client;

/// Each is compared with all the others.
const MAX_PREFIXES: usize = 1024;

#[derive(Clone, Default, PartialEq)]
pub struct TrackingOptions {
    pub redirect: Option<Redirect>,
    pub broadcast: bool,
    pub opt_in: bool,
    pub opt_out: bool,
    pub no_loop: bool,
    pub prefixes: Vec<Vec<u8>>,
}

pub struct Tracking {
    pub options: TrackingOptions,
    /// `None` for a RESP2 client without REDIRECT, which cannot be told anything.
    connections: Option<(Rc<ConnectionSet>, Rc<Relay>)>,
}

impl Tracking {
    /// It has no connections until [`Self::reconnect`]. Those of an `earlier` one are then told of as lost.
    pub fn new(options: TrackingOptions, earlier: Option<&mut Self>) -> Self {
        Self { options, connections: earlier.and_then(|earlier| earlier.connections.take()) }
    }

    /// Replaces the connections with ones for `spec`. What the old ones tracked is forgotten with them.
    pub fn reconnect(
        &mut self,
        client: &Rc<Client>,
        backends: &Backends,
        spec: Spec,
    ) -> Option<Rc<ConnectionSet>> {
        if let Some((_, relay)) = self.connections.as_ref().filter(|(set, _)| !set.started().is_empty()) {
            relay.missed();
        }
        self.silence();
        let TrackingOptions { redirect, broadcast, .. } = self.options;
        if spec.protocol == Protocol::Resp3 || redirect.is_some() {
            let relay = Relay::new(client, redirect, self.options.arguments().map(Vec::from).collect());
            self.connections = Some((backends.observed(spec, relay.clone(), broadcast), relay));
        }
        self.connections.as_ref().map(|(set, _)| set.clone())
    }

    fn silence(&mut self) {
        if let Some((_, relay)) = self.connections.take() {
            relay.silence();
        }
    }
}

impl Drop for Tracking {
    fn drop(&mut self) {
        self.silence();
    }
}

impl TrackingOptions {
    pub fn modes(&self) -> impl Iterator<Item = &'static str> + use<> {
        let modes = [
            ("bcast", self.broadcast),
            ("optin", self.opt_in),
            ("optout", self.opt_out),
            ("noloop", self.no_loop),
        ];
        modes.into_iter().filter(|(_, set)| *set).map(|(word, _)| word)
    }

    /// The arguments after CLIENT TRACKING ON that a server needs.
    fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        let prefixes = self.prefixes.iter().flat_map(|prefix| [&b"PREFIX"[..], prefix]);
        self.modes().map(|mode| mode.as_bytes()).chain(prefixes)
    }

    pub fn check_modes(&self, earlier: Option<&Self>) -> Result<(), Fault> {
        let switch =
            "before disabling tracking for this client, and then re-enabling it with a different mode.";
        let conflict = if !self.broadcast && !self.prefixes.is_empty() {
            "PREFIX option requires BCAST mode to be enabled"
        } else if earlier.is_some_and(|earlier| earlier.broadcast != self.broadcast) {
            &format!("You can't switch BCAST mode on/off {switch}")
        } else if self.broadcast && (self.opt_in || self.opt_out) {
            "OPTIN and OPTOUT are not compatible with BCAST"
        } else if self.opt_in && self.opt_out {
            "You can't specify both OPTIN mode and OPTOUT mode"
        } else if earlier
            .is_some_and(|earlier| (self.opt_in && earlier.opt_out) || (self.opt_out && earlier.opt_in))
        {
            &format!("You can't switch OPTIN/OPTOUT mode {switch}")
        } else {
            return Ok(());
        };
        Err(Fault::new(format!("ERR {conflict}")))
    }

    pub fn add_prefixes(&mut self, existing: &[Vec<u8>]) -> Result<(), Fault> {
        if existing.len() + self.prefixes.len() > MAX_PREFIXES {
            return Err(Fault::new(format!("ERR a client can track at most {MAX_PREFIXES} prefixes")));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            let others = existing.iter().map(|other| ("an existing", other));
            let mut others =
                others.chain(self.prefixes[index + 1..].iter().map(|other| ("another provided", other)));
            if let Some((which, other)) =
                others.find(|(_, other)| prefix.starts_with(other) || other.starts_with(prefix))
            {
                let [prefix, other] = [prefix, other].map(|text| String::from_utf8_lossy(text));
                let rule = "Prefixes for a single client must not overlap.";
                return Err(Fault::new(format!(
                    "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. {rule}"
                )));
            }
        }
        // The empty prefix covers every other.
        self.prefixes = if self.broadcast && self.prefixes.is_empty() {
            vec![Vec::new()]
        } else {
            [existing, &self.prefixes].concat()
        };
        self.prefixes.sort();
        Ok(())
    }
}
