//! What `--store` can name.

use std::path::PathBuf;
use std::str::FromStr;

use slotway_link::Address;
use slotway_link::http::Url;

const DEFAULT_PREFIX: &str = "/slotway";

/// A folder, or `etcd://HOST:PORT[,…][/PREFIX]`, which is `etcds://` with TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    Folder(PathBuf),
    Etcd(EtcdLocation),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EtcdLocation {
    /// Never empty. Either all use TLS or none does.
    pub endpoints: Vec<Url>,
    /// It starts with a slash and does not end in one.
    pub prefix: String,
}

impl EtcdLocation {
    pub(crate) fn is_tls(&self) -> bool {
        self.endpoints[0].is_tls
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (is_tls, rest) = match text.split_once("://") {
            None if text.is_empty() => return Err("a store is a folder or etcd://HOST:PORT".into()),
            None => return Ok(Self::Folder(text.into())),
            Some((scheme @ ("etcd" | "etcds"), rest)) => {
                (scheme == "etcds", rest.replace(&format!(",{scheme}://"), ","))
            }
            Some((scheme, _)) => {
                return Err(format!(
                    "{scheme}:// stores are not supported: give a folder, etcd:// or etcds://"
                ));
            }
        };
        // Before anything that would quote the text.
        if rest.contains('@') {
            return Err("give etcd's user and password as etcd_user and etcd_password, not in the URL".into());
        }
        let (hosts, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let prefix = Some(prefix.trim_end_matches('/')).filter(|prefix| !prefix.is_empty());
        let prefix = prefix.unwrap_or(DEFAULT_PREFIX).to_owned();
        if !prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte)) {
            return Err(format!("{text:?} is not of the form etcd://HOST:PORT[,HOST:PORT…][/PREFIX]"));
        }
        let endpoint = |host: &str| host.trim().parse::<Address>().map(|address| Url { address, is_tls });
        let endpoints = hosts.split(',').map(endpoint).collect::<Result<_, _>>();
        Ok(Self::Etcd(EtcdLocation { endpoints: endpoints.map_err(|error| error.to_string())?, prefix }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endpoints_and_prefixes_are_found() {
        for (text, endpoints, prefix) in [
            ("etcd://a:1", "http://a:1", "/slotway"),
            ("etcd://a:1,[::1]:2/", "http://a:1 http://[::1]:2", "/slotway"),
            ("etcds://a:1,etcds://b:2/x/y/", "https://a:1 https://b:2", "/x/y"),
        ] {
            let Ok(Location::Etcd(found)) = text.parse() else { panic!("{text}") };
            let urls: Vec<_> = found.endpoints.iter().map(Url::to_string).collect();
            assert_eq!((&*urls.join(" "), &*found.prefix), (endpoints, prefix));
        }
    }

    #[test]
    fn errors_name_the_cause_and_no_password() {
        for (text, cause) in [
            ("etcd://a", "port is missing"),
            ("etcd://a:1,", "port is missing"),
            ("etcd://a:1/x,b:2/x", "not of the form"),
            ("etcd://a:1,etcds://b:2", "not of the form"),
            ("etcd://root:secret@a:1", "etcd_password"),
            ("zk://a:1", "not supported"),
        ] {
            let error = text.parse::<Location>().unwrap_err();
            assert!(error.contains(cause) && !error.contains("secret"), "{error}");
        }
    }
}
