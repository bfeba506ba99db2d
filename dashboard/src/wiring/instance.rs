//! The dashboard's process, as its ports see it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use slotway_link::{Secret, Tls};
use slotway_topology::api::Member;
use tokio::sync::watch;

use super::role::Role;
use crate::config::{Config, LiveConfig};
use crate::operations::auth::Authenticator;
use crate::state::events;
use crate::webhook::Deliveries;

/// What lasts as long as the process, whoever leads.
pub(crate) struct Instance {
    /// The settings at the start.
    pub config: Config,
    /// The settings since the latest reload, which differ only in what [`Config::can_reload`] allows.
    pub configs: watch::Receiver<Config>,
    pub tls: Tls,
    pub authenticator: Arc<Authenticator>,
    /// How this dashboard describes itself to the others.
    pub member: Member,
    /// Every dashboard on the store when it was last read, the leader first.
    pub members: watch::Sender<Vec<Member>>,
    pub role: watch::Sender<Role>,
    pub live_events: events::Live,
    pub terms_begun: AtomicU64,
    pub leaders_seen: AtomicU64,
    pub webhook: Deliveries,
    /// Why etcd does not let this dashboard compact its history.
    pub compaction_refusal: watch::Sender<Option<String>>,
}

impl Instance {
    pub(crate) fn new(
        config: Config,
        configs: watch::Receiver<Config>,
        tls: Tls,
        member: Member,
        token: Secret,
    ) -> Self {
        let members = watch::Sender::new(vec![member.clone()]);
        Self {
            authenticator: Arc::new(Authenticator::new(
                token,
                LiveConfig(configs.clone()),
                members.subscribe(),
            )),
            members,
            role: watch::Sender::new(Role::Waiting("the store has not answered yet".into())),
            live_events: events::live(),
            terms_begun: AtomicU64::new(0),
            leaders_seen: AtomicU64::new(0),
            webhook: Deliveries::default(),
            compaction_refusal: watch::Sender::new(None),
            config,
            configs,
            tls,
            member,
        }
    }
}
