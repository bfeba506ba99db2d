//! Bytes that survive JSON.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize, Serializer};

/// A binary-safe string. In JSON it is a string if it is UTF-8 and an array of byte values otherwise.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(from = "Written")]
pub struct Blob(pub Vec<u8>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "a string or an array of bytes")]
enum Written {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Written> for Blob {
    fn from(written: Written) -> Self {
        match written {
            Written::Text(text) => Self(text.into_bytes()),
            Written::Bytes(bytes) => Self(bytes),
        }
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(&self.0) {
            Ok(text) => serializer.serialize_str(text),
            Err(_) => serializer.collect_seq(&self.0),
        }
    }
}

impl JsonSchema for Blob {
    fn schema_name() -> Cow<'static, str> {
        "Blob".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "A string if it is UTF-8, and otherwise an array of byte values.",
            "oneOf": [{"type": "string"}, generator.subschema_for::<Vec<u8>>()],
        })
    }
}

impl From<&[u8]> for Blob {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl From<&str> for Blob {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl AsRef<[u8]> for Blob {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Quoted and escaped, so that it stays one piece of text in a log or on a terminal.
impl fmt::Display for Blob {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match str::from_utf8(&self.0) {
            Ok(text) => write!(out, "{text:?}"),
            Err(_) => write!(out, "\"{}\"", self.0.escape_ascii()),
        }
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_binary_both_come_back_from_json() {
        for (bytes, json) in [(&b"a\0\n"[..], r#""a\u0000\n""#), (b"\xff\x00", "[255,0]")] {
            assert_eq!(serde_json::to_string(&Blob::from(bytes)).unwrap(), json);
            assert_eq!(serde_json::from_str::<Blob>(json).unwrap().0, bytes);
        }
    }
}
