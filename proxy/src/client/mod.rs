//! A thread's clients, as other tasks can reach them: their ordered replies, their limits and their users.
//!
//! Nothing here reads a socket or runs a command.

mod accounts;
mod attempts;
mod delayed_flush;
mod describe;
mod handle;
mod login;
mod refusals;
mod replies;
mod writes;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

pub use self::accounts::{Account, Accounts, Confinement};
use self::delayed_flush::DelayedFlush;
pub use self::describe::describe;
pub use self::handle::{Client, FLUSH_BYTES, Limit, Port, UNAUTHENTICATED_LIMIT_BYTES, Unblock};
pub use self::refusals::{MAX_LOG_ENTRIES, Refusals};
pub use self::writes::Writes;
use crate::base::memory::{self, SMALL_CLIENT_BYTES};
use crate::metrics::Traffic;
use crate::process::{Mailboxes, Thread};

pub struct Clients {
    pub thread: Rc<Thread>,
    /// Every thread's clients, these among them.
    pub mailboxes: Mailboxes<Self>,
    pub refusals: Arc<Refusals>,
    pub delayed_flush: DelayedFlush<Client>,
    by_id: RefCell<HashMap<u64, Rc<Client>>>,
    accounts: RefCell<Accounts>,
    are_leaving: Cell<bool>,
}

impl Clients {
    pub fn new(thread: Rc<Thread>, mailboxes: Mailboxes<Self>, refusals: Arc<Refusals>) -> Self {
        let (delayed_flush, by_id, accounts, are_leaving) = Default::default();
        Self { thread, mailboxes, refusals, delayed_flush, by_id, accounts, are_leaving }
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

    /// Gives each client its user's new rules, and disconnects those whose user is gone.
    pub fn follow_accounts(&self, new: &Accounts, is_first_topology: bool) {
        if self.accounts.replace(new.clone()).are_same(new) {
            return;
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

    /// Frees the spare capacity of the clients that have just been idle for a whole second.
    pub fn shrink_rested(&self) {
        let is_rested = |client: &&Rc<Client>| self.thread.now_seconds() - client.active_at.get() == 2;
        self.by_id.borrow().values().filter(is_rested).for_each(|client| client.shrink());
    }
}
