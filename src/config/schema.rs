//! What a configuration's type tells about its keys, and reading a value for one of them.

use anyhow::{anyhow, bail};
use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, IntoDeserializer, Visitor};
use slotway_link::Secret;
use std::cell::Cell;
use toml::{Table, Value};

use super::Logging;

/// How alike an unknown name and a known one must be for the latter to be suggested.
const SUGGESTION_SIMILARITY: f64 = 0.7;

/// The settings of one kind of server.
pub struct Schema(pub Vec<Setting>);

pub struct Setting {
    pub key: &'static str,
    pub is_secret: bool,
    pub is_list: bool,
    accepts: fn(&str, &Value) -> Result<(), String>,
}

impl Schema {
    pub fn of<C: DeserializeOwned>() -> Self {
        Self(settings::<C>().chain(settings::<Logging>()).collect())
    }

    /// Every key, and `KEY_file` for each secret.
    pub fn names(&self) -> impl Iterator<Item = String> {
        self.0.iter().flat_map(|Setting { key, is_secret, .. }| {
            std::iter::once(key.to_string()).chain(is_secret.then(|| format!("{key}_file")))
        })
    }

    /// The setting that has this name.
    pub fn find(&self, name: &str) -> anyhow::Result<&Setting> {
        let is_named = |setting: &&Setting| {
            setting.key == name || (setting.is_secret && name.strip_suffix("_file") == Some(setting.key))
        };
        self.0.iter().find(is_named).ok_or_else(|| {
            let spelled = name.to_lowercase().replace(['-', ' '], "_");
            let spelled = spelled.trim_start_matches("slotway_");
            let scored = self.names().map(|known| (strsim::jaro_winkler(spelled, &known), known));
            match scored.max_by(|one, other| one.0.total_cmp(&other.0)) {
                Some((similarity, nearest)) if similarity >= SUGGESTION_SIMILARITY => {
                    anyhow!("unknown setting {name:?}; the nearest is {nearest}")
                }
                _ => anyhow!("unknown setting {name:?}"),
            }
        })
    }
}

impl Setting {
    /// The value in the type of this setting. A variable is untyped text, and people put quotes around numbers
    /// too, so text is the first of these that fits: itself, a number or boolean, a list with commas.
    pub fn interpret(&self, value: &Value) -> anyhow::Result<Value> {
        let mut readings = vec![value.clone()];
        if let Some(text) = value.as_str() {
            readings
                .extend(text.trim().to_lowercase().parse::<Value>().ok().filter(|value| !value.is_array()));
            let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
            readings.extend(self.is_list.then(|| Value::Array(items.map(Value::from).collect())));
        }
        let mut errors = Vec::new();
        for reading in readings {
            match (self.accepts)(self.key, &reading) {
                Ok(()) => return Ok(reading),
                Err(error) => errors.push(error),
            }
        }
        // A reading of the right type explains the fault better than one of the wrong type.
        match errors.iter().find(|error| !error.starts_with("invalid type")) {
            Some(error) => bail!("{}: {error}", self.key),
            None if self.is_secret => bail!("{}: a secret is text in quotes", self.key),
            None => bail!("{}: {}", self.key, in_plain_words(&errors[0])),
        }
    }
}

/// serde names the types of Rust.
fn in_plain_words(complaint: &str) -> String {
    let Some((found, expected)) = complaint.rsplit_once(", expected ") else { return complaint.to_owned() };
    let expected = match expected {
        "a boolean" => "true or false",
        "a string" | "path string" | "string or table" => "text in quotes",
        "a sequence" => "a list",
        "u8" | "u16" | "u32" | "u64" | "usize" | "a nonzero usize" => "a whole number",
        other => other,
    };
    format!("expected {expected}, found {}", found.trim_start_matches("invalid type: "))
}

fn settings<C: DeserializeOwned>() -> impl Iterator<Item = Setting> {
    let keys = Findings::default();
    let _ = C::deserialize(Probe(&keys));
    assert!(!keys.fields.get().is_empty(), "a configuration is a struct without flattened fields");
    keys.fields.get().iter().map(|&key| {
        let field = Findings::default();
        let _ = C::deserialize(MapDeserializer::new([(key, Probe(&field))].into_iter()));
        Setting {
            key,
            is_secret: field.is_secret.get(),
            is_list: field.is_list.get(),
            accepts: |key, value| {
                let alone = Table::from_iter([(key.to_owned(), value.clone())]);
                alone.try_into::<C>().map(drop).map_err(|error| error.message().to_owned())
            },
        }
    })
}

#[derive(Default)]
struct Findings {
    fields: Cell<&'static [&'static str]>,
    is_secret: Cell<bool>,
    is_list: Cell<bool>,
}

/// A deserializer without data, which notes what a type asks it for.
struct Probe<'a>(&'a Findings);

impl<'de> de::Deserializer<'de> for Probe<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(de::Error::custom("only the shape is wanted"))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.0.is_list.set(true);
        visitor.visit_seq(SeqDeserializer::new(std::iter::once(self)))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &str, visitor: V) -> Result<V::Value, Error> {
        self.0.is_secret.set(name == Secret::TYPE_NAME);
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.0.fields.set(fields);
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct tuple
        tuple_struct map enum identifier ignored_any
    }
}

impl IntoDeserializer<'_, Error> for Probe<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Sample {
        text: String,
        number: u8,
        urls: Vec<slotway_link::http::Url>,
        password: Option<Secret>,
        tokens: Vec<Secret>,
    }

    fn read(key: &str, value: impl Into<Value>) -> Result<Value, String> {
        Schema::of::<Sample>().find(key).unwrap().interpret(&value.into()).map_err(|error| error.to_string())
    }

    #[test]
    fn text_takes_the_type_of_its_key() {
        assert_eq!(read("text", "12"), Ok(Value::from("12")));
        assert_eq!(read("number", "12"), Ok(Value::from(12)));
        assert_eq!(read("urls", "a:1, b:2"), Ok(Value::from(vec!["a:1", "b:2"])));
        assert!(read("number", "300").unwrap_err().contains("300"));
        assert!(read("number", "many").unwrap_err().contains("expected a whole number"));
        assert!(read("urls", "ftp://a").unwrap_err().contains("not a URL"));
    }

    #[test]
    fn secrets_are_known_by_their_type_and_never_quoted() {
        let files: Vec<_> = Schema::of::<Sample>().names().filter(|name| name.ends_with("_file")).collect();
        assert_eq!(files, ["password_file", "tokens_file"]);
        for key in ["password", "tokens"] {
            assert_eq!(read(key, 271_828), Err(format!("{key}: a secret is text in quotes")));
        }
    }
}
