//! The queue of dashboards in etcd. Each holds a key that ends with its lease, and the oldest key leads.
//!
//! Nobody can get ahead in the queue. So a seat that was once seen to be first stays first for as long as it
//! exists, and "my key still exists" is the whole condition for a write.

use std::time::Duration;

use serde::de::IgnoredAny;
use serde_json::{Value, json};
use slotway_topology::api::Member;

use super::Gateway;
use super::messages::{self, Lease, Range, Renewal};
use crate::store::{StoreError, StoreResult, document};

const SEATS: &str = "dashboards/";

/// A place in the queue.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Seat {
    key: String,
    create_revision: u64,
}

/// Someone in the queue.
#[derive(Clone)]
pub(crate) struct Seated {
    pub seat: Seat,
    /// `None` for a copy of the store, which takes a seat to keep dashboards from leading.
    pub member: Option<Member>,
}

/// One's own seat, and the lease that keeps it.
pub(crate) struct HeldSeat {
    pub seat: Seat,
    lease: u64,
}

impl Seat {
    /// Differs from that of every other seat.
    pub(crate) fn name(&self) -> &str {
        self.key.rsplit('/').next().unwrap_or_default()
    }

    pub(super) fn condition(&self) -> Value {
        messages::created_at(&self.key, self.create_revision)
    }

    pub(super) fn lookup(&self) -> Value {
        messages::one(&self.key)
    }

    /// Whether the answer to [`Self::lookup`] shows the seat.
    pub(super) fn is_in(&self, range: &Range) -> bool {
        range.kvs.iter().any(|entry| entry.create_revision == self.create_revision)
    }

    /// Whether the seat existed at some moment during the call, by the agreement of etcd's members.
    pub(crate) async fn exists(&self, etcd: &Gateway) -> StoreResult<bool> {
        Ok(self.is_in(&etcd.call("kv/range", self.lookup()).await?))
    }

    /// Ends the seat before its lease does. This is always safe, since no write relies on the lease's time.
    pub(crate) async fn evict(&self, etcd: &Gateway) -> StoreResult<()> {
        etcd.call("kv/deleterange", self.lookup()).await.map(|IgnoredAny| ())
    }
}

/// Everyone in the queue, the leader first.
pub(crate) async fn queue(etcd: &Gateway) -> StoreResult<Vec<Seated>> {
    let mut range: Range = etcd.call("kv/range", messages::under(&etcd.key(SEATS))).await?;
    range.kvs.sort_by_key(|entry| entry.create_revision);
    let seated = range.kvs.into_iter().map(|entry| {
        let key = String::from_utf8_lossy(&entry.key).into_owned();
        let member = document::decode(&entry.value, &key)?;
        Ok(Seated { seat: Seat { key, create_revision: entry.create_revision }, member })
    });
    seated.collect()
}

impl HeldSeat {
    /// Joins the end of the queue. If this is cancelled, the seat that it may have taken ends with its lease.
    pub(crate) async fn join(etcd: &Gateway, member: Option<&Member>, lease: Duration) -> StoreResult<Self> {
        let granted: Lease = etcd.call("lease/grant", json!({"TTL": lease.as_secs()})).await?;
        // Not the lease's id, which another etcd cluster may hand out too.
        let key = etcd.key(&format!("{SEATS}{}", &crate::util::random_id()[..16]));
        let mut put = messages::put(&key, &document::encode(&member));
        put["request_put"]["lease"] = granted.id.to_string().into();
        let operations = json!({"success": [put, {"request_range": messages::one(&key)}]});
        let done: messages::Transaction = etcd.call("kv/txn", operations).await?;
        let entry = done.responses.iter().flat_map(|response| &response.response_range.kvs).next();
        let create_revision = entry.ok_or(StoreError::Deposed)?.create_revision;
        Ok(Self { seat: Seat { key, create_revision }, lease: granted.id })
    }

    /// Starts the lease's time again, and returns whether the seat is still held.
    pub(crate) async fn renew(&self, etcd: &Gateway) -> StoreResult<bool> {
        let renewal: Renewal = etcd.call("lease/keepalive", json!({"ID": self.lease.to_string()})).await?;
        // A member that is cut off from the others may renew a lease that they have ended.
        Ok(renewal.result.seconds > 0 && self.seat.exists(etcd).await?)
    }
}
