//! The topology's users, parsed.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use slotway_link::Secret;
use slotway_protocol::acl::{DEFAULT_USER, User, password_hash};
use slotway_topology::Topology;

use super::Confinement;

/// One revision of one user.
pub struct Account {
    pub id: u64,
    pub user: User,
    /// Whether any request can be refused.
    pub is_limited: bool,
    /// For scripts with keys and without. Built when the first one runs.
    pub(super) confinements: OnceLock<[Confinement; 2]>,
}

impl Account {
    pub(super) fn new(id: u64, user: User) -> Arc<Self> {
        Arc::new(Self { id, is_limited: !user.is_unrestricted(), user, confinements: OnceLock::new() })
    }

    /// The user on a proxy whose `password` setting is as given. That is one more password of `default`, which
    /// then needs one even if its rules say `nopass`.
    pub(super) fn with_setting(&self, password: Option<&Secret>) -> User {
        let mut user = self.user.clone();
        if let Some(password) = password.filter(|_| user.name == DEFAULT_USER) {
            user.add_password(password_hash(password.expose().as_bytes()));
        }
        user
    }
}

/// Every user by name, `default` among them.
#[derive(Clone)]
pub struct Accounts(Arc<BTreeMap<Vec<u8>, Arc<Account>>>);

impl Accounts {
    pub fn new(topology: &Topology) -> Self {
        let mut accounts =
            BTreeMap::from([(DEFAULT_USER.to_vec(), Account::new(0, User::unrestricted_default()))]);
        for stored in &topology.users {
            let user = stored.parse().unwrap_or_else(|error| {
                tracing::warn!(user = %stored.name, ?error, "this version cannot read a user's rules, and allows it nothing");
                User::new(&stored.name.0, false)
            });
            accounts.insert(stored.name.0.clone(), Account::new(stored.id, user));
        }
        Self(Arc::new(accounts))
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<Account>> {
        self.0.get(name)
    }

    pub(super) fn default_user(&self) -> &Arc<Account> {
        self.get(DEFAULT_USER).expect("there is always a default user")
    }

    /// In order of name.
    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Account>> {
        self.0.values()
    }

    pub(super) fn are_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Whether a client can get in without knowing a password, on a proxy that has a `password` setting or not:
    /// as `default`, or by naming another user that is `on` and `nopass`.
    pub fn admit_without_password(&self, has_password_setting: bool) -> bool {
        let is_guarded = |user: &User| has_password_setting && user.name == DEFAULT_USER;
        self.all().any(|account| account.user.admits_anyone() && !is_guarded(&account.user))
    }
}

#[cfg(test)]
mod tests {
    use slotway_protocol::acl::Vocabulary;

    use super::*;

    #[test]
    fn any_enabled_user_without_a_password_leaves_the_door_open() {
        let mut topology = Topology { epoch: 1, ..Topology::default() };
        let mut after = |name: &str, rules: [&str; 2]| {
            topology.set_user(name.as_bytes(), &rules.map(Into::into), &Vocabulary::TABLE).unwrap();
            [false, true].map(|has_setting| Accounts::new(&topology).admit_without_password(has_setting))
        };
        assert_eq!(after("app", ["on", ">secret"]), [true, false]);
        assert_eq!(after("default", ["off", "nopass"]), [false, false]);
        assert_eq!(after("app", ["on", "nopass"]), [true, true]);
        assert_eq!(after("app", ["off", "nopass"]), [false, false]);
    }
}
