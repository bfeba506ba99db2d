//! Builds a server's configuration from layers: a flag beats a variable, which beats the file.
//!
//! The server's own `Config` type is the only list of keys. It must be a struct in which every field has a
//! default and unknown fields are refused. The key `some_name` is the variable `SLOTWAY_SOME_NAME`.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Serialize};
use toml::de::DeTable;
use toml::{Table, Value};
use tracing::level_filters::LevelFilter;

/// The one key that belongs to the process rather than to the server in it.
const LOG_LEVEL_KEY: &str = "log_level";

/// The flags that every configurable server takes.
#[derive(clap::Args)]
pub struct Common {
    /// A TOML file of settings, which flags and SLOTWAY_* variables override
    #[arg(long, value_name = "FILE", env = "SLOTWAY_CONFIG")]
    config: Option<PathBuf>,
    /// off, error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL", env = "SLOTWAY_LOG_LEVEL")]
    log_level: Option<LevelFilter>,
}

/// Returns the configuration and the log level. `flags` serializes to the keys that were given.
pub fn load<C: DeserializeOwned>(
    common: &Common,
    flags: &impl Serialize,
) -> anyhow::Result<(C, LevelFilter)> {
    let (mut values, file_level) = match &common.config {
        Some(path) => read_file::<C>(path).with_context(|| path.display().to_string())?,
        None => (Table::new(), None),
    };
    let flags = Table::try_from(flags)?;
    for &key in keys::<C>().iter().filter(|key| !flags.contains_key(**key)) {
        let name = format!("SLOTWAY_{}", key.to_uppercase());
        if let Some(text) = std::env::var_os(&name).filter(|text| !text.is_empty()) {
            let text = text.into_string().map_err(|_| anyhow!("{name} is not UTF-8"))?;
            values.insert(key.to_owned(), interpret::<C>(key, &text).context(name)?);
        }
    }
    values.extend(flags);
    let config = values.try_into().map_err(|error| anyhow!("{}", error.message()))?;
    Ok((config, common.log_level.or(file_level).unwrap_or(LevelFilter::INFO)))
}

fn read_file<C: DeserializeOwned>(path: &Path) -> anyhow::Result<(Table, Option<LevelFilter>)> {
    let text = std::fs::read_to_string(path)?;
    // The parser's own rendering quotes the line, which may hold a password.
    let located = |error: toml::de::Error| {
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        anyhow!("line {}: {}", before.filter(|&byte| byte == b'\n').count() + 1, error.message())
    };
    let mut document = DeTable::parse(&text).map_err(located)?;
    document.get_mut().remove(LOG_LEVEL_KEY);
    C::deserialize(toml::de::Deserializer::from(document)).map_err(located)?;
    let mut values: Table = text.parse().map_err(located)?;
    let level = match values.remove(LOG_LEVEL_KEY) {
        None => None,
        Some(Value::String(level)) if level.parse::<LevelFilter>().is_ok() => level.parse().ok(),
        Some(_) => {
            bail!("{LOG_LEVEL_KEY} must be \"off\", \"error\", \"warn\", \"info\", \"debug\" or \"trace\"")
        }
    };
    Ok((values, level))
}

/// A variable is untyped text. It is taken as the first of these that its key accepts: a string, a number or
/// boolean, a list with commas between the items.
fn interpret<C: DeserializeOwned>(key: &str, text: &str) -> anyhow::Result<Value> {
    let items = Value::Array(text.split(',').map(|item| item.trim().into()).collect());
    let mut errors = Vec::new();
    for reading in [Some(text.into()), text.parse().ok(), Some(items)].into_iter().flatten() {
        match Table::from_iter([(key.to_owned(), Value::clone(&reading))]).try_into::<C>() {
            Ok(_) => return Ok(reading),
            Err(error) => errors.push(error.message().to_owned()),
        }
    }
    // A reading of the right type explains the fault better than one of the wrong type.
    bail!("{}", errors.iter().find(|error| !error.starts_with("invalid type")).unwrap_or(&errors[0]))
}

/// The names of a struct's fields, which serde hands to any deserializer that the struct is read from.
fn keys<C: DeserializeOwned>() -> &'static [&'static str] {
    struct Spy<'a>(&'a mut &'static [&'static str]);

    impl<'de> de::Deserializer<'de> for Spy<'_> {
        type Error = de::value::Error;

        fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
            Err(de::Error::custom("only the names are wanted"))
        }

        fn deserialize_struct<V: Visitor<'de>>(
            self,
            _: &'static str,
            fields: &'static [&'static str],
            visitor: V,
        ) -> Result<V::Value, Self::Error> {
            *self.0 = fields;
            self.deserialize_any(visitor)
        }

        serde::forward_to_deserialize_any! {
            bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
            newtype_struct seq tuple tuple_struct map enum identifier ignored_any
        }
    }

    let mut keys: &[&str] = &[];
    let _ = <C as Deserialize>::deserialize(Spy(&mut keys));
    assert!(!keys.is_empty(), "a configuration is a struct without flattened fields");
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Sample {
        text: String,
        number: u8,
        urls: Vec<slotway_link::http::Url>,
    }

    #[test]
    fn a_variable_takes_the_type_of_its_key() {
        let read = |key, text| interpret::<Sample>(key, text).map_err(|error| error.to_string());
        assert_eq!(read("text", "12"), Ok(Value::from("12")));
        assert_eq!(read("number", "12"), Ok(Value::from(12)));
        assert_eq!(read("urls", "a:1, b:2"), Ok(Value::from(vec!["a:1", "b:2"])));
        assert!(read("number", "300").unwrap_err().contains("300"));
        assert!(read("urls", "ftp://a").unwrap_err().contains("not a URL"));
    }

    /// An example shows each key, either set or commented out with its default, and loads both ways.
    fn assert_example_is_complete<C: DeserializeOwned>(name: &str) {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("configs").join(name);
        read_file::<C>(&path).unwrap();
        let text = std::fs::read_to_string(path).unwrap();
        let lines = text.lines().map(|line| line.trim_start_matches("# "));
        let is_setting = |line: &&str| line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '));
        let mut values: Table = lines.filter(is_setting).collect::<Vec<_>>().join("\n").parse().unwrap();
        assert!(values.remove(LOG_LEVEL_KEY).is_some());
        for key in keys::<C>() {
            assert!(values.contains_key(*key), "{name} does not show {key}");
        }
        values.try_into::<C>().unwrap();
    }

    #[test]
    fn the_examples_are_complete() {
        assert_example_is_complete::<slotway_dashboard::Config>("dashboard.toml");
        assert_example_is_complete::<slotway_proxy::Config>("proxy.toml");
    }
}
