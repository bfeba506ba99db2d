//! Where an HTTP server is.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Address;

/// A server's base URL, `http://host:port` or `https://host:port`. Without a scheme it is `http`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Url {
    pub address: Address,
    pub is_tls: bool,
}

impl Url {
    /// The value of the `Host` header, which leaves out the scheme's own port.
    pub(super) fn authority(&self) -> String {
        let authority = self.address.to_string();
        authority.strip_suffix(default_port(self.is_tls)).unwrap_or(&authority).to_owned()
    }
}

fn default_port(is_tls: bool) -> &'static str {
    if is_tls { ":443" } else { ":80" }
}

/// Plain HTTP at this address.
impl From<Address> for Url {
    fn from(address: Address) -> Self {
        Self { address, is_tls: false }
    }
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        let (authority, is_tls) = (rest.trim_end_matches('/'), scheme.eq_ignore_ascii_case("https"));
        if !(is_tls || scheme.eq_ignore_ascii_case("http")) || authority.contains('/') {
            return Err(format!("{text:?} is not a URL of the form http://host:port"));
        }
        let has_port = authority.contains(':') && !authority.ends_with(']');
        let address = format!("{authority}{}", if has_port { "" } else { default_port(is_tls) });
        Ok(Self { address: address.parse::<Address>().map_err(|error| error.to_string())?, is_tls })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", if self.is_tls { "https" } else { "http" }, self.address)
    }
}

impl TryFrom<String> for Url {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Url> for String {
    fn from(url: Url) -> Self {
        url.to_string()
    }
}
