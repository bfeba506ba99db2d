//! A host and a port, kept unresolved so that each use looks the name up afresh.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// `host:port`, where the host is a name, an IPv4 address or an IPv6 address in brackets.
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

    /// Looks the host up. The result is never empty.
    pub(crate) async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let found: Vec<_> = tokio::net::lookup_host((self.host(), self.port)).await?.collect();
        if found.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(found) }
    }
}

impl FromStr for Address {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let invalid = |cause| InvalidAddress { text: text.to_owned(), cause };
        if text.contains("://") {
            return Err(invalid("leave out the scheme"));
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
        for (text, printed) in [("Db-1.local:80", "db-1.local:80"), ("[0:0::1]:1", "[::1]:1")] {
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
            ("redis://host:1", "scheme"),
            ("a b:1", "only letters"),
        ] {
            assert!(text.parse::<Address>().unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
