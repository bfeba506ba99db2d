//! Giving one run of a server the cluster's settings and scripts, and the limits that its group needs.

use std::time::Duration;

use slotway_coordination::state::State;
use slotway_link::CallError;
use slotway_protocol::Value;
use slotway_topology::{Group, settings};

use crate::drivers::permit::Guarded;
use crate::drivers::servers::strings;
use crate::state::scripts::Library;

/// Keeps each call short enough for its timeout.
const SCRIPTS_PER_CALL: usize = 8;
const BUSY_SETTING: &str = "busy-reply-threshold";

/// What has been done to that run.
#[derive(Default)]
pub(super) struct AppliedSettings {
    settings_serial: u64,
    pub refused_settings: Vec<String>,
    scripts_serial: u64,
    min_replicas_to_write: Option<u8>,
    busy_limit: Option<Duration>,
}

impl AppliedSettings {
    /// Replicas are given the limit too, so that it is in force from the moment of a promotion.
    pub(super) async fn limit_writes(
        &mut self,
        connection: &mut Guarded,
        wanted: u8,
    ) -> Result<(), CallError> {
        if self.min_replicas_to_write != Some(wanted) {
            connection.call(&["CONFIG", "SET", "min-replicas-to-write", &wanted.to_string()]).await?;
            self.min_replicas_to_write = Some(wanted);
        }
        Ok(())
    }

    /// A server that runs a script is silent until it starts answering BUSY. That must come before
    /// `down_after`, or a long script would be taken for a failure. A value that a client set is respected.
    pub(super) async fn limit_silence(
        &mut self,
        connection: &mut Guarded,
        state: &State,
        group: &Group,
        down_after: Duration,
    ) -> Result<(), CallError> {
        let limit = down_after * 3 / 4;
        if group.replicas.is_empty()
            || self.busy_limit == Some(limit)
            || state.topology.settings.contains_key(BUSY_SETTING)
        {
            return Ok(());
        }
        let name = settings::portable_name(BUSY_SETTING);
        if setting(connection, name)
            .await?
            .is_some_and(|current_ms| Duration::from_millis(current_ms) > limit)
        {
            connection.call(&["CONFIG", "SET", name, &limit.as_millis().to_string()]).await?;
        }
        self.busy_limit = Some(limit);
        Ok(())
    }

    pub(super) async fn apply_settings(
        &mut self,
        connection: &mut Guarded,
        state: &State,
    ) -> Result<(), CallError> {
        if self.settings_serial == state.settings_serial {
            return Ok(());
        }
        let mut values: Vec<_> =
            state.topology.settings.iter().filter(|(name, _)| *name != settings::TIMEOUT).collect();
        // A lower limit must not start evicting under the old policy.
        values.sort_by_key(|(name, _)| *name == "maxmemory");
        self.refused_settings.clear();
        for (name, value) in values {
            let outcome = connection.call(&["CONFIG", "SET", settings::portable_name(name), value]).await;
            note(&mut self.refused_settings, &format!("refuses the setting {name}"), outcome)?;
        }
        self.settings_serial = state.settings_serial;
        Ok(())
    }

    pub(super) async fn load_scripts(
        &mut self,
        connection: &mut Guarded,
        library: &Library,
        generation: &mut u64,
    ) -> Result<(), CallError> {
        if *generation != library.generation {
            connection.call(&["SCRIPT", "FLUSH"]).await?;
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
            let present = connection.call(&question).await?;
            let missing = chunk.iter().zip(present.as_array().unwrap_or_default());
            let loads: Vec<[&[u8]; 3]> = missing
                .filter(|(_, present)| **present == Value::Integer(0))
                .map(|((_, entry), _)| [b"SCRIPT", &b"LOAD"[..], &entry.script.body.0])
                .collect();
            for reply in connection.pipeline(&loads).await? {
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

/// The value of a numeric setting.
pub(super) async fn setting(connection: &mut Guarded, name: &str) -> Result<Option<u64>, CallError> {
    let reply = connection.call(&["CONFIG", "GET", name]).await?;
    Ok(strings(&reply).nth(1).and_then(|value| str::from_utf8(value).ok()?.parse().ok()))
}

/// Records a step's refusal as a fault, so that the other steps still run. A broken connection or a server
/// that is only busy ends the pass instead.
pub(super) fn note<T>(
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
