//! The gateway's JSON, in which bytes are Base64, 64-bit numbers are strings, and a zero is left out.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "number")]
    pub create_revision: u64,
    #[serde(deserialize_with = "number")]
    pub mod_revision: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Range {
    pub header: Header,
    pub kvs: Vec<Entry>,
    pub more: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Transaction {
    pub header: Header,
    pub succeeded: bool,
    pub responses: Vec<Response>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Response {
    pub response_range: Range,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub id: u64,
    /// Zero if the lease has expired.
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub seconds: u64,
}

#[derive(Deserialize)]
pub(super) struct Renewal {
    pub result: Lease,
}

fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
}

pub(super) fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// Selects one key.
pub(super) fn one(key: &str) -> Value {
    json!({"key": encode(key)})
}

/// Selects the keys from `first` up to but not including `end`.
pub(super) fn between(first: &str, end: &str) -> Value {
    json!({"key": encode(first), "range_end": encode(end)})
}

/// Selects the keys that start with `prefix`.
pub(super) fn under(prefix: &str) -> Value {
    between(prefix, &end_of(prefix))
}

/// A key after all of ours that start with `prefix`, since they are visible ASCII, and inside what a role
/// that was granted the store's prefix may read.
pub(super) fn end_of(prefix: &str) -> String {
    format!("{prefix}\x7f")
}

pub(super) fn put(key: &str, value: &[u8]) -> Value {
    json!({"request_put": {"key": encode(key), "value": encode(value)}})
}

pub(super) fn delete(selection: Value) -> Value {
    json!({"request_delete_range": selection})
}

/// The condition that the key was created at `revision`.
pub(super) fn created_at(key: &str, revision: u64) -> Value {
    json!({"key": encode(key), "target": "CREATE", "create_revision": revision.to_string()})
}

/// The condition that the key was last written at `revision`, where zero means that it is absent.
pub(super) fn written_at(key: &str, revision: u64) -> Value {
    json!({"key": encode(key), "target": "MOD", "mod_revision": revision.to_string()})
}
