//! Reading a redis.conf as a start would, without starting.

use std::path::Path;

use super::{Config, Startup, all, read};
use crate::tls::Tls;
use crate::{NodeError, acl, log};

const SECRETS: [&str; 4] = ["requirepass", "masterauth", "tls-key-file-pass", "tls-client-key-file-pass"];

/// What a good configuration file says.
pub struct Checked {
    /// The settings that differ from their defaults. A secret has no value here.
    pub settings: Vec<(&'static str, Option<String>)>,
    /// What the node would remark on in its log.
    pub notices: Vec<String>,
}

/// Checks a redis.conf and the files that it includes or names.
pub fn check_config(path: &Path) -> Result<Checked, NodeError> {
    let Startup { config, users, notices } = read(vec![path.into()]).map_err(NodeError)?;
    if !Path::new(&config.directory).is_dir() {
        return Err(NodeError(format!("dir: there is no directory {}", config.directory)));
    }
    acl::check_users(&config, &users).and(Tls::load(&config)).map_err(NodeError)?;
    let defaults = Config::with_defaults();
    let changed = all().iter().filter(|setting| setting.get(&config) != setting.get(&defaults));
    let settings = changed.map(|setting| {
        (setting.name, (!SECRETS.contains(&setting.name)).then(|| log::printable(setting.get(&config))))
    });
    Ok(Checked { settings: settings.collect(), notices })
}
