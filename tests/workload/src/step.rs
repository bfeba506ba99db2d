//! What the generator produces.

use std::fmt;
use std::time::Duration;

use slotway_harness::show_command;
use slotway_protocol::OwnedRequest;
use slotway_protocol::command::{Command, CommandId, resolve};

/// An argument that stands for the reply to the last DUMP.
pub const LAST_DUMP: &[u8] = b"<last-dump>";

/// Longer than every lifetime that a template waits out.
pub const PAUSE: Duration = Duration::from_millis(8);

/// Commands that belong together.
#[derive(Clone, Debug, Default)]
pub struct Episode {
    pub steps: Vec<Step>,
    /// A cluster must answer one of the steps with CROSSSLOT, and change nothing.
    pub is_refused: bool,
}

/// Which of a test's connections sends a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Connection {
    #[default]
    Main,
    /// Writes while the main connection watches.
    Rival,
    /// Stays subscribed between episodes. A command here may have any number of replies.
    Subscriber,
}

/// One command.
#[derive(Clone, Debug, Default)]
pub struct Step {
    pub args: Vec<Vec<u8>>,
    pub connection: Connection,
    /// CLIENT REPLY has switched its reply off.
    pub is_silent: bool,
    /// It must be sent at least [`PAUSE`] after the previous reply.
    pub follows_pause: bool,
    /// For a script that only passes a command on, where that command starts in `args`.
    pub(crate) inner_start: usize,
}

impl Step {
    /// A step of the main connection.
    pub fn new(args: Vec<Vec<u8>>) -> Self {
        Self { args, ..Self::default() }
    }

    /// The command that decides the reply: the step's own, or the one that its script passes on.
    pub fn inner(&self) -> &[Vec<u8>] {
        &self.args[self.inner_start..]
    }

    /// The table's entry for [`Self::inner`], unless the name or the arity is wrong.
    pub fn command(&self) -> Option<&'static Command> {
        resolve(&OwnedRequest::from_args(self.inner()).view()).ok()
    }

    /// The keys of [`Self::inner`].
    pub fn keys(&self) -> Vec<Vec<u8>> {
        let request = OwnedRequest::from_args(self.inner());
        let positions = self.command().map(|command| command.keys(&request.view())).unwrap_or_default();
        positions.map(|at| self.inner()[at].clone()).collect()
    }

    /// Whether its reply is what [`LAST_DUMP`] stands for from now on.
    pub fn is_dump(&self) -> bool {
        self.command().is_some_and(|command| matches!(command.id, CommandId::Dump | CommandId::FunctionDump))
    }

    /// The arguments, with `payload` in the place of [`LAST_DUMP`].
    pub fn args_with<'a>(&'a self, payload: &'a [u8]) -> Vec<&'a [u8]> {
        self.args.iter().map(|arg| if arg == LAST_DUMP { payload } else { arg }).collect()
    }
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.connection != Connection::Main {
            write!(out, "({:?}) ", self.connection)?;
        }
        out.write_str(&show_command(&self.args))
    }
}
