//! CLIENT TRACKING: the options that a client chose, and the lanes on which servers honour them.
//!
//! A tracking client has lanes of its own, so each server does the tracking exactly as it would for a
//! direct connection. Whenever one of them is lost or a slot moves, the client is told to flush.

use std::rc::Rc;

use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Protocol, Request, Value};

use super::arguments;
use super::invalidation::{Redirect, Relay};
use crate::backend::{LaneSet, Observer, Spec};
use crate::client::{Client, Session};
use crate::fault::{self, Fault, Outcome, integer, ok};

const CACHING_YES: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$7\r\nCACHING\r\n$3\r\nYES\r\n";
const CACHING_NO: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$7\r\nCACHING\r\n$2\r\nNO\r\n";
/// Each is compared with all the others.
const MAX_PREFIXES: usize = 1024;

#[derive(Clone, Default, PartialEq)]
pub struct Options {
    pub redirect: Option<Redirect>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<Vec<u8>>,
}

pub struct Tracking {
    options: Options,
    /// `None` for a RESP2 client without REDIRECT, which cannot be told anything.
    lanes: Option<(Rc<LaneSet>, Rc<Relay>)>,
}

impl Tracking {
    pub fn has_lanes(&self) -> bool {
        self.lanes.is_some()
    }

    /// Replaces the lanes with ones for `spec`. What the old ones tracked is forgotten with them.
    pub fn open_lanes(&mut self, client: &Rc<Client>, spec: Spec) -> Option<Rc<LaneSet>> {
        if let Some((_, relay)) = self.lanes.as_ref().filter(|(lanes, _)| !lanes.open_lanes().is_empty()) {
            relay.missed();
        }
        self.silence();
        if spec.protocol == Protocol::Resp3 || self.options.redirect.is_some() {
            let relay = Relay::new(client, self.options.clone());
            self.lanes =
                Some((LaneSet::observed(&client.worker, spec, relay.clone(), self.options.broadcast), relay));
        }
        self.lanes.as_ref().map(|(lanes, _)| lanes.clone())
    }

    fn silence(&mut self) {
        if let Some((_, relay)) = self.lanes.take() {
            relay.silence();
        }
    }
}

impl Drop for Tracking {
    fn drop(&mut self) {
        self.silence();
    }
}

impl Options {
    fn modes(&self) -> impl Iterator<Item = &'static str> + use<> {
        let modes = [
            ("bcast", self.broadcast),
            ("optin", self.opt_in),
            ("optout", self.opt_out),
            ("noloop", self.no_loop),
        ];
        modes.into_iter().filter(|(_, set)| *set).map(|(word, _)| word)
    }

    /// The arguments after CLIENT TRACKING ON that a server needs.
    pub fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        let prefixes = self.prefixes.iter().flat_map(|prefix| [&b"PREFIX"[..], prefix]);
        self.modes().map(|mode| mode.as_bytes()).chain(prefixes)
    }

    async fn parse(session: &Session, request: Request<'_>) -> Result<Self, Fault> {
        let (mut options, mut at) = (Self::default(), 3);
        while at < request.len() {
            match (request.arg(at).to_ascii_lowercase().as_slice(), request.get(at + 1)) {
                (b"redirect", Some(_)) if options.redirect.is_some() => {
                    return Err(Fault::new("ERR A client can only redirect to a single other client"));
                }
                (b"redirect", Some(id)) => {
                    options.redirect = Some(Redirect::find(session, arguments::integer(id)? as u64).await?);
                    at += 1;
                }
                (b"prefix", Some(prefix)) => {
                    options.prefixes.push(prefix.to_vec());
                    at += 1;
                }
                (b"bcast", _) => options.broadcast = true,
                (b"optin", _) => options.opt_in = true,
                (b"optout", _) => options.opt_out = true,
                (b"noloop", _) => options.no_loop = true,
                _ => return Err(Fault::syntax()),
            }
            at += 1;
        }
        Ok(options)
    }

    fn check_modes(&self, earlier: Option<&Self>) -> Result<(), Fault> {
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

    fn add_prefixes(&mut self, existing: &[Vec<u8>]) -> Result<(), Fault> {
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

pub(super) async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    let redirect = session.client.profile.borrow().tracking_redirect.map_or(-1, |id| id as i64);
    match command.id {
        CommandId::ClientGetredir => return integer(redirect),
        CommandId::ClientTrackinginfo => return describe(session, redirect),
        _ => {}
    }
    let mut options = Options::parse(session, request).await?;
    if !arguments::switch(request, 2)? {
        stop(session);
        return ok();
    }
    let earlier = session.tracking.as_ref().map(|tracking| &tracking.options);
    options.check_modes(earlier)?;
    options.add_prefixes(earlier.map_or(&[], |earlier| &earlier.prefixes))?;
    if earlier != Some(&options) {
        start(session, options).await;
    }
    ok()
}

async fn start(session: &mut Session, options: Options) {
    let (broadcast, redirect) = (options.broadcast, options.redirect.map_or(0, |redirect| redirect.client));
    // Broadcasts depend on no earlier read, so the old lanes can serve until the new ones do, with no flush.
    let mut earlier = session.tracking.take();
    let lanes = earlier.as_mut().filter(|_| !broadcast).and_then(|earlier| earlier.lanes.take());
    session.tracking = Some(Box::new(Tracking { options, lanes }));
    session.choose_lanes();
    session.client.profile.borrow_mut().tracking_redirect = Some(redirect);
    session.client.profile.borrow_mut().tracking_broadcast = broadcast;
    if session.tracking.as_ref().is_some_and(|tracking| tracking.has_lanes()) {
        session.lanes.settled().await;
    }
}

pub(super) fn stop(session: &mut Session) {
    (session.tracking, session.caching) = (None, None);
    session.choose_lanes();
    let profile = &mut *session.client.profile.borrow_mut();
    (profile.tracking_redirect, profile.tracking_broadcast, profile.redirect_broken) = (None, false, false);
}

pub(super) fn caching(session: &mut Session, request: &Request<'_>) -> Outcome {
    let Some(Tracking { options, .. }) = session.tracking.as_deref() else {
        return Err(Fault::new(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ));
    };
    session.caching = Some(
        match arguments::choice(*request, 2, &[("yes", true), ("no", false)]).ok_or_else(Fault::syntax)? {
            true if options.opt_in => CACHING_YES,
            false if options.opt_out => CACHING_NO,
            true => {
                return Err(Fault::new(
                    "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
                ));
            }
            false => {
                return Err(Fault::new(
                    "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
                ));
            }
        },
    );
    ok()
}

fn describe(session: &Session, redirect: i64) -> Outcome {
    let options = session.tracking.as_ref().map(|tracking| &tracking.options);
    let mut flags = vec![if options.is_some() { "on" } else { "off" }];
    flags.extend(options.into_iter().flat_map(Options::modes));
    if let Some(caching) = session.caching.filter(|_| options.is_some_and(|mode| mode.opt_in || mode.opt_out))
    {
        flags.insert(flags.len().min(2), if caching == CACHING_YES { "caching-yes" } else { "caching-no" });
    }
    flags.extend(session.client.profile.borrow().redirect_broken.then_some("broken_redirect"));
    session.encode(&fault::map([
        ("flags", Value::Set(flags.into_iter().map(Value::bulk).collect())),
        ("redirect", Value::Integer(redirect)),
        (
            "prefixes",
            Value::Array(
                options.into_iter().flat_map(|options| &options.prefixes).map(Value::bulk).collect(),
            ),
        ),
    ]))
}
