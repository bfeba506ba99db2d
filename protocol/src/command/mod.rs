//! The one table of Redis's commands. It drives the proxy's routing, the node's dispatch, COMMAND and the
//! commands page of the manual.

mod attributes;
mod keys;
mod lookup;
mod route;
mod table;

pub use attributes::{Categories, Flags, Group, KeyFlags};
pub use keys::{Begin, Find, KeySpec, Keys, sort_options, stream_options_end};
pub use lookup::{Rejection, lookup, resolve};
pub use route::Route;
pub use table::{COMMANDS, CommandId};

/// One command or subcommand.
#[derive(Debug)]
#[non_exhaustive]
pub struct Command {
    pub id: CommandId,
    /// In lower case; a subcommand's is `container|subcommand`.
    pub name: &'static str,
    /// The number of arguments with the name, or the negated minimum if it varies.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    /// The major and minor version of the Redis that brought it.
    pub since: (u8, u8),
    pub group: Group,
    pub key_specs: &'static [KeySpec],
    pub route: Route,
    pub subcommands: &'static [Command],
}

impl Command {
    /// Whether a request of `length` arguments fits this command's arity.
    #[inline]
    pub fn accepts_length(&self, length: usize) -> bool {
        arity_accepts(self.arity, length)
    }

    /// The subcommand called `name`, in either case.
    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        let prefix = self.name.len() + 1;
        self.subcommands.iter().find(|sub| sub.name.as_bytes()[prefix..].eq_ignore_ascii_case(name))
    }
}

/// Whether a request of `length` arguments fits `arity`, as COMMAND reports it.
#[inline]
pub fn arity_accepts(arity: i32, length: usize) -> bool {
    let count = arity.unsigned_abs() as usize;
    length == count || (arity < 0 && length > count)
}

/// Every command, each container followed by its subcommands, in the order of [`CommandId`].
pub fn all() -> impl Iterator<Item = &'static Command> {
    COMMANDS.iter().flat_map(|command| std::iter::once(command).chain(command.subcommands))
}
