//! The subscribers that the servers do not know of.
//!
//! A thread subscribes to a name once, however many of its clients do, so a server counts only the first of them.
//! The others are counted here, for all proxies. A name with one subscriber, such as a user's own, takes no entry.

use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use slotway_protocol::glob;
use slotway_topology::Blob;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

/// A proxy uses the counts for this long after it last made sure of having read all changes. And it waits this long
/// for another to confirm a change. So one that stood still cannot answer by what it has yet to read.
pub(super) const VALIDITY: Duration = Duration::from_secs(1);

/// In the order of `Profile::subscriptions`.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NameKind {
    Channel,
    Pattern,
    ShardChannel,
}

impl NameKind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

type Name = (NameKind, Blob);

/// Some or all of one proxy's counts.
#[derive(Clone, Serialize, Deserialize)]
pub struct Counts {
    /// Rises by one with each batch of changes.
    pub(super) version: u64,
    /// `None` if the changes are too many to send, so that the receiver has to ask for all.
    pub(super) names: Option<Vec<(Name, u64)>>,
}

#[derive(Default)]
struct Share {
    version: u64,
    counts: HashMap<Name, u64>,
}

#[derive(Default)]
struct Totals([HashMap<Vec<u8>, u64>; 3]);

#[derive(Default)]
struct Table {
    totals: Totals,
    own: Share,
    others: HashMap<String, Share>,
    /// The own counts that have changed since the last batch, and how many changes there have ever been.
    unsent: HashSet<Name>,
    changes: u64,
    current_until: Option<Instant>,
}

#[derive(Default)]
pub struct ExtraSubscribers {
    table: RwLock<Table>,
    pub(super) has_changed: Notify,
    /// How many of the changes the other proxies know.
    pub(super) shared_changes: watch::Sender<u64>,
    became_current: Notify,
}

impl Totals {
    fn set(&mut self, share: &mut Share, name: Name, count: u64) {
        let totals = &mut self.0[name.0 as usize];
        let total = totals.entry_ref(name.1.as_ref()).or_default();
        *total = *total + count - share.counts.get(&name).unwrap_or(&0);
        if *total == 0 {
            totals.remove(name.1.as_ref());
        }
        if count == 0 {
            share.counts.remove(&name)
        } else {
            share.counts.insert(name, count)
        };
    }

    fn clear(&mut self, share: &mut Share) {
        Vec::from_iter(share.counts.keys().cloned()).into_iter().for_each(|name| self.set(share, name, 0));
    }
}

impl ExtraSubscribers {
    fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Table> {
        self.table.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn of_name(&self, kind: NameKind, name: &[u8]) -> u64 {
        self.read().totals.0[kind as usize].get(name).copied().unwrap_or(0)
    }

    /// What a server leaves out of its count of a message's receivers.
    pub fn of_message(&self, kind: NameKind, channel: &[u8]) -> u64 {
        let totals = &self.read().totals.0;
        let patterns = totals[NameKind::Pattern as usize].iter().filter(|_| kind == NameKind::Channel);
        let matching = patterns.filter(|(pattern, _)| glob::matches(pattern, channel));
        matching.map(|(_, count)| count).chain(totals[kind as usize].get(channel)).sum()
    }

    /// Whether the counts may be used: see [`VALIDITY`].
    pub fn are_current(&self) -> bool {
        self.read().current_until.is_some_and(|until| Instant::now() < until)
    }

    /// A proxy without a topology never has them, so the wait is limited.
    pub async fn until_current(&self) {
        let became_current = self.became_current.notified();
        if !self.are_current() {
            let _ = timeout(3 * VALIDITY, became_current).await;
        }
    }

    /// Counts one more or one less of this proxy's. Returns what to give to [`Self::until_shared`].
    pub fn change(&self, kind: NameKind, name: &[u8], by: i64) -> u64 {
        let Table { totals, own, unsent, changes, .. } = &mut *self.write();
        let name = (kind, Blob::from(name));
        let count = own.counts.get(&name).unwrap_or(&0).saturating_add_signed(by);
        totals.set(own, name.clone(), count);
        unsent.insert(name);
        self.has_changed.notify_one();
        *changes += 1;
        *changes
    }

    /// Waits until no proxy can answer without knowing of that change.
    pub async fn until_shared(&self, change: u64) {
        let _ = self.shared_changes.subscribe().wait_for(|&shared| shared >= change).await;
    }

    /// The next batch of changes, which may be empty, and how many changes it brings the others to.
    pub(super) fn take_changes(&self) -> (Counts, u64) {
        let Table { own, unsent, changes, .. } = &mut *self.write();
        own.version += u64::from(!unsent.is_empty());
        let with_count = |name| {
            let count = own.counts.get(&name).copied().unwrap_or(0);
            (name, count)
        };
        let names =
            (!unsent.is_empty()).then(|| std::mem::take(unsent).into_iter().map(with_count).collect());
        (Counts { version: own.version, names }, *changes)
    }

    pub(super) fn own(&self) -> Counts {
        let own = &self.read().own;
        let names = own.counts.iter().map(|(name, &count)| (name.clone(), count)).collect();
        Counts { version: own.version, names: Some(names) }
    }

    /// Takes a batch of another proxy's changes. Returns false if some are missing, so that all have to be asked for.
    pub(super) fn apply_changes(&self, proxy: &str, changes: Counts) -> bool {
        let Table { totals, others, .. } = &mut *self.write();
        let Some(share) = others.get_mut(proxy) else { return false };
        if let Some(names) = changes.names.filter(|_| changes.version == share.version + 1) {
            share.version = changes.version;
            names.into_iter().for_each(|(name, count)| totals.set(share, name, count));
        }
        share.version >= changes.version
    }

    /// Takes all of another proxy's counts.
    pub(super) fn replace(&self, proxy: &str, all: Counts) {
        let Table { totals, others, .. } = &mut *self.write();
        let share = others.entry_ref(proxy).or_default();
        if all.version >= share.version {
            totals.clear(share);
            share.version = all.version;
            all.names.into_iter().flatten().for_each(|(name, count)| totals.set(share, name, count));
        }
    }

    pub(super) fn knows(&self, proxy: &str) -> bool {
        self.read().others.contains_key(proxy)
    }

    /// Forgets the counts of the proxies that are gone.
    pub(super) fn keep_only(&self, is_there: impl Fn(&str) -> bool) {
        let Table { totals, others, .. } = &mut *self.write();
        others.extract_if(|proxy, _| !is_there(proxy)).for_each(|(_, mut share)| totals.clear(&mut share));
    }

    /// Notes that every change which was sent before `as_of` has been read, as far as the servers can be reached.
    pub(super) fn mark_current(&self, as_of: Instant) {
        self.write().current_until = Some(as_of + VALIDITY);
        if self.are_current() {
            self.became_current.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missed_batch_is_noticed_and_a_repeated_one_changes_nothing() {
        let (sender, receiver) = (ExtraSubscribers::default(), ExtraSubscribers::default());
        let subscribe = |kind, name: &[u8]| {
            sender.change(kind, name, 1);
            sender.take_changes().0
        };
        receiver.replace("a", sender.own());
        let first = subscribe(NameKind::Channel, b"news");
        assert!(receiver.apply_changes("a", first.clone()) && receiver.apply_changes("a", first));
        subscribe(NameKind::Pattern, b"n*");
        assert!(!receiver.apply_changes("a", subscribe(NameKind::ShardChannel, b"news")));
        assert_eq!(receiver.of_message(NameKind::Channel, b"news"), 1);

        receiver.replace("a", sender.own());
        let count = |kind| receiver.of_message(kind, b"news");
        assert_eq!([count(NameKind::Channel), count(NameKind::ShardChannel)], [2, 1]);
        receiver.keep_only(|_| false);
        assert!(receiver.read().totals.0.iter().all(HashMap::is_empty));
    }
}
