//! Which users a server should have.

use std::sync::Arc;

use slotway_coordination::failover::Record;
use slotway_coordination::state::State;
use slotway_link::{Credentials, Secret};
use slotway_topology::access::{self, Role};

use super::{REPLICA_PREFIX, UserKind, Wanted};
use crate::config::LiveConfig;
use crate::util::sha256_hex;

/// All that the users of an open server depend on.
pub(crate) struct Basis {
    state: Arc<State>,
    /// The id of the group that it is in, or is joining.
    group: Option<u16>,
    backend_password: Option<Secret>,
}

impl Basis {
    pub(crate) fn new(config: &LiveConfig, state: &Arc<State>, group: Option<u16>) -> Self {
        Self { state: state.clone(), group, backend_password: config.now().backend_password.clone() }
    }

    /// `record` is that of the server's group.
    pub(crate) fn wanted(&self, record: &Record) -> Wanted<'_> {
        let (state, group) = (&*self.state, self.group);
        let admitted = state
            .registrations
            .iter()
            .filter(|(id, _)| group.is_none_or(|group| !state.is_fenced(id, group)));
        let proxies = admitted.flat_map(|(id, registration)| {
            let roles = Role::ALL.map(|role| (access::user_name(id, role), UserKind::Proxy(role)));
            let scripts = state.topology.users.iter().filter(|user| user.runs_scripts).flat_map(|user| {
                Role::SCRIPTING
                    .map(|role| (access::script_user_name(id, role, user.id), UserKind::Scripts(role, user)))
            });
            let powerless = (access::powerless_user_name(id), UserKind::Powerless);
            let of_group = group.map(|group| (access::group_user_name(id, group), UserKind::Group));
            let all = roles.into_iter().chain([powerless]).chain(of_group).chain(scripts);
            all.map(|(name, kind)| (name, (registration.secret_sha256.clone(), kind)))
        });
        let replicas = record.replicating_runs().map(|run_id| {
            let Credentials { user, password } = derive(self.backend_password.as_ref(), state, run_id);
            (user.unwrap_or_default(), (sha256_hex(password.as_bytes()), UserKind::Replica))
        });
        proxies.chain(replicas).collect()
    }

    /// Compares all that [`Self::wanted`] reads.
    pub(crate) fn wants_the_same(&self, other: &Self) -> bool {
        let (own, others) = (&self.state, &other.state);
        let is_same_state = || {
            own.topology.cluster_id == others.topology.cluster_id
                && own.topology.users == others.topology.users
                && own.registrations == others.registrations
                && own.fences == others.fences
                && self.group.is_none_or(|id| own.records.get(&id) == others.records.get(&id))
        };
        self.group == other.group
            && self.backend_password.as_ref().map(Secret::expose)
                == other.backend_password.as_ref().map(Secret::expose)
            && (Arc::ptr_eq(own, others) || is_same_state())
    }
}

/// Derived from the servers' own password, so it is as secret as that is and need not be stored.
pub(crate) fn replica_credentials(config: &LiveConfig, state: &State, run_id: &str) -> Credentials {
    derive(config.now().backend_password.as_ref(), state, run_id)
}

fn derive(backend_password: Option<&Secret>, state: &State, run_id: &str) -> Credentials {
    let secret = backend_password.map_or("", Secret::expose);
    let password = sha256_hex(format!("{secret}\n{}\n{run_id}", state.topology.cluster_id).as_bytes());
    Credentials { user: Some(format!("{REPLICA_PREFIX}{run_id}")), password }
}
