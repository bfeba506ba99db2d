//! The store against a real etcd.

use slotway_harness::{Etcd, Relay};

use super::seat::HeldSeat;
use super::*;
use crate::store::Location;

pub(crate) fn gateway(url: &str) -> Gateway {
    let Ok(Location::Etcd(location)) = url.parse() else { panic!("{url}") };
    Gateway::new(&location, EtcdAccess::default()).unwrap()
}

pub(crate) async fn take_seat(url: &str) -> Seat {
    HeldSeat::join(&gateway(url), None, Duration::from_secs(600)).await.unwrap().seat
}

async fn open(url: &str) -> EtcdStore {
    EtcdStore::new(gateway(url), Some(take_seat(url).await))
}

async fn value(store: &EtcdStore, key: &str) -> Option<Vec<u8>> {
    store.read(key).await.unwrap().map(|record| record.bytes)
}

#[tokio::test]
async fn a_write_needs_the_current_revision_and_the_seat() {
    let etcd = Etcd::start(1);
    let store = open(&etcd.url()).await;
    let first = store.write("a", b"1".into(), None).await.unwrap();
    let second = store.write("a", b"2".into(), Some(first)).await.unwrap();
    for stale in [None, Some(first)] {
        assert!(matches!(store.write("a", b"3".into(), stale).await, Err(StoreError::Conflict(_))));
    }

    store.seat.as_ref().unwrap().evict(&store.etcd).await.unwrap();
    assert!(matches!(store.write("a", b"3".into(), Some(second)).await, Err(StoreError::Deposed)));
    assert!(matches!(store.write("b", vec![0; PART_BYTES + 1], None).await, Err(StoreError::Deposed)));
    assert!(matches!(store.delete("a").await, Err(StoreError::Deposed)));
    assert_eq!(value(&store, "a").await.unwrap(), b"2");
    assert_eq!(etcd.ctl("get --prefix / --keys-only").success().trim(), "/slotway/records/a");
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_not_taken_for_a_conflict() {
    let etcd = Etcd::start(1);
    let relay = Relay::to(&etcd.address(0));
    let url = format!("etcd://{},{}", relay.address(), etcd.address(0));
    let store = EtcdStore::new(gateway(&url), Some(take_seat(&etcd.url()).await));
    relay.swallow_replies();
    let revision = store.write("a", b"1".into(), None).await.unwrap();
    assert!(relay.swallowed_bytes() > 0);
    store.write("a", b"2".into(), Some(revision)).await.unwrap();
}

#[tokio::test]
async fn long_values_and_long_lists_fit_and_leave_nothing_behind() {
    let etcd = Etcd::start(1);
    let store = open(&etcd.url()).await;
    let count_parts =
        || etcd.ctl("get --prefix /slotway/parts/ --keys-only").success().split_whitespace().count();
    let mut revision = None;
    for (length, parts) in [(4 * PART_BYTES + 1, 5), (PART_BYTES + 1, 2), (9, 0), (PART_BYTES + 2, 2)] {
        let bytes: Vec<_> = (0..length).map(|position| (position % 251) as u8).collect();
        revision = Some(store.write("long", bytes.clone(), revision).await.unwrap());
        assert!(value(&store, "long").await == Some(bytes));
        assert_eq!(count_parts(), parts);
    }
    store.delete("long").await.unwrap();
    assert_eq!((value(&store, "long").await, count_parts()), (None, 0));

    let keys: Vec<_> = (0..=KEYS_PER_READ).map(|number| format!("k-{number:03}")).collect();
    futures_util::future::try_join_all(keys.iter().map(|key| store.write(key, key.clone().into(), None)))
        .await
        .unwrap();
    assert_eq!(store.keys("").await.unwrap(), keys);
    let records = store.read_all("k-").await.unwrap();
    assert!(
        records.len() == keys.len() && records.iter().all(|(key, record)| key.as_bytes() == record.bytes)
    );
    assert!(open(&format!("{}/slotway2", etcd.url())).await.keys("").await.unwrap().is_empty());
}
