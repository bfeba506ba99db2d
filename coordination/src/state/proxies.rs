//! The stored proxies.
//!
//! A proxy is *live* while it keeps calling, and is then listed in the topology. It stays *registered*, with users on
//! every server, for much longer: it may be serving clients while cut off from the dashboard.

use serde::{Deserialize, Serialize};
use slotway_topology::Proxy;

use super::State;
use crate::Refusal;

const MAX_REGISTRATIONS: usize = 1024;

/// What a proxy said of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub proxy: Proxy,
    pub admin_address: Option<String>,
    pub version: String,
    pub secret_sha256: String,
    /// Whether it serves only as a [member](super::Membership).
    #[serde(default)]
    pub knows_locks: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
}

impl State {
    pub fn is_live(&self, proxy_id: &str) -> bool {
        self.topology.proxies.binary_search_by_key(&proxy_id, |proxy| &proxy.id).is_ok()
    }

    /// Fails if the id is registered with another secret.
    pub fn require_same_secret(&self, offered: &Registration) -> Result<(), Refusal> {
        let id = &offered.proxy.id;
        if self.registrations.get(id).is_some_and(|known| known.secret_sha256 != offered.secret_sha256) {
            return Err(Refusal::Conflict(format!("another proxy has the id {id}")));
        }
        Ok(())
    }

    /// Makes a proxy registered and live. It serves by the topology of `known_epoch`, unless that is 0.
    pub fn register(&mut self, registration: &Registration, known_epoch: u64) -> Result<(), Refusal> {
        self.require_same_secret(registration)?;
        let id = &registration.proxy.id;
        // No freeze has waited for a proxy that was forgotten, so it must not get its users back before it catches up.
        if self.registrations.insert(id.clone(), registration.clone()).is_none() && known_epoch > 0 {
            let groups = Vec::from_iter(self.topology.groups.iter().map(|group| group.id));
            self.fence(id, self.topology.epoch, &groups);
        }
        if self.registrations.len() > MAX_REGISTRATIONS {
            return Err(Refusal::Conflict(format!("a cluster has at most {MAX_REGISTRATIONS} proxies")));
        }
        let live = &mut self.topology.proxies;
        match live.binary_search_by(|proxy| proxy.id.cmp(id)) {
            Ok(position) => live[position] = registration.proxy.clone(),
            Err(position) => live.insert(position, registration.proxy.clone()),
        }
        Ok(())
    }

    /// Forgets a proxy, which then loses its users.
    pub fn withdraw(&mut self, proxy_id: &str) -> Option<Registration> {
        self.topology.proxies.retain(|proxy| proxy.id != proxy_id);
        self.registrations.remove(proxy_id)
    }
}
