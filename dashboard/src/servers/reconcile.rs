//! Giving one server the settings, scripts, role and users that the stored state calls for.

use std::collections::BTreeSet;
use std::time::Duration;

use slotway_link::{CallError, Connection, Credentials};
use slotway_protocol::Value;
use slotway_topology::api::Subject;
use slotway_topology::{Group, settings};

use super::users::{self, Users, Wanted};
use super::{functions, strings};
use crate::cluster::State;
use crate::events::Kind;
use crate::failover::policy::{Access, Orders, Record, Role, Sighting, orders};
use crate::scripts::Library;
use crate::{Dashboard, failover};

/// Keeps each call short enough for its timeout.
const SCRIPTS_PER_CALL: usize = 8;
const BUSY_SETTING: &str = "busy-reply-threshold";

/// A connection to one run of a server, and what is known to have been done to that run. A new connection
/// starts from nothing, which is what restores a restarted server; every step can be repeated.
pub(super) struct Session {
    pub connection: Connection,
    users: Option<Users>,
    settings_serial: u64,
    refused_settings: Vec<String>,
    scripts_serial: u64,
    lacks_functions: bool,
    has_replica_credentials: bool,
    min_replicas_to_write: Option<u8>,
    busy_limit: Option<Duration>,
}

/// A server's place in the stored state.
struct Place<'a> {
    dashboard: &'a Dashboard,
    state: &'a State,
    group: &'a Group,
    record: &'a Record,
    address: &'a str,
    seen: &'a Sighting,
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
            has_replica_credentials: false,
            min_replicas_to_write: None,
            busy_limit: None,
        }
    }

    /// Finds out which users the server has, once.
    pub(super) async fn list_users(&mut self) -> Result<(), CallError> {
        if self.users.is_none() {
            // No user of ours is the mark of a restart, even one that the dashboard did not witness.
            self.lacks_functions = self.users.insert(Users::list(&mut self.connection).await?).is_empty();
        }
        Ok(())
    }

    /// The proxies that have users here, once they have been listed.
    pub(super) fn admitted(&self) -> Option<Vec<String>> {
        self.users.as_ref().map(Users::proxies)
    }

    /// The runs of replicas that have users here.
    pub(super) fn replica_users(&self) -> BTreeSet<String> {
        self.users.as_ref().map(Users::replicas).unwrap_or_default()
    }

    /// Does whatever is missing and returns what could not be done. Users are removed first, so that nothing
    /// delays a fence, and added last, so that proxies reach a restarted server only once it is ready for them.
    ///
    /// The state is read after the probe. So a sighting that was asked for after a commit is followed by no
    /// order that is older than that commit.
    pub(super) async fn reconcile(
        &mut self,
        dashboard: &Dashboard,
        address: &str,
        seen: &Sighting,
        script_generation: &mut u64,
    ) -> Result<Vec<String>, CallError> {
        let state = &*dashboard.cluster.state();
        let group = state.topology.group_of_server(address);
        let record = &group.map(|group| state.record(group.id)).unwrap_or_default();
        let Orders { role, access } = group.map_or(Orders { role: None, access: Access::Open }, |group| {
            orders(group, record, address, seen, dashboard.fleet.sighting(&group.primary).as_deref())
        });
        let wanted = if access == Access::Shut {
            Wanted::new()
        } else {
            users::wanted(dashboard, state, group, record)
        };
        let mut faults = Vec::new();
        let (users, connection) = self.users();
        let mut acted =
            note(&mut faults, "cannot be fenced", users.keep_only(connection, &wanted).await)? == Some(true);
        self.apply_settings(state).await?;
        faults.extend(self.refused_settings.iter().cloned());
        let scripts = self.load_scripts(&dashboard.scripts.library(), script_generation).await;
        note(&mut faults, "cannot be given scripts", scripts)?;
        if let Some(group) = group {
            let place = Place { dashboard, state, group, record, address, seen };
            acted |= self.take_place(&place, role, &mut faults).await?;
        }
        // Nobody has lost functions yet on a server that is joining, and a replica gets them by replication.
        self.lacks_functions &= group.is_some() && !seen.is_linked;
        if access == Access::Open {
            let (users, connection) = self.users();
            acted |= note(&mut faults, "cannot be given users", users.add(connection, &wanted).await)?
                == Some(true);
        }
        // Other servers' orders may have been waiting for this.
        group.filter(|_| acted).inspect(|group| dashboard.fleet.prod(group));
        Ok(faults)
    }

    /// The value of a numeric setting.
    pub(super) async fn setting(&mut self, name: &str) -> Result<Option<u64>, CallError> {
        let reply = self.connection.call(&["CONFIG", "GET", name]).await?;
        Ok(strings(&reply).nth(1).and_then(|value| str::from_utf8(value).ok()?.parse().ok()))
    }

    fn users(&mut self) -> (&mut Users, &mut Connection) {
        (self.users.as_mut().expect("users are listed by the probe"), &mut self.connection)
    }

    /// The steps that depend on the group. Returns whether the role was changed.
    async fn take_place(
        &mut self,
        place: &Place<'_>,
        role: Option<Role>,
        faults: &mut Vec<String>,
    ) -> Result<bool, CallError> {
        note(faults, "refuses min-replicas-to-write", self.limit_writes(place).await)?;
        note(faults, "refuses a lower busy-reply-threshold", self.limit_silence(place).await)?;
        let Some(role) = role else { return Ok(false) };
        let changed = note(faults, "cannot be given its role", self.take_role(place, &role).await)?;
        if self.lacks_functions && role == Role::Primary && place.address == place.group.primary {
            let restored =
                functions::restore_if_lost(place.dashboard, place.address, &mut self.connection).await;
            self.lacks_functions = note(faults, "cannot be given functions", restored)? != Some(true);
        }
        Ok(changed == Some(true))
    }

    async fn take_role(&mut self, place: &Place<'_>, role: &Role) -> Result<bool, CallError> {
        let Place { dashboard, state, group, record, address, seen } = place;
        if matches!(role, Role::Following(_)) && !self.has_replica_credentials {
            let Credentials { user, password } = users::replica_credentials(dashboard, state, &seen.run_id);
            self.connection.call(&["CONFIG", "SET", "masterauth", &password]).await?;
            self.connection.call(&["CONFIG", "SET", "masteruser", &user.unwrap_or_default()]).await?;
            self.has_replica_credentials = true;
        }
        if *role == seen.role {
            return Ok(false);
        }
        let [host, port] = role.arguments();
        dashboard.term.confirm().await;
        self.connection.call(&["REPLICAOF", &host, &port]).await?;
        let kind = match (&seen.role, role) {
            (_, Role::Primary | Role::Parked) => return Ok(true),
            (Role::Primary, _) => Kind::ConvertedToReplica,
            _ if record.members.get(*address).is_some_and(|member| member.in_sync) => Kind::ReplicaCorrected,
            _ => Kind::ReplicaRepointed,
        };
        dashboard.events.record(
            kind,
            Subject::server(group, address),
            format!("it now follows {}", group.primary),
        );
        Ok(true)
    }

    /// Replicas are given the limit too, so that it is in force from the moment of a promotion.
    async fn limit_writes(&mut self, place: &Place<'_>) -> Result<(), CallError> {
        let wanted = place.group.min_replicas_to_write;
        if place.record.limits_writes && self.min_replicas_to_write != Some(wanted) {
            self.connection.call(&["CONFIG", "SET", "min-replicas-to-write", &wanted.to_string()]).await?;
            self.min_replicas_to_write = Some(wanted);
        }
        Ok(())
    }

    /// A server that runs a script is silent until it starts answering BUSY. That must come before
    /// `down_after`, or a long script would be taken for a failure. A value that a client set is respected.
    async fn limit_silence(
        &mut self,
        Place { dashboard, state, group, .. }: &Place<'_>,
    ) -> Result<(), CallError> {
        let limit = failover::down_after(dashboard, group) * 3 / 4;
        if group.replicas.is_empty()
            || self.busy_limit == Some(limit)
            || state.topology.settings.contains_key(BUSY_SETTING)
        {
            return Ok(());
        }
        let name = settings::portable_name(BUSY_SETTING);
        if self.setting(name).await?.is_some_and(|current_ms| Duration::from_millis(current_ms) > limit) {
            self.connection.call(&["CONFIG", "SET", name, &limit.as_millis().to_string()]).await?;
        }
        self.busy_limit = Some(limit);
        Ok(())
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
