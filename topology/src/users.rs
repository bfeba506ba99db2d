//! The users as which clients log in to the proxies.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use slotway_protocol::acl::{self, DEFAULT_USER, RuleError, Vocabulary};
use slotway_protocol::command::{self, Route};

use crate::{Blob, Topology};

/// Each one that may run scripts costs every server two users for each proxy.
pub const MAX_USERS: usize = 256;
pub const MAX_USER_NAME_BYTES: usize = 128;
/// One user's rules and hashes.
pub const MAX_USER_BYTES: usize = 32 * 1024;
/// All users'. They travel with every topology, and etcd limits the size of a document.
pub const MAX_ALL_USERS_BYTES: usize = 256 * 1024;
/// What the stored form of a rule costs beyond its bytes.
const RULE_OVERHEAD_BYTES: usize = 4;

/// A user as it is stored.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct User {
    pub name: Blob,
    /// 0 for `default`. A user that is deleted and created again gets another.
    pub id: u64,
    /// Rises when the user changes.
    pub revision: u64,
    /// The arguments to ACL SETUSER that rebuild it, passwords aside.
    pub rules: Vec<Blob>,
    /// SHA-256, in hexadecimal.
    pub password_hashes: Vec<String>,
    /// Follows from the rules: whether they allow any script or function to be called.
    pub runs_scripts: bool,
}

/// Leaves the hashes out.
impl fmt::Debug for User {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("User").field("name", &self.name).field("rules", &self.rules).finish_non_exhaustive()
    }
}

/// Why a user cannot be changed. It is in Redis's words where Redis has any, and holds no password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidUser(String);

impl User {
    /// The user in the form that can be enforced.
    pub fn parse(&self) -> Result<acl::User, RuleError> {
        let mut user = acl::User::new(&self.name.0, false);
        user.apply_all(&self.rules, &Vocabulary::ANY)?;
        self.password_hashes.iter().for_each(|hash| user.add_password(hash.clone()));
        Ok(user)
    }

    fn new(mut user: acl::User, id: u64, revision: u64) -> Self {
        let runs_scripts = command::all().filter(|command| command.route == Route::Script).any(|command| {
            user.selectors()
                .any(|it| it.allows_command(command) || it.first_arguments(command).next().is_some())
        });
        let password_hashes = std::mem::take(&mut user.password_hashes);
        let rules = user.rules().into_iter().map(Blob).collect();
        Self { name: Blob(user.name), id, revision, rules, password_hashes, runs_scripts }
    }

    fn bytes(&self) -> usize {
        let lengths =
            self.rules.iter().map(|rule| rule.0.len()).chain(self.password_hashes.iter().map(String::len));
        self.name.0.len() + lengths.map(|length| length + RULE_OVERHEAD_BYTES).sum::<usize>()
    }
}

/// Refuses a name that no user may have.
pub fn check_user_name(name: &[u8]) -> Result<(), InvalidUser> {
    if !acl::User::is_valid_name(name) {
        return Err(InvalidUser("Usernames can't contain spaces or null characters".into()));
    }
    if !(1..=MAX_USER_NAME_BYTES).contains(&name.len()) || name.iter().any(u8::is_ascii_control) {
        return Err(InvalidUser(format!(
            "a user's name has 1 to {MAX_USER_NAME_BYTES} bytes, and no control character"
        )));
    }
    Ok(())
}

/// Refuses more rules than one user could keep, before any work is spent on them.
pub fn check_rules_size<R: AsRef<[u8]>>(rules: &[R]) -> Result<(), InvalidUser> {
    let bytes: usize = rules.iter().map(|rule| rule.as_ref().len() + RULE_OVERHEAD_BYTES).sum();
    if bytes > MAX_USER_BYTES { Err(too_large()) } else { Ok(()) }
}

fn too_large() -> InvalidUser {
    InvalidUser(format!("a user's rules and passwords may take at most {MAX_USER_BYTES} bytes"))
}

impl Topology {
    /// The stored user with this name. `default` is stored only once it has been set.
    pub fn user(&self, name: &[u8]) -> Option<&User> {
        self.users.iter().find(|user| user.name.0 == name)
    }

    /// The user that ACL SETUSER starts from.
    pub fn user_or_new(&self, name: &[u8]) -> Result<acl::User, RuleError> {
        match self.user(name) {
            Some(user) => user.parse(),
            None if name == DEFAULT_USER => Ok(acl::User::unrestricted_default()),
            None => Ok(acl::User::new(name, false)),
        }
    }

    /// ACL SETUSER. After an error nothing has changed.
    pub fn set_user(
        &mut self,
        name: &[u8],
        rules: &[Blob],
        vocabulary: &Vocabulary<'_>,
    ) -> Result<(), InvalidUser> {
        check_user_name(name)?;
        check_rules_size(rules)?;
        let invalid = |error: RuleError| InvalidUser(error.without_secrets());
        let mut user = self.user_or_new(name).map_err(invalid)?;
        user.apply_all(rules, vocabulary).map_err(invalid)?;

        // Every change raises the epoch, so no earlier user had this one as its id.
        let (before, new_id) = (self.user(name), if name == DEFAULT_USER { 0 } else { self.epoch });
        let (id, revision) = before.map_or((new_id, 0), |before| (before.id, before.revision));
        let mut user = User::new(user, id, revision);
        if before == Some(&user) {
            return Ok(());
        }
        user.revision += 1;
        let others = || self.users.iter().filter(|other| other.name.0 != name);
        if user.bytes() > MAX_USER_BYTES {
            return Err(too_large());
        }
        // There is always room to secure the default user.
        if id != 0 && others().filter(|other| other.id != 0).count() >= MAX_USERS {
            return Err(InvalidUser(format!("a cluster has at most {MAX_USERS} users besides 'default'")));
        }
        let named_bytes: usize = others().filter(|other| other.id != 0).map(User::bytes).sum();
        if id != 0 && user.bytes() + named_bytes > MAX_ALL_USERS_BYTES {
            return Err(InvalidUser(format!(
                "all users together may take at most {MAX_ALL_USERS_BYTES} bytes"
            )));
        }
        match self.users.binary_search_by(|other| other.name.cmp(&user.name)) {
            Ok(position) => self.users[position] = user,
            Err(position) => self.users.insert(position, user),
        }
        Ok(())
    }

    /// ACL DELUSER. Returns the names of those that existed.
    pub fn delete_users(&mut self, names: &[Blob]) -> Result<Vec<Blob>, InvalidUser> {
        if names.iter().any(|name| name.0 == DEFAULT_USER) {
            return Err(InvalidUser("The 'default' user cannot be removed".into()));
        }
        Ok(self.users.extract_if(.., |user| names.contains(&user.name)).map(|user| user.name).collect())
    }

    /// The topology for those who may see it but are not proxies.
    pub fn without_password_hashes(&self) -> Self {
        let mut topology = self.clone();
        topology.users.iter_mut().for_each(|user| user.password_hashes.clear());
        topology
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(topology: &mut Topology, name: &str, rules: &str) -> Result<(), String> {
        topology.epoch += 1;
        let rules: Vec<Blob> = rules.split(' ').map(Blob::from).collect();
        topology.set_user(name.as_bytes(), &rules, &Vocabulary::TABLE).map_err(|error| error.to_string())
    }

    #[test]
    fn a_user_comes_back_from_its_stored_form() {
        for rules in ["on >a >b %R~* %W~* ~x &c +@all -select +select|1", "nopass (~a) +get (%R~b +@read)"] {
            let (mut topology, mut direct) = (Topology::default(), acl::User::new(b"u", false));
            direct.apply_all(&Vec::from_iter(rules.split(' ')), &Vocabulary::TABLE).unwrap();
            set(&mut topology, "u", rules).unwrap();
            assert_eq!(topology.users[0].parse().unwrap().description(), direct.description());
        }
    }

    #[test]
    fn no_password_is_stored_or_quoted() {
        let mut topology = Topology::default();
        set(&mut topology, "u", "on >hunter2").unwrap();
        assert!(!set(&mut topology, "u", "<hunter3").unwrap_err().contains("hunter"));
        assert!(!serde_json::to_string(&topology).unwrap().contains("hunter"));
        let (hash, shown) = (acl::password_hash(b"hunter2"), topology.without_password_hashes());
        assert!(!(serde_json::to_string(&shown).unwrap() + &format!("{topology:?}")).contains(&hash));
    }

    #[test]
    fn a_user_that_is_created_again_is_another() {
        let mut topology = Topology::default();
        set(&mut topology, "u", "on").unwrap();
        let first = topology.users[0].id;
        set(&mut topology, "u", "+eval").unwrap();
        assert_eq!((topology.users[0].id, topology.users[0].runs_scripts), (first, true));
        assert_eq!(topology.delete_users(&["u".into(), "v".into()]), Ok(vec!["u".into()]));
        set(&mut topology, "u", "on").unwrap();
        assert_ne!(topology.users[0].id, first);
    }

    #[test]
    fn limits_leave_room_for_the_default_user() {
        let mut topology = Topology::default();
        let long = format!("~{}", "k".repeat(MAX_USER_BYTES * 2 / 3));
        set(&mut topology, "0", &long).unwrap();
        assert!(set(&mut topology, "0", &format!("{long}2")).unwrap_err().contains("a user's rules"));
        let refusal = (1..MAX_USERS).find_map(|name| set(&mut topology, &name.to_string(), &long).err());
        assert!(refusal.unwrap().contains("all users together"));
        (0..MAX_USERS).for_each(|name| set(&mut topology, &name.to_string(), "reset").unwrap());
        assert!(set(&mut topology, "more", "on").unwrap_err().contains("at most 256 users"));
        set(&mut topology, "default", "off").unwrap();
    }
}
