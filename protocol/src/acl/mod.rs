//! Redis's ACL rules: how they are written, and what they allow. The proxy and the node both enforce them.

mod foreign;
mod log;
mod selector;
mod user;

pub use foreign::ForeignCommand;
pub use log::{DenialLog, LogEntry, LogSubject};
pub use selector::{Selector, key_flags};
pub use user::{RuleError, User, password_hash};

use crate::Request;
use crate::command::{self, Command};

/// The user that a connection starts as, and that AUTH means when it names none.
pub const DEFAULT_USER: &[u8] = b"default";

/// The commands that rules may name.
#[derive(Clone, Copy)]
pub struct Vocabulary<'a> {
    /// Of the command table, those up to this Redis version.
    pub newest: (u8, u8),
    /// Whether a lower-case name that the table lacks is a command, such as a module's.
    pub is_foreign: &'a dyn Fn(&[u8]) -> bool,
}

impl Vocabulary<'_> {
    /// The whole command table and nothing else.
    pub const TABLE: Self = Self { newest: (u8::MAX, 0), is_foreign: &|_| false };
    /// For rules that were accepted before.
    pub const ANY: Self = Self { is_foreign: &|_| true, ..Self::TABLE };

    /// The command of the table called `name` or `container|name`.
    pub fn named(&self, name: &[u8]) -> Option<&'static Command> {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let container = command::lookup(parts.next()?)?;
        let command = parts.next().map_or(Some(container), |name| container.subcommand(name))?;
        (container.since.max(command.since) <= self.newest).then_some(command)
    }
}

/// What was refused. When several selectors refuse, the greatest is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refused {
    Command,
    Key,
    Login,
    Channel,
}

/// Why a user may not send a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    pub refused: Refused,
    /// The argument at fault.
    pub position: usize,
}

impl Denial {
    const COMMAND: Self = Self { refused: Refused::Command, position: 0 };

    /// The command, key or channel that was refused.
    pub fn object<'a>(self, command_name: &'a [u8], request: &Request<'a>) -> &'a [u8] {
        if self.refused == Refused::Command { command_name } else { request.arg(self.position) }
    }

    /// Redis's wording, without an error code. It names a key or channel only if `verbose`.
    pub fn explain(self, user: &[u8], object: &[u8], verbose: bool) -> Vec<u8> {
        let noun = if self.refused == Refused::Key { "key" } else { "channel" };
        let (verb, noun) = match self.refused {
            Refused::Command => ("run", "command"),
            _ if verbose => ("access", noun),
            _ => return format!("No permissions to access a {noun}").into_bytes(),
        };
        let middle = format!(" has no permissions to {verb} the '");
        [b"User ", user, middle.as_bytes(), object, b"' ", noun.as_bytes()].concat()
    }
}

fn has_no_spaces(word: &[u8]) -> bool {
    !word.iter().any(|&byte| byte == 0 || byte == 0x0b || byte.is_ascii_whitespace())
}
