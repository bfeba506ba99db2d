//! The tracked connection to one database of one group: its reports, and its syncs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use slotway_protocol::{OwnedRequest, reply};
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::MAX_STALENESS;
use super::table::Table;
use crate::backend::{Connection, Observer};
use crate::base::effect::Effect;
use crate::base::fault::request;
use crate::base::version::Version;
use crate::listeners::invalidation::Invalidation;
use crate::process::Thread;

const MAX_STALENESS_US: u64 = MAX_STALENESS.as_micros() as u64;

/// Syncs are numbered, and one is under way at a time. All who ask meanwhile share the next.
pub(super) struct Source {
    pub connection: Rc<Connection>,
    thread: Rc<Thread>,
    wanted: Cell<u64>,
    /// The number of the latest that has begun, and of the latest that has succeeded, each with when it began.
    begun: Cell<(u64, u64)>,
    confirmed: Cell<(u64, u64)>,
    is_syncing: Cell<bool>,
    has_synced: Notify,
    /// How many sockets the connection had lost when its server was found to have no HPTTL.
    lacks_field_expiry: Cell<Option<u64>>,
    asked_after_losses: Cell<Option<u64>>,
}

impl Source {
    pub(super) fn new(thread: Rc<Thread>, connection: Rc<Connection>) -> Rc<Self> {
        let (wanted, begun, confirmed, is_syncing, has_synced) = Default::default();
        let (lacks_field_expiry, asked_after_losses) = Default::default();
        Rc::new(Self {
            connection,
            thread,
            wanted,
            begun,
            confirmed,
            is_syncing,
            has_synced,
            lacks_field_expiry,
            asked_after_losses,
        })
    }

    /// Whether the sync `number` has succeeded, and the latest is recent. It has that renewed in good time.
    #[inline]
    pub(super) fn vouches(self: &Rc<Self>, number: u64, now_us: u64) -> bool {
        let (confirmed, began_us) = self.confirmed.get();
        let age_us = now_us.saturating_sub(began_us);
        if age_us > MAX_STALENESS_US / 2 && !self.is_syncing.get() {
            self.ask();
        }
        confirmed >= number && age_us < MAX_STALENESS_US
    }

    /// Whether waiting for a sync is pointless.
    #[inline]
    pub(super) fn is_stalled(&self, now_us: u64) -> bool {
        let (begun, began_us) = self.begun.get();
        let is_overdue =
            begun > self.confirmed.get().0 && now_us.saturating_sub(began_us) >= MAX_STALENESS_US;
        self.connection.is_down() || (self.is_syncing.get() && is_overdue)
    }

    /// Returns the number of a sync that has yet to begin.
    pub(super) fn ask(self: &Rc<Self>) -> u64 {
        self.wanted.set(self.begun.get().0 + 1);
        if !self.is_syncing.replace(true) {
            self.begun.update(|(number, _)| (number, self.thread.tally.now_us()));
            spawn_local(self.clone().run());
        }
        self.wanted.get()
    }

    pub(super) async fn sync(self: Rc<Self>) -> bool {
        let number = self.ask();
        let ended = async {
            while self.confirmed.get().0 < number && self.is_syncing.get() {
                self.has_synced.notified().await;
            }
        };
        timeout(MAX_STALENESS, ended).await.is_ok() && self.confirmed.get().0 >= number
    }

    async fn run(self: Rc<Self>) {
        while self.begun.get().0 < self.wanted.get() {
            self.begun.set((self.wanted.get(), self.thread.tally.tick()));
            let answer = self.connection.call(&request!("PING"), Effect::Read).await;
            if answer.is_ok_and(|answer| !reply::is_error(&answer)) {
                self.confirmed.set(self.begun.get());
            }
            self.has_synced.notify_waiters();
        }
        self.is_syncing.set(false);
    }

    /// True until the present server is known to be one whose hash fields cannot expire.
    pub(super) fn may_expire_fields(self: &Rc<Self>) -> bool {
        let losses = Some(self.connection.losses());
        if self.asked_after_losses.replace(losses) != losses {
            let (source, answer) =
                (self.clone(), self.connection.call(&request!("COMMAND", "INFO", "HPTTL"), Effect::Read));
            spawn_local(async move {
                let is_unknown =
                    |answer: Vec<u8>| reply::elements(&answer).is_some_and(|mut it| it.all(reply::is_null));
                if answer.await.is_ok_and(is_unknown) {
                    source.lacks_field_expiry.set(losses);
                }
            });
        }
        self.lacks_field_expiry.get() != losses
    }
}

pub(super) struct Tracker {
    pub table: Rc<RefCell<Table>>,
    pub database: u8,
}

impl Observer for Tracker {
    fn setup(&self, _version: Version, _side_id: Option<i64>) -> Option<OwnedRequest> {
        Some(OwnedRequest::from_args(&["CLIENT", "TRACKING", "ON"]))
    }

    fn notice(&self, connection: &Connection, message: &[u8]) -> bool {
        match Invalidation::parse(message) {
            Some(Invalidation::Keys(keys)) => {
                keys.iter().for_each(|key| self.table.borrow_mut().invalidate(self.database, key))
            }
            Some(Invalidation::Everything) => self.lost(connection),
            None => {}
        }
        message[0] == b'>'
    }

    fn missed(&self) {
        self.table.borrow_mut().invalidate_all(self.database, None);
    }

    fn lost(&self, connection: &Connection) {
        self.table.borrow_mut().invalidate_all(self.database, Some(connection.group));
    }
}
