//! RESP framing, hash slots and the Redis command table.
//!
//! Nothing here does I/O. The scanners find where a request or a reply ends, so that it can be forwarded
//! as the bytes it arrived in; [`Value`] is the decoded form for paths where speed does not matter.

pub mod acl;
pub mod command;
pub mod encode;
pub mod glob;
pub mod inline;
pub mod key_size;
pub mod number;
pub mod reply;
pub mod slot;

mod error;
mod request;
mod request_scanner;
mod value;

pub use error::ProtocolError;
pub use reply::ReplyScanner;
pub use request::{OwnedRequest, Request};
pub use request_scanner::{RequestLimits, RequestScanner};
pub use value::Value;

/// The version of RESP in which a connection is answered. Requests look the same in both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    /// The number by which HELLO names this version.
    pub const fn number(self) -> u8 {
        match self {
            Self::Resp2 => 2,
            Self::Resp3 => 3,
        }
    }
}
