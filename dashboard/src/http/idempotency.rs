//! `Idempotency-Key`: a change that is sent again is not made again.
//!
//! The key is stored before the change begins and the answer after it ends. Whichever dashboard leads when a
//! repetition arrives therefore finds the answer, or knows that the first attempt was cut short.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::body::to_bytes;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use slotway_link::http::IDEMPOTENCY_KEY;
use slotway_topology::api::code;

use super::parts::{error_response, try_again};
use super::table::Effect;
use crate::error::{ApiError, ApiResult};
use crate::store::{Store, StoreResult, document};
use crate::util::{lock, now_unix_ms, sha256_hex};

pub(super) const MAX_KEY_BYTES: usize = 255;
const MAX_KEYS: usize = 256;
const MAX_ANSWER_BYTES: usize = 64 * 1024;
const LIFETIME_MS: u64 = 24 * 3600 * 1000;
const STORE_PREFIX: &str = "request-";
const REPLAYED: &str = "idempotency-replayed";

/// Locked while its change is being made.
type SharedRecord = Arc<tokio::sync::Mutex<Option<Record>>>;

/// A request that has a key.
pub(super) struct Attempt {
    /// Differs between callers, so that none can fetch another's answer.
    store_key: String,
    fingerprint: String,
    is_storable: bool,
}

impl Attempt {
    pub(super) fn of(caller: &str, effect: Effect, head: &Parts, body: &[u8]) -> ApiResult<Option<Self>> {
        let Some(key) = head.headers.get(IDEMPOTENCY_KEY).map(|key| key.as_bytes()) else { return Ok(None) };
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Err(ApiError::Invalid(format!("an Idempotency-Key has 1 to {MAX_KEY_BYTES} bytes")));
        }
        let request = format!("{} {}", head.method, head.uri);
        Ok(Some(Self {
            store_key: STORE_PREFIX.to_owned() + &sha256_hex(&[caller.as_bytes(), key].join(&b'\n')),
            fingerprint: sha256_hex(&[key, request.as_bytes(), body].join(&b'\n')),
            is_storable: effect != Effect::SecretChange,
        }))
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    fingerprint: String,
    begun_unix_ms: u64,
    /// `None` until the change has ended.
    status: Option<u16>,
    /// `None` also if it is too long to keep.
    body: Option<String>,
}

struct KeyEntry {
    used_unix_ms: u64,
    /// Locked while the change runs, which makes a repetition wait for it.
    record: SharedRecord,
}

/// The latest keys, as one term knows them.
pub(crate) struct IdempotencyKeys {
    store: Arc<dyn Store>,
    entries: Mutex<HashMap<String, KeyEntry>>,
}

impl IdempotencyKeys {
    pub(crate) async fn open(store: Arc<dyn Store>) -> StoreResult<Self> {
        let mut entries = HashMap::new();
        for (key, stored) in store.read_all(STORE_PREFIX).await? {
            // A damaged record must not keep a dashboard from leading. It still shows that its key was used.
            let record = document::decode(&stored.bytes, &store.place(&key)).unwrap_or_else(|error| {
                tracing::warn!(%error, "passing over the answer to a request");
                Record { fingerprint: String::new(), begun_unix_ms: now_unix_ms(), status: None, body: None }
            });
            entries.insert(
                key,
                KeyEntry { used_unix_ms: record.begun_unix_ms, record: Arc::new(Some(record).into()) },
            );
        }
        Ok(Self { store, entries: Mutex::new(entries) })
    }

    /// Runs `change`, unless an earlier request with the same key has begun to.
    pub(super) async fn run_once(
        &self,
        attempt: Attempt,
        change: impl Future<Output = Response>,
    ) -> Response {
        let Attempt { store_key, fingerprint, is_storable } = attempt;
        let Some((entry, forgotten)) = self.entry_for(&store_key) else {
            return try_again(format!("{MAX_KEYS} changes are under way"));
        };
        let mut entry = entry.lock().await;
        for key in forgotten {
            // What is left behind is read by the next leader, and forgotten again.
            let _ = self.store.delete(&key).await;
        }
        let is_recent = |record: &&Record| now_unix_ms() < record.begun_unix_ms.saturating_add(LIFETIME_MS);
        if let Some(record) = entry.as_ref().filter(is_recent) {
            return record.replay(&fingerprint);
        }
        let save = async |record: &Record| match is_storable {
            true => document::overwrite(&*self.store, &store_key, record).await,
            false => Ok(()),
        };
        let record = Record { fingerprint, begun_unix_ms: now_unix_ms(), status: None, body: None };
        if let Err(error) = save(&record).await {
            return try_again(format!("the change was not begun: {error}"));
        }
        let record = entry.insert(record);
        let (head, body) = change.await.into_parts();
        let body = to_bytes(body, usize::MAX).await.expect("the answer is in memory");
        record.status = Some(head.status.as_u16());
        record.body = (body.len() <= MAX_ANSWER_BYTES).then(|| String::from_utf8_lossy(&body).into_owned());
        if let Err(error) = save(record).await {
            tracing::warn!(%error, "cannot store the answer to a request");
        }
        Response::from_parts(head, body.into())
    }

    /// The key's entry, and the keys that were forgotten to make room. One that is in use is never forgotten.
    fn entry_for(&self, key: &str) -> Option<(SharedRecord, Vec<String>)> {
        let mut entries = lock(&self.entries);
        let mut forgotten = Vec::new();
        while entries.len() >= MAX_KEYS && !entries.contains_key(key) {
            let idle = entries.iter().filter(|(_, entry)| Arc::strong_count(&entry.record) == 1);
            let oldest = idle.min_by_key(|(_, entry)| entry.used_unix_ms)?.0.clone();
            entries.remove(&oldest);
            forgotten.push(oldest);
        }
        let entry = entries
            .entry(key.to_owned())
            .or_insert_with(|| KeyEntry { used_unix_ms: 0, record: Arc::default() });
        entry.used_unix_ms = now_unix_ms();
        Some((entry.record.clone(), forgotten))
    }
}

impl Record {
    fn replay(&self, fingerprint: &str) -> Response {
        let unknown = |what: &str| {
            let message = format!("{what}. It is not run again: look at the status and the events");
            error_response(StatusCode::CONFLICT, code::OUTCOME_UNKNOWN, message)
        };
        match (self.status.and_then(|status| StatusCode::from_u16(status).ok()), &self.body) {
            _ if self.fingerprint != fingerprint => {
                let message = "this Idempotency-Key was used for another request".into();
                error_response(StatusCode::UNPROCESSABLE_ENTITY, code::INVALID, message)
            }
            (Some(status), Some(body)) => {
                (status, [(CONTENT_TYPE.as_str(), "application/json"), (REPLAYED, "true")], body.clone())
                    .into_response()
            }
            (Some(status), None) => {
                unknown(&format!("the request ended with {status}, and its answer was too long to keep"))
            }
            (None, _) => {
                unknown("the leading dashboard stopped during the request, which may have taken effect")
            }
        }
    }
}
