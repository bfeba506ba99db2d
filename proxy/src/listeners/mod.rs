//! What servers send unasked, on its way to clients: messages, invalidations and MONITOR's lines.
//!
//! A thread's clients share the connections that bring it, so those do not grow in number with the clients.

pub mod hot_cache;
pub mod key_waits;

mod invalidation;
mod monitor;
mod pubsub;
mod tracking;

use std::rc::Rc;
use std::sync::Arc;

use self::hot_cache::HotCache;
pub use self::monitor::Monitor;
use self::monitor::Monitors;
use self::pubsub::Channels;
pub use self::pubsub::{Subscriptions, add_receivers, counting};
use self::tracking::Feeds;
pub use self::tracking::{Member, Tracking, TrackingOptions, client_exists};
use crate::backend::Backends;
use crate::peers::Peers;
use crate::process::{Mailboxes, Thread};
use crate::routing::Gate;
use crate::routing::nodes::Share;

/// One thread's.
pub struct Listeners {
    pub channels: Rc<Channels>,
    pub feeds: Rc<Feeds>,
    pub hot_cache: HotCache,
    pub monitors: Monitors,
    pub peers: Arc<Peers>,
    /// Every thread's, these among them.
    pub mailboxes: Mailboxes<Self>,
}

impl Listeners {
    pub fn new(
        thread: &Rc<Thread>,
        gate: &Rc<Gate>,
        backends: &Rc<Backends>,
        peers: Arc<Peers>,
        mailboxes: Mailboxes<Self>,
    ) -> Self {
        Self {
            channels: Rc::new(Channels::new(thread.clone(), gate.clone(), backends.clone(), peers.clone())),
            feeds: Rc::new(Feeds::new(backends.clone(), peers.clone())),
            hot_cache: HotCache::new(thread.clone(), gate.clone(), backends.clone()),
            monitors: Monitors::default(),
            peers,
            mailboxes,
        }
    }

    /// Sets what the cluster port's clients hear of, so that one that listens on every node hears everything once.
    pub fn set_share(&self, share: Share) {
        self.channels.set_share(share);
        self.monitors.set_share(share);
    }
}
