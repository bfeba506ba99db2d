//! Users declared in redis.conf or in `aclfile`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use super::{DEFAULT_USER, User, VOCABULARY};
use crate::config::Config;
use crate::persistence::files;
use crate::server::Server;

type Declared = BTreeMap<Vec<u8>, User>;

/// Checks the users as a start would.
pub(crate) fn check_users(config: &Config, declarations: &[Vec<Vec<u8>>]) -> Result<(), String> {
    read_users(config, declarations).map(drop)
}

/// The users of `aclfile` or else of `declarations`, each of which is a name and its rules.
fn read_users(config: &Config, declarations: &[Vec<Vec<u8>>]) -> Result<Declared, String> {
    let mut declared = Declared::new();
    match (config.acl_file.as_str(), declarations) {
        ("", _) => declarations.iter().try_for_each(|words| declare(config, words, &mut declared))?,
        (path, []) => read_acl_file(config, path, &mut declared)?,
        _ => return Err("users are declared both in the configuration and by aclfile; keep one".to_owned()),
    }
    Ok(declared)
}

fn read_acl_file(config: &Config, path: &str, declared: &mut Declared) -> Result<(), String> {
    let unreadable = |error| format!("Error loading ACLs, opening file '{path}': {error}");
    let bytes = std::fs::read(Path::new(&config.directory).join(path)).map_err(unreadable)?;
    let text = slotway_link::text::to_utf8(&bytes).map_err(unreadable)?;
    for (index, line) in text.split(|&byte| byte == b'\n').enumerate() {
        let words: Vec<&[u8]> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        let outcome = match words.split_first() {
            None | Some(([b'#', ..], _)) => Ok(()),
            Some((&b"user", rest)) => declare(config, rest, declared),
            Some(_) => Err("a line should start with the word user".to_owned()),
        };
        outcome.map_err(|reason| format!("{path}:{}: {reason}. No user was changed", index + 1))?;
    }
    Ok(())
}

fn declare<W: AsRef<[u8]>>(config: &Config, words: &[W], declared: &mut Declared) -> Result<(), String> {
    let (name, rules) = words.split_first().ok_or("a user needs a name")?;
    let (name, shown) = (name.as_ref(), name.as_ref().escape_ascii());
    if !User::is_valid_name(name) {
        return Err(format!("the user name '{shown}' has a space or a zero byte"));
    }
    let mut user = User::new(name, config.acl_allows_all_channels);
    user.apply_all(rules, &VOCABULARY)
        .map_err(|error| format!("user '{shown}': {}", error.without_secrets()))?;
    match declared.insert(name.to_vec(), user) {
        Some(_) => Err(format!("Duplicate user '{shown}' found")),
        None => Ok(()),
    }
}

impl Server {
    /// Sets up the users at start-up. Each of `declarations` is a name and its rules.
    pub fn load_users(&mut self, declarations: &[Vec<Vec<u8>>]) -> Result<(), String> {
        self.apply_required_password();
        read_users(&self.config, declarations)?.into_values().for_each(|user| self.store_user(user));
        Ok(())
    }

    /// Replaces all users with those in `aclfile`, or none if it has an error.
    pub fn load_acl_file(&mut self) -> Result<(), String> {
        let declared = read_users(&self.config, &[])?;
        let gone =
            self.acl.users.keys().filter(|name| !declared.contains_key(*name) && *name != DEFAULT_USER);
        for name in gone.cloned().collect::<Vec<_>>() {
            self.delete_user(&name);
        }
        if !declared.contains_key(DEFAULT_USER) {
            // A file that is silent about the default user does not take `requirepass` away.
            self.store_user(User::unrestricted_default());
            self.apply_required_password();
        }
        declared.into_values().for_each(|user| self.store_user(user));
        Ok(())
    }

    pub fn save_acl_file(&self) -> std::io::Result<()> {
        let lines = self
            .acl
            .users
            .values()
            .map(|user| [user.borrow().description().join(&b' '), vec![b'\n']].concat());
        let text: Vec<u8> = lines.flatten().collect();
        files::replace(Path::new(&self.config.acl_file), |file| file.write_all(&text))
    }
}
