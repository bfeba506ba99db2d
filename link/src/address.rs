//! A host and a port, kept unresolved so that each use looks the name up afresh.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const REDIS_PORT: u16 = 6379;

/// `host:port`, where the host is a name, an IPv4 address or an IPv6 address in brackets. It can also be
/// written `redis://host[:port]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    host: String,
    port: u16,
}

/// Text that is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a host:port address: {cause}")]
pub struct InvalidAddress {
    text: String,
    cause: &'static str,
}

impl Address {
    /// An address from its parts. An IPv6 host is given without brackets.
    pub fn new(host: impl Into<String>, port: u16) -> Self {
        Self { host: host.into(), port }
    }

    /// `127.0.0.1:port`.
    pub fn loopback(port: u16) -> Self {
        Self::new("127.0.0.1", port)
    }

    /// The host, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether only this machine can connect to a listener here. It blocks while a name is looked up, and a
    /// name that is not found is given no credit.
    pub fn is_loopback(&self) -> bool {
        let found = (self.host(), self.port).to_socket_addrs();
        found.is_ok_and(|mut found| found.all(|socket| socket.ip().to_canonical().is_loopback()))
    }

    /// Looks the host up. The result is never empty.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let found: Vec<_> = tokio::net::lookup_host((self.host(), self.port)).await?.collect();
        if found.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(found) }
    }
}

impl FromStr for Address {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let text = text.trim();
        if let Some((_, place)) = text.rsplit_once('@') {
            let cause = "a user and a password have settings of their own";
            return Err(InvalidAddress { text: format!("…@{}", without_query(place)), cause });
        }
        let invalid = |cause| InvalidAddress { text: without_query(text).to_owned(), cause };
        if let Some((scheme, rest)) = text.split_once("://") {
            let authority = rest.strip_suffix("/0").or(rest.strip_suffix('/')).unwrap_or(rest);
            return match scheme.to_ascii_lowercase().as_str() {
                "redis" if authority.contains(['/', '?']) => Err(invalid("leave out what follows the port")),
                "redis" if authority.contains(':') && !authority.ends_with(']') => authority.parse(),
                "redis" => format!("{authority}:{REDIS_PORT}").parse(),
                // Taking it for a plain address would let someone believe that it had turned TLS on.
                "rediss" => Err(invalid("leave out the scheme; backend_tls or tls_cert_file turns TLS on")),
                _ => Err(invalid("leave out the scheme")),
            };
        }
        let parts = text.rsplit_once(':').filter(|_| !text.ends_with(']'));
        let (host, port) = parts.ok_or_else(|| invalid("the port is missing"))?;
        let port = port.parse().map_err(|_| invalid("the port must be a number up to 65535"))?;
        if let Some(bracketed) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            let ip: Ipv6Addr = bracketed.parse().map_err(|_| invalid("brackets hold an IPv6 address"))?;
            return Ok(SocketAddr::new(IpAddr::V6(ip), port).into());
        }
        if host.contains(':') {
            return Err(invalid("an IPv6 address needs brackets, as in [::1]:6379"));
        }
        if host.is_empty() {
            return Err(invalid("the host is missing"));
        }
        if !host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) {
            return Err(invalid("a host name has only letters, digits, dots, - and _"));
        }
        Ok(Self::new(host.to_ascii_lowercase(), port))
    }
}

/// Some clients take a password in a URL's query, so no message repeats one.
fn without_query(text: &str) -> &str {
    text.split_inclusive('?').next().unwrap_or(text)
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self::new(socket.ip().to_string(), socket.port())
    }
}

impl TryFrom<String> for Address {
    type Error = InvalidAddress;

    fn try_from(text: String) -> Result<Self, InvalidAddress> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_address_print_alike() {
        for (text, printed) in [
            ("Db-1.local:80", "db-1.local:80"),
            ("[0:0::1]:1", "[::1]:1"),
            (" redis://db:7/0", "db:7"),
            ("redis://[::1]/", "[::1]:6379"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn errors_name_the_cause() {
        for (text, cause) in [
            ("host", "port is missing"),
            ("[::1]", "port is missing"),
            (":1", "host is missing"),
            ("host:65536", "up to 65535"),
            ("::1:6379", "needs brackets"),
            ("http://host:1", "scheme"),
            ("rediss://host:1", "backend_tls"),
            ("redis://host:1/3", "follows the port"),
            ("redis://:hunter2@host:1", "of their own"),
            ("redis://host:1?password=hunter2", "follows the port"),
            ("a b:1", "only letters"),
        ] {
            let message = text.parse::<Address>().unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
    }
}
