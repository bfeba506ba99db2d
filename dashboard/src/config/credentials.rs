//! The credentials in the configuration. They are never stored, so they work only while they are there.

use slotway_link::{ClientCertificates, Secret};
use slotway_topology::api::Role;

use super::Config;

const MIN_PASSWORD_CHARACTERS: usize = 8;
const MAX_PASSWORD_BYTES: usize = 1024;
const MIN_TOKEN_BYTES: usize = 16;

impl Config {
    /// Each token's key, role and value.
    pub(crate) fn tokens(&self) -> impl Iterator<Item = (&'static str, Role, &Secret)> {
        let tokens = [
            ("admin_token", Role::Admin, &self.admin_token),
            ("read_only_token", Role::ReadOnly, &self.read_only_token),
            ("proxy_token", Role::Proxy, &self.proxy_token),
        ];
        tokens.into_iter().filter_map(|(key, role, token)| Some((key, role, token.as_ref()?)))
    }

    /// Whether this dashboard requires a login, whatever the store holds.
    pub(crate) fn has_admin(&self) -> bool {
        self.admin_password.is_some() || self.admin_token.is_some()
    }

    /// A reload may replace a secret. It never opens or closes a port to those who have none.
    pub(crate) fn can_reload_secret(&self, new: &Self, key: &str) -> bool {
        match key {
            "admin_password" | "admin_token" => self.has_admin() == new.has_admin(),
            "read_only_token" | "proxy_token" => self.has_admin() && new.has_admin(),
            "sentinel_password" => self.sentinel_password.is_some() == new.sentinel_password.is_some(),
            _ => false,
        }
    }

    pub(crate) fn validate_credentials(&self) -> Result<(), String> {
        for (key, _, token) in self.tokens() {
            let text = token.expose();
            if text.len() < MIN_TOKEN_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(format!(
                    "{key} must be at least {MIN_TOKEN_BYTES} visible ASCII characters, such as the output of \
                     `openssl rand -hex 32`"
                ));
            }
            if let Some((other, ..)) = self.tokens().find(|(other, _, same)| *other != key && *same == token)
            {
                return Err(format!("{key} and {other} must differ, since a token has one role"));
            }
            if !self.has_admin() {
                return Err(format!(
                    "{key} needs admin_password or admin_token, or nobody could run the cluster"
                ));
            }
        }
        if let Some(secret) = &self.admin_password {
            check_password(secret.expose()).map_err(|fault| format!("admin_password: {fault}"))?;
        }
        if self.sentinel_password.as_ref().is_some_and(|password| password.expose().is_empty()) {
            return Err("sentinel_password is empty: leave it out to let clients in without one".into());
        }
        self.validate_exposure()
    }

    fn validate_exposure(&self) -> Result<(), String> {
        let sentinel = self.sentinel_listen.as_ref().filter(|_| self.sentinel_password.is_none());
        let (open, danger, remedy) = match sentinel.filter(|address| !address.is_loopback()) {
            _ if self.allow_unprotected || self.tls_client_certificates == ClientCertificates::Required => {
                return Ok(());
            }
            _ if !self.listen.is_loopback() && !self.has_admin() => {
                (&self.listen, "take over the cluster", "admin_password_file or admin_token_file")
            }
            Some(address) => (address, "use the Sentinel port", "sentinel_password_file"),
            None => return Ok(()),
        };
        Err(format!(
            "anyone who can reach {open} could {danger}: set {remedy}, require client certificates, or pass \
             --allow-unprotected"
        ))
    }
}

pub(crate) fn check_password(password: &str) -> Result<(), String> {
    if password.chars().count() < MIN_PASSWORD_CHARACTERS || password.len() > MAX_PASSWORD_BYTES {
        return Err(format!(
            "a password has at least {MIN_PASSWORD_CHARACTERS} characters and at most {MAX_PASSWORD_BYTES} bytes"
        ));
    }
    Ok(())
}
