//! Keeps a reply that is not well-formed from shifting other clients' replies.
//!
//! Some Redis versions, 8.2.3 among them, let line breaks through in the errors that scripts raise. A script
//! that quotes its user's text can then answer one request with several replies. So on a connection that clients
//! share, an ECHO follows each script, and the script's reply ends where the echo begins.

use memchr::memmem;
use slotway_protocol::{encode, reply};

use crate::base::fault::{build, request};

/// How far an error may run on before the connection is given up.
const MAX_SURPLUS_BYTES: usize = 1 << 20;
/// What a server answers to ECHO in place of the echo. The boundary can then not be found.
const REFUSALS: [&[u8]; 3] = [b"-BUSY ", b"-LOADING ", b"-MASTERDOWN "];

pub struct Echo {
    pub request: Vec<u8>,
    echo: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Boundary {
    /// The echo follows this many bytes that belong to the reply.
    After(usize),
    NotYet,
    Lost,
}

impl Default for Echo {
    fn default() -> Self {
        let token = format!("{:016x}", fastrand::u64(..));
        Self { request: request!("ECHO", token), echo: build(|out| encode::bulk(out, token)) }
    }
}

impl Echo {
    pub fn echo_bytes(&self) -> usize {
        self.echo.len()
    }

    /// Looks for the echo in `rest`, which follows what was scanned as one `reply`.
    pub fn boundary(&self, reply: &[u8], rest: &[u8]) -> Boundary {
        if !reply::is_error(reply) {
            // The echo itself comes first if a reply is missing. An error inside EXEC's reply can announce a
            // string that swallows the echo and more.
            return match rest.starts_with(&self.echo) {
                true if reply != self.echo
                    && (reply[0] != b'*' || memmem::find(reply, &self.echo).is_none()) =>
                {
                    Boundary::After(0)
                }
                false if self.echo.starts_with(rest) => Boundary::NotYet,
                _ => Boundary::Lost,
            };
        }
        let found = memmem::find(rest, &self.echo);
        let surplus = &rest[..found.unwrap_or(rest.len())];
        if surplus.len() > MAX_SURPLUS_BYTES
            || REFUSALS.iter().any(|refusal| memmem::find(surplus, refusal).is_some())
        {
            return Boundary::Lost;
        }
        found.map_or(Boundary::NotYet, Boundary::After)
    }
}

/// An error and the `surplus` that ran on after it, as the one line that it should have been.
pub fn rejoin(error: &[u8], surplus: &[u8]) -> Vec<u8> {
    build(|out| encode::error(out, [&error[1..], surplus].concat().trim_ascii_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_may_run_on() {
        let marker = Echo::default();
        let after = |reply: &[u8], surplus: &[u8]| {
            marker.boundary(reply, &[surplus, &marker.echo, b":1\r\n"].concat())
        };
        assert_eq!(after(b":1\r\n", b""), Boundary::After(0));
        assert_eq!(after(b"-ERR a\r\n", b"$99\r\nb\r\n"), Boundary::After(8));
        assert_eq!(after(b"*1\r\n-ERR a\r\n", b"+b\r\n"), Boundary::Lost);
        assert_eq!(after(&marker.echo, b""), Boundary::Lost);
        assert_eq!(after(b"-BUSY a\r\n", b"-BUSY a\r\n"), Boundary::Lost);
        assert_eq!(marker.boundary(b":1\r\n", &marker.echo[..5]), Boundary::NotYet);
        assert_eq!(marker.boundary(b"-ERR a\r\n", b"b\r\n"), Boundary::NotYet);
    }
}
