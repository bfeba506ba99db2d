//! Builds a server's configuration from layers: a flag beats a variable, which beats the file.
//!
//! The server's own `Config` type is the only list of keys. It must be a struct in which every field has a
//! default and unknown fields are refused. The key `some_name` is the variable `SLOTWAY_SOME_NAME`. A field that
//! holds a [`Secret`] can also be given as `some_name_file`, and has a flag only in that form.

pub mod check;
pub mod file;
pub mod reload;

mod schema;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use slotway_link::{Secret, log};
use toml::{Table, Value};
use tracing::level_filters::LevelFilter;

use schema::{Schema, Setting};

/// What the binary needs of a server's `Config`.
pub trait ServerConfig: DeserializeOwned + Send + Sync + 'static {
    /// Names the first setting with which the server could not start. It reads certificates, and changes nothing.
    fn check(&self) -> Result<(), String>;

    /// Whether a server that runs with this can take on the value that `key` has in `new`.
    fn can_reload(&self, new: &Self, key: &str) -> bool;
}

macro_rules! server_config {
    ($($config:ty),*) => {$(
        impl ServerConfig for $config {
            fn check(&self) -> Result<(), String> {
                <$config>::check(self)
            }

            fn can_reload(&self, new: &Self, key: &str) -> bool {
                <$config>::can_reload(self, new, key)
            }
        }
    )*};
}

server_config!(slotway_dashboard::Config, slotway_proxy::Config);

/// The keys that belong to the process rather than to the server in it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Logging {
    log_level: Level,
    log_format: log::Format,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Level(LevelFilter);

impl Default for Level {
    fn default() -> Self {
        Self(LevelFilter::INFO)
    }
}

impl TryFrom<String> for Level {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let level = text.parse().ok().filter(|_| text.starts_with(char::is_alphabetic));
        level.map(Self).ok_or_else(|| format!("{text:?} is not off, error, warn, info, debug or trace"))
    }
}

/// Where the settings come from. They can be read any number of times.
#[derive(Default)]
pub struct Layers {
    file: Option<PathBuf>,
    flags: Table,
}

/// A setting as one layer spells it.
struct Entry {
    name: String,
    value: Value,
    /// The flag, the variable or the file's line, for messages.
    place: String,
}

/// The settings that some layer gives, by key. Each value suits its key, and secrets have been read.
#[derive(Clone, Default)]
struct Values(BTreeMap<&'static str, Given>);

#[derive(Clone)]
struct Given {
    value: Value,
    place: String,
    is_secret: bool,
}

impl Layers {
    /// `flags` serializes to the keys that were given.
    pub fn new(file: Option<PathBuf>, flags: &impl Serialize) -> anyhow::Result<Self> {
        Ok(Self { file, flags: Table::try_from(flags)? })
    }

    fn read<C: ServerConfig>(&self) -> anyhow::Result<Values> {
        let schema = Schema::of::<C>();
        let flag = |(name, value): (&String, &Value)| Entry {
            name: name.clone(),
            value: value.clone(),
            place: format!("--{}", name.replace('_', "-")),
        };
        let from_file = self.file.as_deref().map(file::read).transpose()?.unwrap_or_default();
        let mut winners = BTreeMap::new();
        for layer in [from_file, variables(&schema)?, self.flags.iter().map(flag).collect()] {
            let mut entries = BTreeMap::new();
            for entry in layer {
                let setting = schema.find(&entry.name).context(entry.place.clone())?;
                // Even one that is overridden must make sense: the override may be gone at the next start.
                if entry.name == setting.key {
                    setting.interpret(&entry.value).context(entry.place.clone())?;
                }
                let place = entry.place.clone();
                if entries.insert(setting.key, (setting, entry)).is_some() {
                    bail!("{place}: give {0} or {0}_file, not both", setting.key);
                }
            }
            winners.extend(entries);
        }
        let mut values = Values::default();
        for (key, (setting, Entry { name, value, place })) in winners {
            let value = if name == key { setting.interpret(&value) } else { read_secret(setting, &value) };
            let value = value.context(place.clone())?;
            values.0.insert(key, Given { value, place, is_secret: setting.is_secret });
        }
        Ok(values)
    }
}

impl Values {
    /// The configuration, checked as a whole.
    fn build<C: ServerConfig>(&self) -> anyhow::Result<(C, Logging)> {
        let pairs = self.0.iter().map(|(key, given)| (key.to_string(), given.value.clone()));
        let (logging, server): (Table, Table) = pairs.partition(|(key, _)| key.starts_with("log_"));
        let explain = |error: toml::de::Error| anyhow!("{}", error.message());
        let config: C = server.try_into().map_err(explain)?;
        config.check().map_err(anyhow::Error::msg)?;
        Ok((config, logging.try_into().map_err(explain)?))
    }

    fn get(&self, key: &str) -> Option<&Value> {
        self.0.get(key).map(|given| &given.value)
    }
}

fn variables(schema: &Schema) -> anyhow::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for name in schema.names() {
        let place = format!("SLOTWAY_{}", name.to_uppercase());
        if let Some(text) = std::env::var_os(&place).filter(|text| !text.is_empty()) {
            let text = text.into_string().map_err(|_| anyhow!("{place} is not UTF-8"))?;
            entries.push(Entry { name, value: text.into(), place });
        }
    }
    Ok(entries)
}

/// The value of a secret that is given as a path. A list of secrets has one on each line.
fn read_secret(setting: &Setting, path: &Value) -> anyhow::Result<Value> {
    let path = Path::new(path.as_str().context("a file's name is text in quotes")?);
    let exposed = |secret: &Secret| Value::from(secret.expose());
    let value = match setting.is_list {
        true => Secret::read_lines(path).map(|secrets| Value::Array(secrets.iter().map(exposed).collect())),
        false => Secret::read(path).map(|secret| exposed(&secret)),
    };
    setting.interpret(&value.map_err(anyhow::Error::msg)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example shows each setting, set or commented out, with a value that it takes. So does the manual.
    fn assert_documented<C: ServerConfig>(server: &str) {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let path = root.join(format!("configs/{}.toml", server.to_lowercase()));
        Layers { file: Some(path.clone()), ..Layers::default() }.read::<C>().unwrap().build::<C>().unwrap();
        let text = std::fs::read_to_string(path).unwrap();
        let lines = text.lines().map(|line| line.trim_start_matches("# "));
        let is_setting = |line: &&str| line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '));
        let shown: Table = lines.filter(is_setting).collect::<Vec<_>>().join("\n").parse().unwrap();
        let schema = Schema::of::<C>();
        for (name, value) in &shown {
            let setting = schema.find(name).unwrap();
            assert!(setting.key != name || setting.interpret(value).is_ok(), "{server}: {name} = {value}");
        }
        let manual = std::fs::read_to_string(root.join("docs/configuration.md")).unwrap();
        let applies = |section: &&str| [server, "Both"].iter().any(|heading| section.starts_with(heading));
        let rows = manual.split("\n## ").filter(applies).flat_map(str::lines);
        let listed: String = rows.filter_map(|row| row.strip_prefix("| ")?.split(" | ").next()).collect();
        for key in schema.0.iter().map(|setting| setting.key) {
            let file = format!("{key}_file");
            assert!(shown.contains_key(key) || shown.contains_key(&file), "the {server} example lacks {key}");
            assert!(listed.contains(&format!("`{key}`")), "docs/configuration.md lacks the {server}'s {key}");
        }
    }

    #[test]
    fn every_setting_is_in_the_examples_and_the_manual() {
        assert_documented::<slotway_dashboard::Config>("Dashboard");
        assert_documented::<slotway_proxy::Config>("Proxy");
    }

    #[test]
    fn a_flag_names_a_setting_and_never_carries_a_secret() {
        let program = <crate::Arguments as clap::CommandFactory>::command();
        for (server, schema) in [
            ("dashboard", Schema::of::<slotway_dashboard::Config>()),
            ("proxy", Schema::of::<slotway_proxy::Config>()),
        ] {
            let flags = program.find_subcommand(server).unwrap().get_arguments();
            for name in flags.map(|flag| flag.get_id().as_str()).filter(|name| *name != "config") {
                let setting = schema.find(name).unwrap();
                assert!(!setting.is_secret || setting.key != name, "{server} takes {name} as a flag");
            }
        }
    }
}
