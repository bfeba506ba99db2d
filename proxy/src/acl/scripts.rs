//! Has the servers enforce a restricted user's rules inside its scripts.

use std::cell::Ref;

use slotway_topology::access::{self, Role};

use super::Account;
use crate::backend::Version;
use crate::client::Session;
use crate::commands;
use crate::fault::{Fault, request};

/// The requests that go around a script, on whichever connection it uses. Since that is the one that the
/// client's other commands use, their order, WATCH, tracking and WAIT all hold as for anyone else.
pub struct Confinement {
    /// They log in as the powerless user, then as the script user.
    pub enter: [Vec<u8>; 2],
    /// It logs in as the connection's own user again.
    pub leave: Vec<u8>,
}

/// What goes around this client's scripts on a connection in `role`, if its user is restricted.
pub fn confinement(session: &Session, role: Role) -> Option<Ref<'_, Confinement>> {
    let account = Some(session.client.login.account()).filter(|account| account.is_limited)?;
    let identity = &session.worker.shared.identity;
    let auth = |user: String| request!("AUTH", user, identity.secret);
    Some(Ref::map(account, |account| {
        let build = |role| Confinement {
            enter: [
                auth(access::powerless_user_name(&identity.id)),
                auth(access::script_user_name(&identity.id, role, account.id)),
            ],
            leave: auth(access::user_name(&identity.id, role)),
        };
        &account.confinements.get_or_init(|| Role::SCRIPTING.map(build))[usize::from(role == Role::Keyless)]
    }))
}

/// Whether every group is known to be able to enforce the rules of `account`.
pub(super) fn can_confine(session: &Session, account: &Account) -> bool {
    let worker = &session.worker;
    !account.user.needs_redis_7()
        || worker
            .routes()
            .topology
            .groups
            .iter()
            .all(|group| worker.backends.version(group.id) >= Some(Version::REDIS_7))
}

/// Refuses a script of a user whose rules some group cannot enforce, wherever its keys are today.
pub async fn require_confinement(session: &Session) -> Result<(), Fault> {
    let is_settled = {
        let account = session.client.login.account();
        !account.is_limited || can_confine(session, &account)
    };
    if is_settled {
        return Ok(());
    }
    // A group that does not answer is given the benefit of the doubt. Its script user allows nothing if need be.
    commands::lowest_version(session).await;
    let is_old =
        |group| session.worker.backends.version(group).is_some_and(|version| version < Version::REDIS_7);
    if session.worker.routes().all_groups()?.into_iter().any(is_old) {
        return Err(Fault::new(
            "NOPERM this user cannot run scripts, because Redis 6.2 cannot enforce its selectors or its %R~ and %W~ \
             patterns inside them. Upgrade the servers to Redis 7, or give the user plain ~ patterns",
        ));
    }
    Ok(())
}
