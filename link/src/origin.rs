//! A Redis outside the cluster, as a URL names it.

use std::io;
use std::time::Duration;

use percent_encoding::percent_decode_str;
pub use slotway_coordination::job::Origin;

use crate::{Address, CallError, ClientTls, Connection, Credentials, DialError, Dialer, TlsFiles};

/// As many as a cluster has.
const DATABASE_COUNT: usize = 16;
const DEFAULT_PORT: u16 = 6379;
const FORM: &str = "redis[s]://[[user]:password@]host[:port][/database]";

/// `files` are for a `rediss` server. They are read each time, and so are never out of date. An error names the
/// `settings` that gave them.
pub async fn connect(
    origin: &Origin,
    (files, settings): (TlsFiles, &str),
    timeout: Duration,
) -> Result<Connection, CallError> {
    let address: Address = origin.address.parse().map_err(io::Error::other)?;
    let credentials =
        origin.password.clone().map(|password| Credentials { user: origin.user.clone(), password });
    let tls = origin.uses_tls.then(|| ClientTls::load(files)).transpose().map_err(io::Error::other)?;
    let dialer = tls.map_or_else(Dialer::default, Dialer::from);
    dialer.connect(&address, credentials.as_ref(), timeout).await.map_err(|error| match error {
        CallError::Dial(DialError::Tls(cause)) => {
            let advice = format!("{cause} (see {settings})");
            DialError::Tls(io::Error::other(advice)).into()
        }
        other => other,
    })
}

/// No error quotes the text, since it may hold a password.
pub fn parse(url: &str) -> Result<Origin, String> {
    let rest = match url.split_once("://") {
        Some(("redis" | "rediss", rest)) => rest,
        Some(_) => return Err(format!("the URL must have the form {FORM}")),
        None => url,
    };
    let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (server, path) = place.split_once('/').unwrap_or((place, ""));
    let address = server.parse().or_else(|_| format!("{server}:{DEFAULT_PORT}").parse());
    let address: Address = address.map_err(|_| format!("the URL has no valid host and port: use {FORM}"))?;
    let database = path.parse().ok().filter(|number: &u8| usize::from(*number) < DATABASE_COUNT);
    if database.is_none() && !path.is_empty() {
        return Err(format!("the URL may end only in a database from 0 to {}", DATABASE_COUNT - 1));
    }
    let (user, password) = login.split_once(':').unwrap_or(("", login));
    let decoded = |text: &str| match percent_decode_str(text).decode_utf8() {
        Ok(text) => Ok(Some(text.into_owned()).filter(|text| !text.is_empty())),
        Err(_) => Err("the URL's user and password must be UTF-8".to_owned()),
    };
    let uses_tls = url.starts_with("rediss://");
    Ok(Origin {
        address: address.to_string(),
        database,
        uses_tls,
        user: decoded(user)?,
        password: decoded(password)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_part_of_a_url() {
        let origin = parse("redis://me:p%40ss:w@[::1]/3").unwrap();
        assert_eq!((origin.address.as_str(), origin.database), ("[::1]:6379", Some(3)));
        assert_eq!((origin.user.as_deref(), origin.password.as_deref()), (Some("me"), Some("p@ss:w")));
        let bare = parse("host:7").unwrap();
        assert_eq!((bare.address.as_str(), bare.database, bare.password), ("host:7", None, None));
    }

    #[test]
    fn errors_keep_the_password_to_themselves() {
        for url in ["http://:secret@host", "redis://:secret@", "redis://:secret@host/16", "redis://u:secret"]
        {
            assert!(!parse(url).unwrap_err().contains("secret"), "{url}");
        }
    }
}
