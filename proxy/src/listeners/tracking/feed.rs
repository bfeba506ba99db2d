//! A feed: a connection to each group that reports changes, and the clients that hear of them.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use slotway_protocol::OwnedRequest;
use slotway_topology::{DATABASE_COUNT, INTERNAL_PREFIX};

use super::cache::Cache;
use super::options::TrackingOptions;
use super::table::{Keys, Prefixes};
use crate::backend::{Backends, Connection, ConnectionSet, Observer, Spec};
use crate::base::version::Version;
use crate::listeners::invalidation::Invalidation;
use crate::peers::Peers;

/// Which changes the servers report.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Source {
    /// Those to keys that were read on the feed's connections: after CLIENT CACHING YES, or without CLIENT CACHING NO.
    Reads { opt_in: bool },
    /// All. Prefixes are left to the proxy, since a server neither lets them overlap nor takes one back.
    Writes,
    /// All but those made on the feed's connections, which members tell each other of. This serves NOLOOP in every
    /// mode, since with [`Self::Reads`] a server would also keep quiet about what it evicts during a member's command.
    OthersWrites,
}

impl Source {
    pub fn of(options: &TrackingOptions) -> Self {
        match options {
            TrackingOptions { no_loop: true, .. } => Self::OthersWrites,
            TrackingOptions { broadcast: true, .. } => Self::Writes,
            &TrackingOptions { opt_in, .. } => Self::Reads { opt_in },
        }
    }
}

type OpenFeed = (Weak<Feed>, Weak<ConnectionSet>);

/// A thread's feeds. Each lasts as long as it has members.
pub struct Feeds {
    backends: Rc<Backends>,
    pub(super) peers: Arc<Peers>,
    open: RefCell<HashMap<(Source, Spec), OpenFeed>>,
    pub(super) last_cache: Cell<u64>,
}

pub struct Feed {
    pub feeds: Rc<Feeds>,
    pub source: Source,
    pub caches: RefCell<HashMap<u64, Rc<Cache>>>,
    pub keys: RefCell<Keys>,
    pub prefixes: RefCell<Prefixes>,
    /// By group, the members that have run a script there. It may have read any key, so they hear of all.
    pub scripted: RefCell<HashMap<u16, HashSet<u64>>>,
    /// The groups that have reported the latest FLUSHALL, as far as that can be told.
    flushed: RefCell<HashSet<u16>>,
}

impl Feeds {
    pub fn new(backends: Rc<Backends>, peers: Arc<Peers>) -> Self {
        Self { backends, peers, open: RefCell::default(), last_cache: Cell::new(0) }
    }

    pub(super) fn get(self: &Rc<Self>, source: Source, spec: Spec) -> (Rc<Feed>, Rc<ConnectionSet>) {
        let (spec, mut open) =
            (if source == Source::Writes { Spec::INITIAL } else { spec }, self.open.borrow_mut());
        if let Some(found) =
            open.get(&(source, spec)).and_then(|(feed, set)| feed.upgrade().zip(set.upgrade()))
        {
            return found;
        }
        let (caches, keys, prefixes, scripted, flushed) = Default::default();
        let feed = Rc::new(Feed { feeds: self.clone(), source, caches, keys, prefixes, scripted, flushed });
        let connections = self.backends.observed(spec, feed.clone(), !matches!(source, Source::Reads { .. }));
        open.retain(|_, (feed, _)| feed.strong_count() > 0);
        open.insert((source, spec), (Rc::downgrade(&feed), Rc::downgrade(&connections)));
        (feed, connections)
    }

    /// Invalidates random keys, as Redis does, until the tables are within this thread's share of their limit.
    pub(super) fn keep_within(&self, limit_bytes: usize) {
        let open = self.open.borrow();
        let feeds = || open.values().filter_map(|(feed, _)| feed.upgrade());
        let bytes = |feed: &Rc<Feed>| feed.keys.borrow().bytes();
        while feeds().map(|feed| bytes(&feed)).sum::<usize>() > limit_bytes {
            let largest = feeds().max_by_key(bytes).expect("a table is not empty");
            let (evicted, caches) = (largest.keys.borrow_mut().evict(), largest.caches.borrow());
            for (key, readers) in evicted {
                readers
                    .keys()
                    .filter_map(|id| caches.get(id))
                    .for_each(|cache| cache.invalidate(Some(&[&key])));
            }
        }
    }
}

impl Feed {
    /// Tells those who may have cached `keys`, except the `writer`.
    pub fn changed(&self, group: u16, keys: &[&[u8]], writer: Option<u64>) {
        let (caches, scripted) = (self.caches.borrow(), self.scripted.borrow());
        let (scripted, cache) =
            (scripted.get(&group), |id: &u64| caches.get(id).filter(|_| Some(*id) != writer));
        for &key in keys {
            self.keys.borrow_mut().review(key, |id, place| {
                let Some(cache) = cache(&id) else { return Some(id) == writer };
                // A read that is still on its way may be later than the change.
                let may_be_later = cache.awaits_reply_before(place);
                if scripted.is_none_or(|scripted| !scripted.contains(&id)) {
                    cache.invalidate(Some(&[key]));
                }
                may_be_later
            });
            scripted.into_iter().flatten().filter_map(cache).for_each(|cache| cache.invalidate(Some(&[key])));
        }
        for (ids, keys) in self.prefixes.borrow().sort(keys) {
            ids.iter().filter_map(cache).for_each(|cache| cache.invalidate(Some(&keys)));
        }
    }

    pub fn flush_cache(&self, cache: &Cache) {
        if !cache.awaits_reply_before(cache.last_read.get()) {
            self.forget_groups(cache);
        }
        cache.invalidate(None);
    }

    pub fn forget_groups(&self, cache: &Cache) {
        for group in cache.groups.take() {
            self.scripted.borrow_mut().get_mut(&group).map(|ids| ids.remove(&cache.id));
        }
    }

    /// Tells those who may have cached anything of `group`, or of any group, to flush. Or else `everyone`.
    fn flush(&self, group: Option<u16>, everyone: bool) {
        let caches = self.caches.borrow();
        let may_be_later = |id, place| caches.get(&id).is_some_and(|cache| cache.awaits_reply_before(place));
        self.keys.borrow_mut().review_group(group, may_be_later);
        caches
            .values()
            .filter(|cache| everyone || cache.may_hold(group))
            .for_each(|cache| self.flush_cache(cache));
    }
}

impl Observer for Feed {
    fn has_side_socket(&self) -> bool {
        true
    }

    fn setup(&self, _version: Version, side_id: Option<i64>) -> Option<OwnedRequest> {
        let mode: &[&str] = match self.source {
            Source::Reads { opt_in: true } => &["OPTIN"],
            Source::Reads { opt_in: false } => &["OPTOUT"],
            Source::Writes => &["BCAST"],
            Source::OthersWrites => &["BCAST", "NOLOOP"],
        };
        let side_id = side_id?.to_string();
        Some(OwnedRequest::from_args(&[&["CLIENT", "TRACKING", "ON", "REDIRECT", &side_id], mode].concat()))
    }

    /// A client in broadcast mode may have read through other connections while this one had no socket.
    fn connected(&self, _connection: &Connection) {
        let caches = self.caches.borrow();
        caches
            .values()
            .filter(|it| it.is_broadcast() && !it.is_starting.get())
            .for_each(|it| self.flush_cache(it));
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        match Invalidation::parse(message) {
            Some(Invalidation::Keys(mut keys)) => {
                // An invalidation names no database, and one too many is better than one too few.
                let is_real = |key: &[u8]| {
                    (0..DATABASE_COUNT as u8)
                        .any(|at| connection.is_owner(at, key) || connection.spoke_as_owner(at, key))
                };
                keys.retain(|key| !key.starts_with(INTERNAL_PREFIX) && is_real(key));
                self.changed(connection.group, &keys, None);
            }
            // Redis tells every client of a FLUSHALL, once. Here each group reports it.
            Some(Invalidation::Everything) => {
                let mut flushed = self.flushed.borrow_mut();
                if flushed.contains(&connection.group) {
                    flushed.clear();
                }
                flushed.insert(connection.group);
                self.flush(Some(connection.group), flushed.len() == 1);
            }
            None => {}
        }
        message[0] == b'>'
    }

    fn lost(&self, connection: &Connection) {
        self.flush(Some(connection.group), false);
    }

    fn missed(&self) {
        self.flush(None, false);
    }
}
