//! Bytes that survive JSON.

use std::borrow::Cow;
use std::fmt::{self, Write};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize, Serializer};
use sha2::{Digest, Sha256};

/// What [`Blob::shortened`] keeps of a name's end, and the room that it leaves for its mark.
const KEPT_END_BYTES: usize = 48;
const MARK_BYTES: usize = 48;

/// A binary-safe string. In JSON it is a string if it is UTF-8 and an array of byte values otherwise.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(from = "Written")]
pub struct Blob(pub Vec<u8>);

impl Blob {
    /// `name` in at most `max_bytes`, for a list that people read. A longer one keeps its start and its end. A mark between
    /// them has its length and a digest, so that two names stay apart. No character is cut in half.
    pub fn shortened(name: &[u8], max_bytes: usize) -> Self {
        if name.len() <= max_bytes {
            return name.into();
        }
        let is_boundary = |at: &usize| name.get(*at).is_none_or(|byte| byte & 0xc0 != 0x80);
        let (head, tail) = (
            max_bytes.saturating_sub(KEPT_END_BYTES + MARK_BYTES),
            name.len().saturating_sub(KEPT_END_BYTES),
        );
        let head = (head.saturating_sub(3)..=head).rfind(is_boundary).unwrap_or(head);
        let tail = (tail..=tail + 3).find(is_boundary).unwrap_or(tail);
        let digest = u32::from_be_bytes(*Sha256::digest(name).first_chunk().expect("a digest is longer"));
        let mark = format!("...({} bytes, #{digest:08x})...", name.len());
        Self([&name[..head], mark.as_bytes(), &name[tail..]].concat())
    }
}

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
        if let Ok(text) = str::from_utf8(&self.0) {
            return write!(out, "{text:?}");
        }
        out.write_char('"')?;
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match u8::try_from(character).ok().filter(u8::is_ascii) {
                    Some(byte) => write!(out, "{}", byte.escape_ascii())?,
                    None => write!(out, "{}", character.escape_debug())?,
                }
            }
            write!(out, "{}", chunk.invalid().escape_ascii())?;
        }
        out.write_char('"')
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
    fn long_names_stay_text_and_stay_apart() {
        for padding in 0..3 {
            let name =
                |middle| format!("{}{}{middle}{}", "x".repeat(padding), "键".repeat(200), "尾".repeat(99));
            let [one, other] = ["a", "b"].map(|middle| Blob::shortened(name(middle).as_bytes(), 256));
            let text = str::from_utf8(&one.0).unwrap();
            assert!(one != other && text.len() <= 256, "{text}");
            assert!(
                text.contains(&format!("键...({} bytes, #", 898 + padding)) && text.ends_with("尾尾"),
                "{text}"
            );
        }
        assert_eq!(Blob::shortened(&[7; 256], 256).0, [7; 256]);
    }

    #[test]
    fn a_broken_character_leaves_the_others_readable() {
        assert_eq!(Blob::from(&"键\0键".as_bytes()[..6]).to_string(), r#""键\x00\xe9\x94""#);
    }

    #[test]
    fn text_and_binary_both_come_back_from_json() {
        for (bytes, json) in [(&b"a\0\n"[..], r#""a\u0000\n""#), (b"\xff\x00", "[255,0]")] {
            assert_eq!(serde_json::to_string(&Blob::from(bytes)).unwrap(), json);
            assert_eq!(serde_json::from_str::<Blob>(json).unwrap().0, bytes);
        }
    }
}
