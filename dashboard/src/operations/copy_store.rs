//! Copying a whole store, which is how one is backed up, restored and moved.

use std::time::Duration;

use serde::de::IgnoredAny;
use slotway_link::Backoff;

use crate::error::Error;
use crate::state::cluster;
use crate::store::etcd::seat::{self, HeldSeat, Seat};
use crate::store::{EtcdAccess, EtcdStore, FolderStore, Gateway, Location, Store, StoreError, document};

/// Marks a destination that a copy has begun to fill, so that another may start over there.
const UNFINISHED_KEY: &str = "copy-unfinished";
const LEASE: Duration = Duration::from_secs(10);
const MAX_SNAPSHOT_ATTEMPTS: usize = 20;
const SNAPSHOT_RETRY: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(200));

type Records = Vec<(String, Vec<u8>)>;

/// What was copied.
#[derive(Debug)]
#[non_exhaustive]
pub struct Copied {
    pub cluster_id: String,
    pub epoch: u64,
    pub records: usize,
}

/// Copies the store `from` into the empty store `to`. Each is a folder or an etcd URL. A source that a
/// dashboard is using is refused unless `is_live` allows it.
pub async fn copy_store(from: &str, to: &str, access: &EtcdAccess, is_live: bool) -> Result<Copied, Error> {
    let (from, to) = (from.parse().map_err(Error::Config)?, to.parse().map_err(Error::Config)?);
    let (records, copied) = read_source(&from, access, is_live).await?;
    match to {
        Location::Folder(folder) => fill(&FolderStore::open(&folder)?, records).await?,
        Location::Etcd(location) => {
            let etcd = Gateway::new(&location, access.clone()).map_err(Error::Config)?;
            let held = HeldSeat::join(&etcd, None, LEASE).await?;
            let outcome = tokio::select! {
                outcome = fill_etcd(&etcd, &held.seat, records) => outcome,
                () = keep_renewing(&etcd, &held) => Err(StoreError::Deposed.into()),
            };
            // If this fails, the lease ends the seat.
            let _ = held.seat.evict(&etcd).await;
            outcome?;
        }
    }
    Ok(copied)
}

async fn read_source(
    from: &Location,
    access: &EtcdAccess,
    is_live: bool,
) -> Result<(Records, Copied), Error> {
    let (store, is_in_use): (Box<dyn Store>, _) = match from {
        Location::Folder(folder) => {
            let (store, is_in_use) = FolderStore::open_to_read(folder)?;
            (Box::new(store), is_in_use)
        }
        Location::Etcd(location) => {
            let etcd = Gateway::new(location, access.clone()).map_err(Error::Config)?;
            let is_in_use = !seat::queue(&etcd).await?.is_empty();
            (Box::new(EtcdStore::new(etcd, None)), is_in_use)
        }
    };
    if is_in_use && !is_live {
        let message =
            "a dashboard is using the source: stop it to move the store, or pass --live for a backup";
        return Err(Error::Config(message.into()));
    }
    let records = snapshot(&*store, is_in_use && matches!(from, Location::Folder(_))).await?;
    for (key, bytes) in &records {
        document::decode::<IgnoredAny>(bytes, &store.place(key))?;
    }
    let place = store.place(cluster::KEY);
    let found = records.iter().find(|(key, _)| key == cluster::KEY);
    let (_, bytes) =
        found.ok_or_else(|| Error::Config(format!("the source has no store: {place} is missing")))?;
    let topology = document::decode::<slotway_coordination::state::State>(bytes, &place)?.topology;
    let copied = Copied { cluster_id: topology.cluster_id, epoch: topology.epoch, records: records.len() };
    Ok((records, copied))
}

/// All the records as they were at one moment. etcd reads that way by itself; a folder that is in use is read
/// until two readings agree.
async fn snapshot(store: &dyn Store, may_change: bool) -> Result<Records, Error> {
    let (mut previous, mut backoff) = (None, SNAPSHOT_RETRY);
    for _ in 0..MAX_SNAPSHOT_ATTEMPTS {
        let found = store.read_all("").await?.into_iter().filter(|(key, _)| key != UNFINISHED_KEY);
        let mut records: Records = found.map(|(key, record)| (key, record.bytes)).collect();
        // The cluster's own record goes last: a dashboard refuses a store that has others but not that one.
        records.sort_by_key(|(key, _)| (key == cluster::KEY, key.clone()));
        if !may_change || previous.as_ref() == Some(&records) {
            return Ok(records);
        }
        if previous.replace(records).is_some() {
            backoff.wait().await;
        }
    }
    Err(Error::Config("the source keeps changing: try again when the cluster is quieter".into()))
}

async fn fill_etcd(etcd: &Gateway, own: &Seat, records: Records) -> Result<(), Error> {
    if seat::queue(etcd).await?.first().is_none_or(|first| first.seat != *own) {
        return Err(Error::Config("a dashboard or another copy is using the destination".into()));
    }
    fill(&EtcdStore::new(etcd.sibling(), Some(own.clone())), records).await
}

/// Returns when the seat is lost.
async fn keep_renewing(etcd: &Gateway, held: &HeldSeat) {
    while held.renew(etcd).await.unwrap_or(true) {
        tokio::time::sleep(LEASE / 10).await;
    }
}

async fn fill(store: &dyn Store, records: Records) -> Result<(), Error> {
    let present = store.keys("").await?;
    let has = |wanted: &str| present.iter().any(|key| key == wanted);
    if has(cluster::KEY) || !(present.is_empty() || has(UNFINISHED_KEY)) {
        let message = "the destination already holds a store, which is never overwritten: name another";
        return Err(Error::Config(message.into()));
    }
    document::overwrite(store, UNFINISHED_KEY, &()).await?;
    for key in present.iter().filter(|key| *key != UNFINISHED_KEY) {
        store.delete(key).await?;
    }
    for (key, bytes) in records {
        store.write(&key, bytes, None).await?;
    }
    Ok(store.delete(UNFINISHED_KEY).await?)
}
