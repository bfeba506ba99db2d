//! Users and what they may do.

mod file;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

pub(crate) use file::check_users;
use slotway_protocol::Request;
pub(crate) use slotway_protocol::acl::{DEFAULT_USER, Refused, User, key_flags};
use slotway_protocol::acl::{Denial, DenialLog, LogSubject, Vocabulary};
use slotway_protocol::command::Command;

use crate::client::ClientKey;
use crate::commands::NEWEST_VERSION;
use crate::context::Origin;
use crate::error::{Error, Outcome};
use crate::pubsub::Scope;
use crate::server::Server;

/// A user is changed in place, so its connections feel a change at their next command.
pub(crate) type SharedUser = Rc<RefCell<User>>;

/// The commands of the Redis that we follow.
pub(crate) const VOCABULARY: Vocabulary<'_> = Vocabulary { newest: NEWEST_VERSION, ..Vocabulary::TABLE };

pub(crate) struct Acl {
    pub users: BTreeMap<Vec<u8>, SharedUser>,
    pub default_user: SharedUser,
    pub log: DenialLog,
}

impl Default for Acl {
    fn default() -> Self {
        let default_user = Rc::new(RefCell::new(User::unrestricted_default()));
        let users = BTreeMap::from([(DEFAULT_USER.to_vec(), default_user.clone())]);
        Self { users, default_user, log: DenialLog::default() }
    }
}

impl Server {
    /// Checks a request against its client's user. A refusal is logged, and its reason returned.
    #[inline]
    pub fn authorize(
        &mut self,
        key: ClientKey,
        command: &Command,
        request: &Request<'_>,
        origin: Origin,
    ) -> Result<(), Vec<u8>> {
        let checked =
            self.clients[key].user.as_ref().map_or(Ok(()), |user| user.borrow().check(command, request));
        checked.map_err(|denial| self.deny(key, denial, command, request, origin))
    }

    #[cold]
    fn deny(
        &mut self,
        key: ClientKey,
        denial: Denial,
        command: &Command,
        request: &Request<'_>,
        origin: Origin,
    ) -> Vec<u8> {
        let user = self.clients[key].user.as_ref().expect("only a user can be refused").borrow().name.clone();
        let object = denial.object(command.name.as_bytes(), request);
        self.log_denial(key, denial.refused, origin, object, &user);
        denial.explain(&user, object, false)
    }

    fn log_denial(&mut self, key: ClientKey, refused: Refused, origin: Origin, object: &[u8], user: &[u8]) {
        self.stats.acl_denials[refused as usize] += 1;
        let context = match origin {
            Origin::Direct | Origin::Retry => "toplevel",
            Origin::Transaction => "multi",
            Origin::Script => "lua",
        };
        let subject = LogSubject::new(refused, context, object, user);
        let client = self.clients[key].describe(&self.clock);
        self.acl.log.record(subject, client, self.clock.now_ms, self.config.acl_log_length);
    }

    pub fn log_in(&mut self, key: ClientKey, name: &[u8], password: &[u8], origin: Origin) -> Outcome {
        let Some(user) = self.acl.users.get(name).filter(|user| user.borrow().accepts(password)) else {
            self.log_denial(key, Refused::Login, origin, b"AUTH", name);
            return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
        };
        let client = &mut self.clients[key];
        (client.user, client.authenticated) = (Some(user.clone()), true);
        Ok(())
    }

    /// Adds `user`, or puts it in place of its namesake, whose subscribers must still be allowed their channels.
    pub fn store_user(&mut self, user: User) {
        let Some(stored) = self.acl.users.get(&user.name).cloned() else {
            self.acl.users.insert(user.name.clone(), Rc::new(RefCell::new(user)));
            return;
        };
        let holds_forbidden = |names: &[std::collections::BTreeSet<_>; 3]| {
            let allows = |scope, name: &crate::value::Blob| user.may_subscribe(name, scope == Scope::Pattern);
            Scope::ALL.into_iter().any(|scope| names[scope as usize].iter().any(|name| !allows(scope, name)))
        };
        let is_its =
            |theirs: &Option<SharedUser>| theirs.as_ref().is_some_and(|theirs| Rc::ptr_eq(theirs, &stored));
        for key in
            self.clients.select(|client| is_its(&client.user) && holds_forbidden(&client.subscriptions))
        {
            self.disconnect(key);
        }
        stored.replace(user);
    }

    /// Removes a user and closes its connections.
    pub fn delete_user(&mut self, name: &[u8]) -> bool {
        let Some(user) = self.acl.users.remove(name) else { return false };
        user.borrow_mut().revoke();
        for key in
            self.clients.select(|client| client.user.as_ref().is_some_and(|theirs| Rc::ptr_eq(theirs, &user)))
        {
            self.disconnect(key);
        }
        true
    }

    /// Closes a client on another's orders or its own; in the latter case it is answered first.
    pub fn disconnect(&mut self, key: ClientKey) {
        if self.clients[key].scheduling.running {
            self.close_after_reply(key)
        } else {
            self.close_client(key)
        }
    }

    /// Makes `requirepass` the default user's only password.
    pub fn apply_required_password(&mut self) {
        let password = &self.config.required_password;
        let rule = if password.is_empty() { b"nopass".to_vec() } else { [b">", &password[..]].concat() };
        let mut user = self.acl.default_user.borrow_mut();
        user.apply_all(&[&b"resetpass"[..], &rule], &VOCABULARY).expect("these rules are always valid");
    }
}
