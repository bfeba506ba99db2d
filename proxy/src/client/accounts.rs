//! The topology's users, parsed.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use slotway_link::Secret;
use slotway_protocol::acl::{DEFAULT_USER, User, password_hash};
use slotway_topology::Topology;

/// The requests that go around a script, on whichever connection it uses. Since that is the one that the
/// client's other commands use, their order, WATCH, tracking and WAIT all hold as for anyone else.
pub struct Confinement {
    /// They log in as the powerless user, then as the script user.
    pub enter: [Vec<u8>; 2],
    /// It logs in as the connection's own user again.
    pub leave: Vec<u8>,
}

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
    pub fn with_setting(&self, password: Option<&Secret>) -> User {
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

impl Default for Accounts {
    fn default() -> Self {
        Self::new(&Topology::default())
    }
}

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

    /// The user with this id or, if it has been deleted, one that may do nothing.
    pub fn by_id(&self, id: u64) -> Arc<Account> {
        self.all().find(|it| it.id == id).cloned().unwrap_or_else(|| Account::new(id, User::new(b"", false)))
    }

    pub fn default_user(&self) -> &Arc<Account> {
        self.get(DEFAULT_USER).expect("there is always a default user")
    }

    /// In order of name.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Account>> {
        self.0.values()
    }

    pub(super) fn are_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
