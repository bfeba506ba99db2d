//! Jobs that move keys: between groups, to other slots, in from another Redis or out to one.
//!
//! A source owns its keys until one commit says otherwise, so until then a copy can be thrown away. `runner` runs
//! whatever is stored, and `steps` takes each `part` of a job through its attempts. An attempt's `pass` keeps a
//! mirror of each `source` (`copy`, `feed`, `target`) until `cut_over` or `import` ends it. `clean` then removes the
//! spare copies (`sweep`), and `strays` keeps it from taking other keys for such. An `export` keeps mirrors of
//! all groups on one server outside.
//!
//! Work is interrupted by dropping it, which is no different from a crash.

mod clean;
mod compare;
mod copy;
mod cut_over;
mod digest;
pub(super) mod error;
mod examples;
pub(crate) mod export;
mod feed;
pub(crate) mod import;
mod key_type;
mod meter;
mod part;
mod pass;
mod rights;
mod runner;
pub(crate) mod selection;
pub(crate) mod source;
mod steps;
mod strays;
pub(crate) mod survey;
mod sweep;
mod target;
pub(super) mod target_checks;
mod throttle;
mod walk;
pub(super) mod wire;
mod writer;

use std::sync::Arc;

pub use feed::read_change_feed;
pub(crate) use runner::run;

use super::proxies::Proxies;
use super::servers::Servers;
use crate::state::cluster::Cluster;
use crate::state::events::Events;
use meter::{Meters, Totals};

/// What the running jobs share.
pub(crate) struct Jobs {
    pub cluster: Arc<Cluster>,
    events: Arc<Events>,
    servers: Arc<Servers>,
    proxies: Arc<Proxies>,
    pub meters: Meters,
    pub totals: Totals,
}

impl Jobs {
    pub(crate) fn new(proxies: Arc<Proxies>) -> Self {
        let (cluster, events, servers) =
            (proxies.cluster.clone(), proxies.events.clone(), proxies.servers.clone());
        Self { cluster, events, servers, proxies, meters: Meters::default(), totals: Totals::default() }
    }
}
