//! Logging in, and what becomes of a connection when its user changes.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;
use std::time::Instant;

use slotway_protocol::acl::{DEFAULT_USER, Refused, User};

use super::{Account, lock, log};
use crate::client::{Client, Session};
use crate::fault::{Fault, Outcome, ok};
use crate::routes::Routes;
use crate::worker::Worker;

/// A connection's user, which is `default` until it logs in.
pub struct Login {
    account: RefCell<Arc<Account>>,
    /// While the client awaits its own ACL SETUSER or DELUSER, it is owed that reply.
    pub(super) is_changing_users: Cell<bool>,
    pub(super) has_ended: Cell<bool>,
}

impl Login {
    pub fn new(worker: &Worker) -> Self {
        let account = RefCell::new(worker.routes().accounts.default_user().clone());
        Self { account, is_changing_users: Cell::new(false), has_ended: Cell::new(false) }
    }

    /// The user as it is now. Not to be held across an await.
    #[inline]
    pub fn account(&self) -> Ref<'_, Account> {
        Ref::map(self.account.borrow(), |account| &**account)
    }

    /// Closes the connection of `client`, whose login this is, because of a change to its user.
    pub fn end(&self, client: &Client) {
        self.has_ended.set(true);
        if !self.is_changing_users.get() {
            client.close();
        }
    }
}

/// Whether `default` takes any password on this proxy, if it is on.
pub fn needs_no_password(worker: &Worker) -> bool {
    worker.config().password.is_none() && worker.routes().accounts.default_user().user.needs_no_password
}

/// Puts a connection in the state in which a new one starts.
pub fn log_out(session: &mut Session) {
    let account = session.worker.routes().accounts.default_user().clone();
    session.set_authenticated(account.user.is_enabled && needs_no_password(&session.worker));
    session.client.login.account.replace(account);
}

/// Logs a connection in as it was on the proxy that handed it over, unless that user is gone.
pub fn resume(session: &mut Session, name: &[u8], account_id: u64) -> bool {
    let account =
        session.worker.routes().accounts.get(name).filter(|account| account.id == account_id).cloned();
    let Some(account) = account else { return false };
    session.client.login.account.replace(account);
    session.set_authenticated(true);
    true
}

/// AUTH. After a failure the connection keeps the user that it had.
pub fn log_in(session: &mut Session, name: &[u8], password: &[u8]) -> Outcome {
    let worker = session.worker.clone();
    let routes = worker.routes();
    if routes.topology.epoch == 0 && (name != DEFAULT_USER || worker.config().password.is_none()) {
        // The users are not known yet, so WRONGPASS could be untrue.
        routes.owner(0)?;
    }
    // An unknown name costs the same work as a known one.
    let account = routes.accounts.get(name);
    let user =
        account.unwrap_or(routes.accounts.default_user()).with_setting(worker.config().password.as_ref());
    let is_right = user.accepts(password);
    let account = account.filter(|_| is_right);

    let peer = session.client.peer.ip();
    let counted =
        lock(&worker.shared.gate.attempts).count(peer, (name, password), account.is_some(), Instant::now());
    let fault = match (counted, account) {
        (Ok(()), Some(account)) => {
            session.client.login.account.replace(account.clone());
            session.set_authenticated(true);
            return ok();
        }
        (Ok(()), None) => Fault::new("WRONGPASS invalid username-password pair or user is disabled."),
        (Err(wait), _) => Fault::new(format!(
            "WRONGPASS too many wrong passwords from this address; this one was not checked. Try again in {} s",
            wait.as_secs() + 1
        )),
    };
    log::record(session, Refused::Login, b"AUTH", name);
    Err(fault)
}

/// Gives each of a worker's clients its user's new rules, and disconnects those whose user is gone.
pub fn follow(worker: &Worker, old: &Routes, new: &Routes) {
    if old.accounts.are_same(&new.accounts) {
        return;
    }
    // Those who came before the first topology were let in on the guess that `default` had not been changed.
    let default_user = &new.accounts.default_user().user;
    let guessed_wrong = old.topology.epoch == 0
        && !(default_user.is_enabled
            && (default_user.needs_no_password || worker.config().password.is_some()));
    for client in worker.clients() {
        let before = client.login.account.borrow().clone();
        let after =
            new.accounts.get(&before.user.name).filter(|after| after.id == before.id && !guessed_wrong);
        // A command in progress runs on, so it must find that nothing is allowed any more.
        let revoked = || Account::new(before.id, User::new(&before.user.name, false));
        client.login.account.replace(after.cloned().unwrap_or_else(revoked));
        if after.is_none() {
            client.login.end(&client);
        }
    }
}
