//! The user as which a client is logged in.

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use slotway_protocol::acl::User;
use slotway_topology::access::{self, Role};

use super::accounts::{Account, Accounts, Confinement};
use crate::base::fault::request;
use crate::process::Identity;

/// A client's user, which is `default` until it logs in.
pub struct Login {
    account: RefCell<Arc<Account>>,
    /// While the client awaits its own ACL SETUSER or DELUSER, it is owed that reply.
    pub is_changing_users: Cell<bool>,
    pub has_ended: Cell<bool>,
}

impl Login {
    pub(super) fn new(accounts: &Accounts) -> Self {
        let account = RefCell::new(accounts.default_user().clone());
        Self { account, is_changing_users: Cell::new(false), has_ended: Cell::new(false) }
    }

    /// The user as it is now. Not to be held across an await.
    #[inline]
    pub fn account(&self) -> Ref<'_, Account> {
        Ref::map(self.account.borrow(), |account| &**account)
    }

    pub fn set(&self, account: Arc<Account>) {
        self.account.replace(account);
    }

    /// Takes the user's new rules from `accounts`, and returns whether it is among them.
    pub(super) fn follow(&self, accounts: Option<&Accounts>) -> bool {
        let before = self.account.borrow().clone();
        let after = accounts.and_then(|all| all.get(&before.user.name)).filter(|after| after.id == before.id);
        // A command in progress runs on, so it must find that nothing is allowed any more.
        let revoked = || Account::new(before.id, User::new(&before.user.name, false));
        self.set(after.cloned().unwrap_or_else(revoked));
        after.is_some()
    }

    /// What goes around the client's scripts on a connection in `role`, if its user is restricted.
    pub fn confinement(&self, identity: &Identity, role: Role) -> Option<Ref<'_, Confinement>> {
        let account = Some(self.account()).filter(|account| account.is_limited)?;
        let auth = |user: String| request!("AUTH", user, identity.secret);
        Some(Ref::map(account, |account| {
            let build = |role| Confinement {
                enter: [
                    auth(access::powerless_user_name(&identity.id)),
                    auth(access::script_user_name(&identity.id, role, account.id)),
                ],
                leave: auth(access::user_name(&identity.id, role)),
            };
            &account.confinements.get_or_init(|| Role::SCRIPTING.map(build))
                [usize::from(role == Role::Keyless)]
        }))
    }
}
