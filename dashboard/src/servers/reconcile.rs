//! Giving one server the settings, scripts, role and users that the stored state calls for.

use std::collections::{BTreeMap, HashMap};
use std::io;

use slotway_link::{Address, CallError, Connection, Info};
use slotway_protocol::Value;
use slotway_topology::access::{self, Role};
use slotway_topology::{Group, settings};

use super::{functions, strings};
use crate::Dashboard;
use crate::cluster::{Registration, State};
use crate::scripts::Library;

/// Keeps each call short enough for its timeout.
const SCRIPTS_PER_CALL: usize = 8;

/// A connection to one run of a server, and what is known to have been done to that run. A new connection
/// starts from nothing, which is what restores a restarted server; every step can be repeated.
pub(super) struct Session {
    pub connection: Connection,
    /// The proxies that have users here, with the hash of their secret if this session set it.
    users: Option<HashMap<String, String>>,
    settings_serial: u64,
    refused_settings: Vec<String>,
    scripts_serial: u64,
    lacks_functions: bool,
    has_primary_credentials: bool,
}

impl Session {
    pub(super) fn new(connection: Connection) -> Self {
        Self {
            connection,
            users: None,
            settings_serial: 0,
            refused_settings: Vec::new(),
            scripts_serial: 0,
            lacks_functions: false,
            has_primary_credentials: false,
        }
    }

    /// The proxies that have users here, once they have been listed.
    pub(super) fn admitted(&self) -> Option<Vec<String>> {
        Some(self.users.as_ref()?.keys().cloned().collect())
    }

    /// Does whatever is missing and returns what could not be done. Users come last, so that proxies reach
    /// a restarted server only once it is ready for them.
    pub(super) async fn reconcile(
        &mut self,
        dashboard: &Dashboard,
        address: &str,
        info: &Info,
        script_generation: &mut u64,
    ) -> Result<Vec<String>, CallError> {
        let state = dashboard.cluster.state();
        let group = state.topology.group_of_server(address);
        if self.users.is_none() {
            let users = proxies_with_users(&mut self.connection).await?;
            // No user of ours is the mark of a restart, even one that the dashboard did not witness.
            self.lacks_functions = users.is_empty() && group.is_some();
            self.users = Some(users.into_iter().map(|id| (id, String::new())).collect());
        }
        let mut wanted = state.registrations.clone();
        wanted.retain(|id, _| group.is_none_or(|group| !state.is_fenced(id, group.id)));
        let mut faults = Vec::new();
        note(&mut faults, "cannot fence a proxy", self.remove_users_except(&wanted).await)?;
        self.apply_settings(&state).await?;
        faults.extend(self.refused_settings.iter().cloned());
        let scripts = self.load_scripts(&dashboard.scripts.library(), script_generation).await;
        note(&mut faults, "cannot be given scripts", scripts)?;
        let mut is_ready = true;
        match group {
            Some(group) if group.primary != address => {
                let following = self.follow(dashboard, address, info, group).await;
                is_ready = note(&mut faults, "cannot be made a replica", following)? == Some(true);
            }
            Some(_) if self.lacks_functions => {
                let restored = functions::restore_if_lost(dashboard, address, &mut self.connection).await;
                self.lacks_functions =
                    note(&mut faults, "cannot be given functions", restored)? != Some(true);
            }
            _ => {}
        }
        if is_ready {
            let users = self.add_users(&wanted).await;
            note(&mut faults, "cannot be given the proxies' users", users)?;
        }
        Ok(faults)
    }

    async fn apply_settings(&mut self, state: &State) -> Result<(), CallError> {
        if self.settings_serial == state.settings_serial {
            return Ok(());
        }
        let mut values: Vec<_> = state.topology.settings.iter().collect();
        // A lower limit must not start evicting under the old policy.
        values.sort_by_key(|(name, _)| *name == "maxmemory");
        self.refused_settings.clear();
        for (name, value) in values {
            let outcome =
                self.connection.call(&["CONFIG", "SET", settings::portable_name(name), value]).await;
            note(&mut self.refused_settings, &format!("refuses the setting {name}"), outcome)?;
        }
        self.settings_serial = state.settings_serial;
        Ok(())
    }

    async fn load_scripts(&mut self, library: &Library, generation: &mut u64) -> Result<(), CallError> {
        if *generation != library.generation {
            self.connection.call(&["SCRIPT", "FLUSH"]).await?;
            *generation = library.generation;
        }
        if self.scripts_serial == library.last_serial {
            return Ok(());
        }
        let new: Vec<_> =
            library.entries.iter().filter(|(_, entry)| entry.serial > self.scripts_serial).collect();
        for chunk in new.chunks(SCRIPTS_PER_CALL) {
            let mut question = vec!["SCRIPT", "EXISTS"];
            question.extend(chunk.iter().map(|(sha1, _)| sha1.as_str()));
            let present = self.connection.call(&question).await?;
            let missing = chunk.iter().zip(present.as_array().unwrap_or_default());
            let loads: Vec<[&[u8]; 3]> = missing
                .filter(|(_, present)| **present == Value::Integer(0))
                .map(|((_, entry), _)| [b"SCRIPT", &b"LOAD"[..], &entry.script.body.0])
                .collect();
            for reply in self.connection.pipeline(&loads).await? {
                match CallError::check(reply) {
                    // A script that does not compile here is its sender's fault, not the server's.
                    Err(error) if !error.has_code("ERR") => return Err(error),
                    _ => {}
                }
            }
        }
        self.scripts_serial = library.last_serial;
        Ok(())
    }

    /// Points a replica at its group's primary, and returns whether it now follows it.
    async fn follow(
        &mut self,
        dashboard: &Dashboard,
        address: &str,
        info: &Info,
        group: &Group,
    ) -> Result<bool, CallError> {
        if let (Some(credentials), false) = (&dashboard.fleet.credentials, self.has_primary_credentials) {
            let user = credentials.user.as_deref().unwrap_or_default();
            self.connection.call(&["CONFIG", "SET", "masteruser", user]).await?;
            self.connection.call(&["CONFIG", "SET", "masterauth", &credentials.password]).await?;
            self.has_primary_credentials = true;
        }
        let primary: Address = group.primary.parse().map_err(io::Error::other)?;
        if info.followed_primary().as_ref() == Some(&primary) {
            return Ok(true);
        }
        // While the primary is away this may be the only copy of the data, so it is left as it is.
        if !dashboard.fleet.observation(&group.primary).acts_as_primary() {
            return Ok(false);
        }
        self.connection.call(&["REPLICAOF", primary.host(), &primary.port().to_string()]).await?;
        tracing::info!(server = address, %primary, "pointed a replica at its primary");
        Ok(true)
    }

    async fn remove_users_except(
        &mut self,
        wanted: &BTreeMap<String, Registration>,
    ) -> Result<(), CallError> {
        let users = self.users.as_mut().expect("users are listed before any step");
        let departed: Vec<_> = users.keys().filter(|id| !wanted.contains_key(*id)).cloned().collect();
        for id in departed {
            delete_users(&mut self.connection, &id).await?;
            users.remove(&id);
        }
        Ok(())
    }

    async fn add_users(&mut self, wanted: &BTreeMap<String, Registration>) -> Result<(), CallError> {
        let users = self.users.as_mut().expect("users are listed before any step");
        for (id, Registration { secret_sha256, .. }) in wanted {
            if users.get(id) == Some(secret_sha256) {
                continue;
            }
            // Listed before they exist, so that users which a failure left half made are removed too.
            users.insert(id.clone(), String::new());
            for role in Role::ALL {
                let (name, password) = (access::user_name(id, role), format!("#{secret_sha256}"));
                let mut command = vec!["ACL", "SETUSER", &name, "reset", "on", &password];
                role.rules().for_each(|rule| command.push(rule));
                self.connection.call(&command).await?;
            }
            users.insert(id.clone(), secret_sha256.clone());
        }
        Ok(())
    }
}

/// Records a step's refusal as a fault, so that the other steps still run. A broken connection or a server
/// that is only busy ends the pass instead.
fn note<T>(
    faults: &mut Vec<String>,
    what: &str,
    outcome: Result<T, CallError>,
) -> Result<Option<T>, CallError> {
    match outcome {
        Err(error @ CallError::Reply(_)) if !error.has_code("BUSY") && !error.has_code("LOADING") => {
            faults.push(format!("{what}: {error}"));
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// Removes every proxy's users from a server that will not be part of the cluster after all.
pub(crate) async fn remove_users(connection: &mut Connection) -> Result<(), CallError> {
    for id in proxies_with_users(connection).await? {
        delete_users(connection, &id).await?;
    }
    Ok(())
}

async fn proxies_with_users(connection: &mut Connection) -> Result<Vec<String>, CallError> {
    let users = connection.call(&["ACL", "USERS"]).await?;
    let ids = strings(&users).filter_map(|user| access::proxy_of_user(str::from_utf8(user).ok()?));
    let mut ids: Vec<_> = ids.map(str::to_owned).collect();
    ids.dedup();
    Ok(ids)
}

async fn delete_users(connection: &mut Connection, proxy_id: &str) -> Result<(), CallError> {
    for role in Role::ALL {
        cut_off(connection, &access::user_name(proxy_id, role)).await?;
    }
    Ok(())
}

/// Removes a user so that none of its commands runs after this returns. DELUSER alone closes its
/// connections only some time later.
async fn cut_off(connection: &mut Connection, user: &str) -> Result<(), CallError> {
    let steps: [&[&str]; 3] =
        [&["ACL", "SETUSER", user, "off"], &["CLIENT", "KILL", "USER", user], &["ACL", "DELUSER", user]];
    connection.pipeline(&steps).await?.into_iter().try_for_each(|reply| CallError::check(reply).map(drop))
}
