//! The CONFIG command.

use std::collections::BTreeMap;

use slotway_protocol::glob;

use super::prelude::*;
use super::{infallible, ok};
use crate::config::{self, Access, Config, Setting};
use crate::server::Server;
use crate::tls::Tls;

const HELP: &str = "\
GET <pattern> [<pattern> ...]
    Shows the settings whose names match.
SET <name> <value> [<name> <value> ...]
    Changes all of these settings, or none.
REWRITE
    Writes the current settings to the configuration file.
RESETSTAT
    Sets the counters in INFO back to zero.";

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::ConfigHelp => infallible!(|_, _, reply| reply.help("CONFIG", HELP)),
        CommandId::ConfigGet => get,
        CommandId::ConfigSet => set,
        CommandId::ConfigRewrite => rewrite,
        CommandId::ConfigResetstat => |context, _, reply| {
            context.server.stats.reset();
            ok(reply)
        },
        _ => return None,
    })
}

fn get(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    // By lower-case name, with the spelling to answer in: a name that was given in full is echoed.
    let mut found: BTreeMap<Vec<u8>, (&[u8], &Setting)> = BTreeMap::new();
    for pattern in request.args().skip(2) {
        if let Some(setting) = config::find(pattern) {
            found.entry(pattern.to_ascii_lowercase()).or_insert((pattern, setting));
            continue;
        }
        for setting in config::all() {
            for name in
                setting.names().map(str::as_bytes).filter(|name| glob::matches_ignore_case(pattern, name))
            {
                found.entry(name.to_vec()).or_insert((name, setting));
            }
        }
    }
    reply.map(found.len());
    for (name, setting) in found.into_values() {
        reply.bulk(name);
        reply.bulk(setting.get(&context.server.config));
    }
    Ok(())
}

fn failure(name: &[u8], reason: &str) -> Error {
    Error::quoting("ERR CONFIG SET failed (possibly related to argument '", name, &format!("') - {reason}"))
}

/// The settings that a CONFIG SET names, once it is known that the caller may change them all.
fn settings_to_change(context: &mut Context, request: Request) -> Outcome<Vec<&'static Setting>> {
    let may_change_protected =
        context.server.config.protected_settings.allows(&context.server.clients[context.client_key]);
    let mut settings: Vec<&Setting> = Vec::new();
    for name in request.args().skip(2).step_by(2) {
        let unknown =
            || Error::quoting("ERR Unknown option or number of arguments for CONFIG SET - '", name, "'");
        let setting = config::find(name).ok_or_else(unknown)?;
        match setting.access {
            Access::Fixed => return Err(failure(name, "can't set immutable config")),
            Access::Protected if !may_change_protected => {
                return Err(failure(name, "can't set protected config"));
            }
            Access::Protected if context.server.child.is_some() || context.server.loading.is_some() => {
                return Err(failure(name, "files are being read or written; try again afterwards"));
            }
            _ if settings.iter().any(|earlier| earlier.name == setting.name) => {
                return Err(failure(name, "duplicate parameter"));
            }
            _ => settings.push(setting),
        }
    }
    Ok(settings)
}

fn set(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    if !request.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let settings = settings_to_change(context, request)?;
    let mut config = context.server.config.clone();
    for (setting, value) in settings.iter().zip(request.args().skip(3).step_by(2)) {
        setting.set(&mut config, value).map_err(|reason| failure(setting.name.as_bytes(), &reason))?;
    }
    // As in Redis, naming a file again reads it again.
    let names_tls = settings.iter().find(|setting| setting.name.starts_with("tls-"));
    let load =
        |setting: &&Setting| Tls::load(&config).map_err(|reason| failure(setting.name.as_bytes(), &reason));
    let tls = names_tls.map(load).transpose()?;
    let server = &mut *context.server;
    let old = std::mem::replace(&mut server.config, config);
    if let Err((name, reason)) = server.apply_fallible_settings(&old) {
        let refused = std::mem::replace(&mut server.config, old);
        if let Err((_, reason)) = server.apply_fallible_settings(&refused) {
            tracing::warn!("cannot restore the settings after a failed CONFIG SET: {reason}");
        }
        return Err(failure(name.as_bytes(), &reason));
    }
    if let Some(tls) = tls {
        server.tls = tls;
    }
    if settings.iter().any(|setting| setting.name == "requirepass") {
        server.apply_required_password();
    }
    server.apply_settings(context.origin == crate::context::Origin::Direct);
    ok(reply)
}

impl Server {
    /// Acts on the changes since `old` that the system may refuse. An error names the setting.
    fn apply_fallible_settings(&mut self, old: &Config) -> Result<(), (&'static str, String)> {
        if self.config.max_clients > old.max_clients {
            let allowed = self.raise_descriptor_limit();
            if allowed < self.config.max_clients {
                return Err(("maxclients", format!("the limit on open files allows only {allowed} clients")));
            }
        }
        if self.config.directory != old.directory {
            if self.aof.is_some() {
                return Err((
                    "dir",
                    "turn appendonly off first, or its files would be left behind".to_owned(),
                ));
            }
            let directory =
                std::env::set_current_dir(&self.config.directory).and_then(|()| std::env::current_dir());
            self.config.directory =
                directory.map_err(|error| ("dir", error.to_string()))?.display().to_string();
        }
        let changes = [
            ("port", self.config.port != old.port),
            ("tls-port", self.config.tls.port != old.tls.port),
            ("bind", self.config.bind != old.bind),
        ];
        if let Some((name, _)) = changes.into_iter().find(|(_, has_changed)| *has_changed) {
            self.listen_on_tcp().map_err(|reason| (name, reason))?;
        }
        Ok(())
    }

    /// Acts on the other settings that are not simply read where they are needed.
    fn apply_settings(&mut self, is_between_commands: bool) {
        self.config.verbosity.apply();
        self.diagnostics.configure(&self.config);
        self.shrink_backlog();
        self.eviction.unfinished = self.config.maxmemory_bytes > 0;
        if is_between_commands && self.loading.is_none() {
            self.start_due_child();
        }
    }
}

fn rewrite(context: &mut Context, _: Request, reply: &mut Reply) -> Outcome {
    let path = context
        .server
        .config
        .file
        .as_ref()
        .ok_or(Error::fixed("ERR The server is running without a config file"))?;
    context
        .server
        .rewrite_config(path)
        .map_err(|error| Error::new(format!("ERR Rewriting config file: {error}")))?;
    ok(reply)
}
