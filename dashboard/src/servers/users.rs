//! The ACL users through which proxies and replicas reach a server.
//!
//! They are never saved, so a server that restarts admits none of them until the dashboard has looked at it.

use std::collections::{BTreeMap, BTreeSet};

use slotway_link::{CallError, Connection, Credentials, Secret};
use slotway_topology::Group;
use slotway_topology::access::{self, Role};

use super::strings;
use crate::cluster::State;
use crate::failover::policy::Record;
use crate::{Dashboard, sha256_hex};

/// Followed by a replica's run id. A user for each run lets one replica be cut off without the others.
const REPLICA_PREFIX: &str = "slotway-replica-";
const REPLICA_RULES: [&str; 3] = ["+psync", "+replconf", "+ping"];
const RUN_ID_BYTES: usize = 40;

/// Users by name, each with the hash of its password and, if it is a proxy's, its role.
pub(super) type Wanted = BTreeMap<String, (String, Option<Role>)>;

/// Slotway's users on one run of a server, each with the hash of its password if this session set it.
pub(super) struct Users(BTreeMap<String, String>);

/// The users that a server should have if it is open. A server that is about to join has no group yet.
pub(super) fn wanted(dashboard: &Dashboard, state: &State, group: Option<&Group>, record: &Record) -> Wanted {
    let admitted =
        state.registrations.iter().filter(|(id, _)| group.is_none_or(|group| !state.is_fenced(id, group.id)));
    let proxies = admitted.flat_map(|(id, registration)| {
        Role::ALL.map(|role| (access::user_name(id, role), (registration.secret_sha256.clone(), Some(role))))
    });
    let replicas = record.replicating_runs().map(|run_id| {
        let Credentials { user, password } = replica_credentials(dashboard, state, run_id);
        (user.unwrap_or_default(), (sha256_hex(password.as_bytes()), None))
    });
    proxies.chain(replicas).collect()
}

/// Derived from the servers' own password, so it is as secret as that is and need not be stored.
pub(super) fn replica_credentials(dashboard: &Dashboard, state: &State, run_id: &str) -> Credentials {
    let secret = dashboard.config.backend_password.as_ref().map_or("", Secret::expose);
    let password = sha256_hex(format!("{secret}\n{}\n{run_id}", state.topology.cluster_id).as_bytes());
    Credentials { user: Some(format!("{REPLICA_PREFIX}{run_id}")), password }
}

fn run_of_user(user: &str) -> Option<&str> {
    user.strip_prefix(REPLICA_PREFIX).filter(|run_id| run_id.len() == RUN_ID_BYTES)
}

impl Users {
    pub(super) async fn list(connection: &mut Connection) -> Result<Self, CallError> {
        let reply = connection.call(&["ACL", "USERS"]).await?;
        let names = strings(&reply).filter_map(|name| str::from_utf8(name).ok());
        let ours = names.filter(|name| access::proxy_of_user(name).or(run_of_user(name)).is_some());
        Ok(Self(ours.map(|name| (name.to_owned(), String::new())).collect()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The ids of the proxies that have a user.
    pub(super) fn proxies(&self) -> Vec<String> {
        self.0.keys().filter_map(|name| access::proxy_of_user(name)).map(str::to_owned).collect()
    }

    /// The runs of replicas that have a user.
    pub(super) fn replicas(&self) -> BTreeSet<String> {
        self.0.keys().filter_map(|name| run_of_user(name)).map(str::to_owned).collect()
    }

    /// Removes the others, so that none of their commands runs after this returns. DELUSER alone would close
    /// their connections only some time later. Returns whether there were any.
    pub(super) async fn keep_only(
        &mut self,
        connection: &mut Connection,
        wanted: &Wanted,
    ) -> Result<bool, CallError> {
        let unwanted: Vec<_> = self.0.keys().filter(|name| !wanted.contains_key(*name)).cloned().collect();
        let steps = unwanted.iter().flat_map(|name| {
            [
                vec!["ACL", "SETUSER", name, "off"],
                vec!["CLIENT", "KILL", "USER", name],
                vec!["ACL", "DELUSER", name],
            ]
        });
        run_all(connection, &steps.collect::<Vec<_>>()).await?;
        self.0.retain(|name, _| wanted.contains_key(name));
        Ok(!unwanted.is_empty())
    }

    /// Creates those that are missing, and returns whether there were any.
    pub(super) async fn add(
        &mut self,
        connection: &mut Connection,
        wanted: &Wanted,
    ) -> Result<bool, CallError> {
        let missing: Vec<_> =
            wanted.iter().filter(|(name, (hash, _))| self.0.get(*name) != Some(hash)).collect();
        let mut commands = Vec::new();
        for (name, (hash, role)) in &missing {
            let mut command =
                ["ACL", "SETUSER", name, "reset", "on", &format!("#{hash}")].map(String::from).to_vec();
            match role {
                Some(role) => command.extend(role.rules().map(String::from)),
                None => command.extend(REPLICA_RULES.map(String::from)),
            }
            commands.push(command);
            // Listed before it exists, so that a user which a failure left behind is removed in its turn.
            self.0.insert(name.to_string(), String::new());
        }
        run_all(connection, &commands).await?;
        self.0.extend(missing.iter().map(|(name, (hash, _))| (name.to_string(), hash.clone())));
        Ok(!missing.is_empty())
    }
}

async fn run_all<A: AsRef<[u8]>>(connection: &mut Connection, commands: &[Vec<A>]) -> Result<(), CallError> {
    connection.pipeline(commands).await?.into_iter().try_for_each(|reply| CallError::check(reply).map(drop))
}

/// Removes every user of Slotway's from a server that is not, or no longer, part of the cluster.
pub(crate) async fn remove_users(connection: &mut Connection) -> Result<(), CallError> {
    Users::list(connection).await?.keep_only(connection, &Wanted::new()).await.map(drop)
}
