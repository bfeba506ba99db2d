//! Client-side caching. A thread's tracking clients share their connections, and the proxy knows who cached what.
//!
//! The servers report changes to a [`feed`]. Each client is a [`Member`] of one, and sends its requests on that feed's
//! connections. What it reads is noted in the feed's [`table`] when the request is sent, and an invalidation goes behind
//! the replies that the client is owed. So a client may hear of a change that it has already seen, but never misses one.

mod cache;
mod feed;
mod member;
mod options;
mod recipient;
mod table;

use std::rc::Rc;

pub use self::feed::Feeds;
use self::feed::Source;
pub use self::member::Member;
pub use self::options::TrackingOptions;
pub use self::recipient::client_exists;
use slotway_protocol::Protocol;

use crate::backend::{ConnectionSet, Spec};
use crate::base::fault::Fault;
use crate::client::Client;

/// Dropping it ends the tracking.
#[derive(Default)]
pub struct Tracking {
    pub options: TrackingOptions,
    /// `None` for a RESP2 client without REDIRECT, which cannot be told anything.
    membership: Option<(Rc<Member>, Rc<ConnectionSet>)>,
}

impl Tracking {
    /// Joins the feed that suits the options and `spec`. If that is another than before, the client is told to flush.
    pub fn join(&mut self, client: &Rc<Client>, feeds: &Rc<Feeds>, spec: Spec) {
        let can_hear = spec.protocol == Protocol::Resp3 || self.options.redirect.is_some();
        let joined = can_hear.then(|| feeds.get(Source::of(&self.options), spec));
        let stays = |(member, _): &mut (Rc<Member>, _)| {
            joined.as_ref().is_some_and(|(feed, _)| Rc::ptr_eq(&member.feed, feed))
        };
        if let Some((member, _)) = self.membership.take_if(|membership| !stays(membership)) {
            if member.cache.may_hold(None) {
                member.flush();
            }
            member.leave();
        }
        if let Some((feed, connections)) = joined {
            let (member, _) =
                self.membership.get_or_insert_with(|| (Member::join(client, feed), connections));
            member.set_options(&self.options);
        }
    }

    pub fn member(&self) -> Option<Rc<Member>> {
        self.membership.as_ref().map(|(member, _)| member.clone())
    }

    /// The connections on which the client has to send its requests, unless any will do.
    pub fn connections(&self) -> Option<Rc<ConnectionSet>> {
        let (member, connections) = self.membership.as_ref()?;
        (member.feed.source != Source::Writes).then(|| connections.clone())
    }

    /// Waits until a client in broadcast mode hears of every change from now on. Any other is heard of when it reads.
    pub async fn until_live(&self) -> Result<(), Fault> {
        let Some((member, connections)) = self.membership.as_ref().filter(|_| self.options.broadcast) else {
            return Ok(());
        };
        member.cache.is_starting.set(true);
        let outcome = connections.set_up().await;
        member.cache.is_starting.set(false);
        outcome
    }
}

impl Drop for Tracking {
    fn drop(&mut self) {
        self.membership.iter().for_each(|(member, _)| member.leave());
    }
}
