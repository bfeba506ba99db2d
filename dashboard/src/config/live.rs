//! The settings of a dashboard that is running, which a reload may change.

use std::time::Duration;

use slotway_topology::Group;
use tokio::sync::watch;

use super::Config;

/// The settings since the latest reload.
#[derive(Clone)]
pub(crate) struct LiveConfig(pub watch::Receiver<Config>);

/// The settings that a reload changes, as they are at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub down_after: Duration,
    pub quorum: Option<u16>,
    pub migration_barrier: u16,
    pub require_full_coverage: bool,
    pub resume_empty: bool,
    pub proxy_timeout: Duration,
    pub proxy_expiry: Duration,
    pub transit_timeout: Duration,
}

impl LiveConfig {
    /// A reload waits while this is held.
    pub(crate) fn now(&self) -> watch::Ref<'_, Config> {
        self.0.borrow()
    }

    pub(crate) fn limits(&self) -> Limits {
        let config = self.now();
        Limits {
            down_after: config.down_after.0,
            quorum: config.quorum,
            migration_barrier: config.migration_barrier,
            require_full_coverage: config.require_full_coverage,
            resume_empty: config.resume_empty,
            proxy_timeout: config.proxy_timeout.0,
            proxy_expiry: config.proxy_expiry.0,
            transit_timeout: config.transit_timeout.0,
        }
    }

    /// The silence after which one of the group's servers is down.
    pub(crate) fn down_after(&self, group: &Group) -> Duration {
        group.down_after_ms.map_or(self.now().down_after.0, Duration::from_millis)
    }
}
