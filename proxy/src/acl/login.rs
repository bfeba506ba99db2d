//! Logging in.

use slotway_protocol::acl::{DEFAULT_USER, Refused};

use super::checks::record;
use crate::base::fault::{Fault, Outcome, ok};
use crate::session::Session;

/// Logs a connection in as it was on the proxy that handed it over, unless that user is gone.
pub fn resume(session: &mut Session, name: &[u8], account_id: u64) -> bool {
    let account =
        session.client.clients.accounts().get(name).filter(|account| account.id == account_id).cloned();
    let Some(account) = account else { return false };
    let seated = session.client.take_seat(&account, true);
    session.client.login.set(account);
    session.set_authenticated(true);
    seated.is_ok()
}

/// AUTH. After a failure the connection keeps the user that it had.
pub fn log_in(session: &mut Session, name: &[u8], password: &[u8]) -> Outcome {
    let (routes, config, accounts) =
        (session.snapshot(), session.config(), session.client.clients.accounts().clone());
    if routes.topology.epoch == 0 && (name != DEFAULT_USER || config.password.is_none()) {
        // The users are not known yet, so WRONGPASS could be untrue.
        routes.owner(0)?;
    }
    // An unknown name costs the same work as a known one.
    let account = accounts.get(name);
    let user = account.unwrap_or(accounts.default_user()).with_setting(config.password.as_ref());
    let is_right = user.accepts(password);
    let account = account.filter(|_| is_right);

    let peer = session.client.peer.ip();
    let counted = session.client.clients.refusals.count_attempt(peer, (name, password), account.is_some());
    let fault = match (counted, account) {
        (Ok(()), Some(account)) => {
            session.client.take_seat(account, false)?;
            session.client.login.set(account.clone());
            session.set_authenticated(true);
            return ok();
        }
        (Ok(()), None) => Fault::new("WRONGPASS invalid username-password pair or user is disabled."),
        (Err(wait), _) => Fault::new(format!(
            "WRONGPASS too many wrong passwords from this address; this one was not checked. Try again in {} s",
            wait.as_secs() + 1
        )),
    };
    record(session, Refused::Login, b"AUTH", name);
    Err(fault)
}
