//! The tokens with which `up`, its dashboard and its proxies know each other.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::anyhow;
use slotway_link::Secret;

use crate::admin::TOKEN_VARIABLE;

const ADMIN_TOKEN: &str = "SLOTWAY_ADMIN_TOKEN";
const ADMIN_PASSWORD: &str = "SLOTWAY_ADMIN_PASSWORD";

/// Whether [`Tokens::from_variables`] looks at this one.
pub(super) fn reads(variable: &str) -> bool {
    [TOKEN_VARIABLE, ADMIN_TOKEN, ADMIN_PASSWORD]
        .contains(&variable.strip_suffix("_FILE").unwrap_or(variable))
}

/// There are none unless the user gives a token or an admin's password.
pub(super) struct Tokens {
    pub admin: Option<Secret>,
    proxy: Option<Secret>,
    admin_password: Option<Secret>,
}

impl Tokens {
    /// The token that admin commands would send becomes the admin's, so they work in the same environment.
    pub(super) fn from_variables() -> anyhow::Result<Self> {
        let read = |variable: &str| {
            let file = env::var_os(format!("{variable}_FILE")).filter(|path| !path.is_empty());
            Secret::from_file_or_variable(file.map(PathBuf::from).as_deref(), variable)
                .map_err(|cause| anyhow!(cause))
        };
        let admin_password = read(ADMIN_PASSWORD)?;
        let given = read(TOKEN_VARIABLE)?.or(read(ADMIN_TOKEN)?);
        let admin = given.or_else(|| admin_password.as_ref().map(|_| random()));
        Ok(Self { proxy: admin.as_ref().map(|_| random()), admin, admin_password })
    }

    pub(super) fn give_to_dashboard(&self, command: &mut Command) {
        give(command, ADMIN_PASSWORD, &self.admin_password);
        give(command, ADMIN_TOKEN, &self.admin);
        give(command, "SLOTWAY_PROXY_TOKEN", &self.proxy);
    }

    pub(super) fn give_to_proxy(&self, command: &mut Command) {
        give(command, "SLOTWAY_DASHBOARD_TOKEN", &self.proxy);
    }
}

fn give(command: &mut Command, variable: &str, token: &Option<Secret>) {
    command.envs(token.as_ref().map(|token| (variable, token.expose())));
}

fn random() -> Secret {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system provides random bytes");
    format!("{:032x}", u128::from_be_bytes(bytes)).into()
}
