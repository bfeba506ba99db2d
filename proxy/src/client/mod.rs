//! A thread's clients, as other tasks can reach them: their ordered replies, their limits and their users.
//!
//! Nothing here reads a socket or runs a command.

mod accounts;
mod attempts;
mod delayed_flush;
mod describe;
mod filter;
mod handle;
mod invalidation;
mod login;
mod overload;
mod paced_flush;
mod presence;
mod refusals;
mod replies;
mod seating;
mod tenant;
mod writes;

use std::cell::{Cell, Ref, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use slotway_topology::policy::Policy;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep_until};

pub use self::accounts::{Account, Accounts};
use self::delayed_flush::DelayedFlush;
pub use self::describe::describe;
pub use self::filter::{kill_clients, list_clients, matches, unblock_client};
pub use self::handle::{Client, FLUSH_BYTES, Limit, Port, UNAUTHENTICATED_LIMIT_BYTES, Unblock, Wait};
pub use self::invalidation::{Stale, invalidate, invalidate_client};
use self::overload::Overload;
use self::paced_flush::PacedFlush;
pub use self::presence::Presence;
pub use self::refusals::{MAX_LOG_ENTRIES, Refusals};
pub use self::tenant::Tenant;
pub use self::writes::Writes;
use crate::base::memory::{self, SMALL_CLIENT_BYTES};
use crate::metrics::Traffic;
use crate::process::{Mailboxes, Thread};

const OVERLOAD_REVIEW_INTERVAL: Duration = Duration::from_millis(100);

pub struct Clients {
    pub thread: Rc<Thread>,
    /// Every thread's clients, these among them.
    pub mailboxes: Mailboxes<Self>,
    pub refusals: Arc<Refusals>,
    pub delayed_flush: DelayedFlush<Client>,
    pub paced_flush: PacedFlush<Client>,
    pub overload: Overload,
    by_id: RefCell<HashMap<u64, Rc<Client>>>,
    last_serial: Cell<u64>,
    /// By the user's name.
    tenants: RefCell<HashMap<Vec<u8>, Rc<Tenant>>>,
    policy: RefCell<Arc<Policy>>,
    accounts: RefCell<Accounts>,
    are_leaving: Cell<bool>,
}

impl Clients {
    pub fn new(thread: Rc<Thread>, mailboxes: Mailboxes<Self>, refusals: Arc<Refusals>) -> Self {
        let (delayed_flush, paced_flush, by_id, accounts, are_leaving) = Default::default();
        let (overload, last_serial, tenants, policy) = Default::default();
        Self {
            thread,
            mailboxes,
            refusals,
            delayed_flush,
            paced_flush,
            overload,
            by_id,
            last_serial,
            tenants,
            policy,
            accounts,
            are_leaving,
        }
    }

    fn next_serial(&self) -> u64 {
        self.last_serial.update(|serial| serial + 1);
        self.last_serial.get()
    }

    /// Measures the thread's rounds, by how long a byte on a socket of its own waits. It ends only if that breaks.
    pub async fn watch_load(&self) -> io::Result<()> {
        let (mut sender, mut receiver) = UnixStream::pair()?;
        loop {
            let due = Instant::now() + OVERLOAD_REVIEW_INTERVAL;
            sleep_until(due).await;
            sender.write_u8(0).await?;
            // The room for a second byte shows that the socket is empty, so the next read waits for its turn.
            receiver.read(&mut [0; 2]).await.map(drop)?;
            let (was_on, now) = (self.overload.is_on(), self.thread.now_seconds());
            let is_busy =
                |client: &&Rc<Client>| now - client.active_at.get() <= 2 || client.wait.get().is_some();
            let busy = || self.by_id.borrow().values().filter(is_busy).map(|client| client.serial).collect();
            if self.overload.review(due.elapsed(), self.thread.config().overload_delay.0, busy) {
                self.release(|client, wait| {
                    matches!(wait, Wait::ForRoom(_)) && !self.overload.holds_back(client.serial)
                });
            }
            self.thread
                .process
                .metrics
                .overloaded_threads
                .add(i64::from(self.overload.is_on()) - i64::from(was_on));
        }
    }

    /// Has the waiting requests that are chosen judged afresh.
    fn release(&self, is_chosen: impl Fn(&Client, Wait) -> bool) {
        for client in self.by_id.borrow().values() {
            if client.wait.get().is_some_and(|wait| is_chosen(client, wait)) {
                client.wait.set(None);
                client.wake();
            }
        }
    }

    pub fn add(&self, client: Rc<Client>) {
        self.by_id.borrow_mut().insert(client.id, client);
    }

    pub fn remove(&self, id: u64) {
        self.by_id.borrow_mut().remove(&id);
    }

    pub fn get(&self, id: u64) -> Option<Rc<Client>> {
        self.by_id.borrow().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Rc<Client>> {
        self.by_id.borrow().values().cloned().collect()
    }

    /// What all threads have counted of their clients' requests.
    pub async fn traffic(threads: &Mailboxes<Self>) -> Traffic {
        let counted = threads.ask_all(|clients| clients.thread.tally.traffic()).await;
        counted.into_iter().fold(Traffic::default(), Traffic::add)
    }

    /// The users of the topology that this thread follows. Not to be held across an await.
    pub fn accounts(&self) -> Ref<'_, Accounts> {
        self.accounts.borrow()
    }

    /// Whether `default` takes any password on this proxy, if it is on.
    pub fn need_no_password(&self) -> bool {
        self.thread.config().password.is_none() && self.accounts().default_user().user.needs_no_password
    }

    /// Gives each client its user's new rules, and disconnects those whose user is gone. Returns whether the users
    /// have changed.
    pub fn follow_accounts(&self, new: &Accounts, is_first_topology: bool) -> bool {
        if self.accounts.replace(new.clone()).are_same(new) {
            return false;
        }
        // Those who came before the first topology were let in on the guess that `default` had not been changed.
        let default_user = &new.default_user().user;
        let has_password = default_user.needs_no_password || self.thread.config().password.is_some();
        let guessed_wrong = is_first_topology && !(default_user.is_enabled && has_password);
        for client in self.all() {
            if !client.login.follow(Some(new).filter(|_| !guessed_wrong)) {
                client.end_login();
            }
        }
        true
    }

    /// Has each client depart at its next quiet moment.
    pub fn leave(&self) {
        self.are_leaving.set(true);
        self.all().iter().for_each(|client| client.wake());
    }

    #[inline]
    pub fn are_leaving(&self) -> bool {
        self.are_leaving.get()
    }

    /// Keeps the process's buffers within their limit.
    ///
    /// Near the limit, the largest client of the whole process is looked for. Replies keep arriving meanwhile, so at
    /// the limit itself a thread drops its own largest at once.
    pub fn enforce_total_limit(&self) {
        let config = self.thread.config();
        if memory::held_bytes() <= config.shedding_threshold_bytes() {
            return;
        }
        if let Some((_, _, id)) =
            (memory::held_bytes() > config.total_buffer_limit.0).then(|| self.largest()).flatten()
        {
            self.evict(id);
        }
        self.thread.process.memory_is_short.notify_one();
    }

    /// The client to drop first, in a form that orders it against other threads': NO-EVICT ones come last.
    pub fn largest(&self) -> Option<(bool, usize, u64)> {
        let large = self.all().into_iter().filter(|client| client.held_bytes() >= SMALL_CLIENT_BYTES);
        large.map(|client| (!client.profile.borrow().no_evict, client.held_bytes(), client.id)).max()
    }

    /// Drops a client for the sake of the total limit.
    pub fn evict(&self, id: u64) {
        if let Some(client) = self.get(id).filter(|client| !client.is_closed()) {
            client.evict(Limit::Total);
        }
    }

    /// Closes the clients that have been idle for more than `timeout_seconds`.
    pub fn close_idle(&self, timeout_seconds: u64) {
        let now = self.thread.now_seconds();
        for client in self.all() {
            if now - client.active_at.get() > timeout_seconds && client.may_time_out() {
                client.close();
            }
        }
    }

    /// Frees the spare capacity of the clients that have just been idle for a whole second.
    pub fn shrink_rested(&self) {
        let is_rested = |client: &&Rc<Client>| self.thread.now_seconds() - client.active_at.get() == 2;
        self.by_id.borrow().values().filter(is_rested).for_each(|client| client.shrink());
    }
}
