//! The store in etcd.
//!
//! Under the prefix, `records/KEY` holds a record. One that is too long for a request to etcd is kept in
//! `parts/KEY/HASH/N`, and `records/KEY` then names the hash. `dashboards/` holds the queue for the lead.

mod gateway;
mod messages;
pub(crate) mod seat;
#[cfg(test)]
pub(crate) mod tests;

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::sync::watch;

pub use gateway::EtcdAccess;
pub(crate) use gateway::Gateway;

use super::{Record, Revision, Store, StoreError, StoreResult, is_key};
use crate::util::sha256_hex;
use messages::{Entry, Range, Transaction, between, delete, end_of, one, put, under};
use seat::Seat;

const RECORDS: &str = "records/";
/// etcd takes 1.5 MiB in a request unless it is told otherwise.
const PART_BYTES: usize = 512 * 1024;
/// Starts a record that is kept in parts. No document starts with it.
const PARTS_MARK: &str = "slotway-parts 1 ";
/// Even if every value is as long as it can be, the answer stays below what the HTTP client reads.
const KEYS_PER_READ: usize = 64;
const REFUSAL_RETRY_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct EtcdStore {
    etcd: Gateway,
    /// Every write is conditional on this seat. Without one, the store is only read.
    seat: Option<Seat>,
}

impl EtcdStore {
    /// `seat` must have been seen to be first in the queue.
    pub(crate) fn new(etcd: Gateway, seat: Option<Seat>) -> Self {
        Self { etcd, seat }
    }

    fn record_key(&self, key: &str) -> String {
        self.etcd.key(&format!("{RECORDS}{key}"))
    }

    fn parts_prefix(&self, key: &str) -> String {
        self.etcd.key(&format!("parts/{key}/"))
    }

    /// The entries under `prefix` as they all were at `revision`, or now if that is zero, and that revision.
    async fn scan(&self, prefix: &str, mut revision: u64, keys_only: bool) -> StoreResult<(Vec<Entry>, u64)> {
        let mut entries: Vec<Entry> = Vec::new();
        loop {
            let mut request = under(prefix);
            if let Some(last) = entries.last() {
                request["key"] = messages::encode([&last.key[..], b"\0"].concat()).into();
            }
            request["revision"] = revision.to_string().into();
            (request["limit"], request["keys_only"]) = (KEYS_PER_READ.into(), keys_only.into());
            let range: Range = self.etcd.call("kv/range", request).await?;
            revision = if revision == 0 { range.header.revision } else { revision };
            entries.extend(range.kvs);
            if !range.more {
                return Ok((entries, revision));
            }
        }
    }

    /// The record that `entry`, which was read at `revision`, stands for.
    async fn assemble(&self, key: &str, entry: Entry, revision: u64) -> StoreResult<Record> {
        let mut bytes = entry.value;
        if let Some(hash) = bytes.strip_prefix(PARTS_MARK.as_bytes()) {
            let prefix = format!("{}{}/", self.parts_prefix(key), String::from_utf8_lossy(hash));
            let (parts, _) = self.scan(&prefix, revision, false).await?;
            bytes = parts.into_iter().map(|part| part.value).collect::<Vec<_>>().concat();
        }
        Ok(Record { bytes, revision: Revision(entry.mod_revision) })
    }

    /// Runs `operations` if the seat is held and `condition` is met. If the condition is not, the answer's
    /// second response is the record as it stands.
    async fn transact(
        &self,
        key: &str,
        condition: Option<Value>,
        operations: &[Value],
    ) -> StoreResult<Transaction> {
        let seat = self.seat.as_ref().expect("only a store with a seat is written");
        let conditions: Vec<_> = condition.into_iter().chain([seat.condition()]).collect();
        let otherwise =
            [seat.lookup(), one(&self.record_key(key))].map(|range| json!({"request_range": range}));
        let request = json!({"compare": conditions, "success": operations, "failure": otherwise});
        let done: Transaction = self.etcd.call("kv/txn", request).await?;
        let is_held =
            done.succeeded || done.responses.first().is_some_and(|own| seat.is_in(&own.response_range));
        if is_held { Ok(done) } else { Err(StoreError::Deposed) }
    }

    /// Stores the parts of a long value, which nothing refers to yet. Returns the value for the record's own
    /// key, and the operations that remove the parts of all other values.
    async fn prepare(
        &self,
        key: &str,
        bytes: Vec<u8>,
        unchanged: &Value,
    ) -> StoreResult<(Vec<u8>, Vec<Value>)> {
        let all = self.parts_prefix(key);
        if bytes.len() <= PART_BYTES {
            return Ok((bytes, vec![delete(under(&all))]));
        }
        let hash = sha256_hex(&bytes);
        let own = format!("{all}{hash}/");
        for (number, part) in bytes.chunks(PART_BYTES).enumerate() {
            let operation = put(&format!("{own}{number:04}"), part);
            self.transact(key, Some(unchanged.clone()), &[operation]).await?;
        }
        let others = vec![delete(between(&all, &own)), delete(between(&end_of(&own), &end_of(&all)))];
        Ok((format!("{PARTS_MARK}{hash}").into_bytes(), others))
    }

    /// `None` for a key that is not a record's.
    fn key_of(&self, entry: &Entry) -> Option<String> {
        let key = str::from_utf8(&entry.key[self.record_key("").len()..]).ok()?;
        is_key(key).then(|| key.to_owned())
    }
}

impl Store for EtcdStore {
    fn read<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<Option<Record>>> {
        Box::pin(async move {
            let mut range: Range = self.etcd.call("kv/range", one(&self.record_key(key))).await?;
            let Some(entry) = range.kvs.pop() else { return Ok(None) };
            self.assemble(key, entry, range.header.revision).await.map(Some)
        })
    }

    fn read_all<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, StoreResult<Vec<(String, Record)>>> {
        Box::pin(async move {
            let (entries, revision) = self.scan(&self.record_key(prefix), 0, false).await?;
            let mut records = Vec::new();
            for entry in entries {
                let Some(key) = self.key_of(&entry) else { continue };
                let record = self.assemble(&key, entry, revision).await?;
                records.push((key, record));
            }
            Ok(records)
        })
    }

    fn write<'a>(
        &'a self,
        key: &'a str,
        bytes: Vec<u8>,
        expected: Option<Revision>,
    ) -> BoxFuture<'a, StoreResult<Revision>> {
        Box::pin(async move {
            let own = self.record_key(key);
            let unchanged = messages::written_at(&own, expected.map_or(0, |revision| revision.0));
            let (value, mut operations) = self.prepare(key, bytes, &unchanged).await?;
            operations.push(put(&own, &value));
            let done = self.transact(key, Some(unchanged), &operations).await?;
            if done.succeeded {
                return Ok(Revision(done.header.revision));
            }
            // An attempt whose answer was lost may be what changed the record.
            let found = done.responses.get(1).and_then(|response| response.response_range.kvs.first());
            let same = found.filter(|entry| entry.value == value);
            same.map(|entry| Revision(entry.mod_revision))
                .ok_or_else(|| StoreError::Conflict(self.place(key)))
        })
    }

    fn delete<'a>(&'a self, key: &'a str) -> BoxFuture<'a, StoreResult<()>> {
        Box::pin(async move {
            let operations = [delete(one(&self.record_key(key))), delete(under(&self.parts_prefix(key)))];
            self.transact(key, None, &operations).await.map(drop)
        })
    }

    fn keys<'a>(&'a self, prefix: &'a str) -> BoxFuture<'a, StoreResult<Vec<String>>> {
        Box::pin(async move {
            let (entries, _) = self.scan(&self.record_key(prefix), 0, true).await?;
            Ok(entries.iter().filter_map(|entry| self.key_of(entry)).collect())
        })
    }

    fn place(&self, key: &str) -> String {
        format!("{} in etcd", self.record_key(key))
    }
}

/// Has etcd forget values that were replaced more than `kept` ago, which it never does unasked: without
/// this it fills its quota and refuses every write. It keeps etcd's latest `refusal`, and never returns.
pub(crate) async fn compact(etcd: &Gateway, kept: Duration, refusal: &watch::Sender<Option<String>>) {
    // The first revision has no history, so this only tries the right.
    let mut revision = 1;
    loop {
        let outcome = match etcd.call("kv/compaction", json!({"revision": revision.to_string()})).await {
            Ok(IgnoredAny) => None,
            Err(StoreError::Refused { cause, .. }) => {
                Some(cause).filter(|it| !it.contains("has been compacted"))
            }
            Err(error) => {
                tracing::warn!(%error, "cannot compact etcd's history");
                refusal.borrow().clone()
            }
        };
        let pause = if outcome.is_some() { kept.min(REFUSAL_RETRY_INTERVAL) } else { kept };
        refusal.send_replace(outcome);
        let noted = etcd.call::<Range>("kv/range", one(&etcd.key(RECORDS))).await;
        revision = noted.ok().filter(|_| pause == kept).map_or(revision, |range| range.header.revision);
        tokio::time::sleep(pause).await;
    }
}
