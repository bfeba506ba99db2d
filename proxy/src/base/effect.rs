//! What sending a request a second time would do.

use slotway_protocol::command::{Command, Flags, Route};

/// What running a request twice would do, and whether its reply can be trusted to be well-formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Nothing, so it may be sent again.
    Read,
    /// Nothing to the data, but it may keep a server busy for long.
    SlowRead,
    /// The same, and it runs a script or quotes text with line breaks, so an echo has to mark the end of its reply.
    ReadScript,
    /// Harm. A server that refuses it has not run it.
    Write,
    /// Harm, and an error may come after part of it ran. It needs an echo.
    Script,
}

impl Effect {
    #[inline]
    pub fn of(command: &Command) -> Self {
        match (command.flags.contains(Flags::READONLY), command.route == Route::Script) {
            (true, false) if command.flags.contains(Flags::FAST) => Self::Read,
            (true, false) => Self::SlowRead,
            (true, true) => Self::ReadScript,
            (false, false) => Self::Write,
            (false, true) => Self::Script,
        }
    }

    /// The effect of two requests sent as one.
    pub fn and(self, other: Self) -> Self {
        match self.max(other) {
            Self::Write if self.needs_echo() || other.needs_echo() => Self::Script,
            stronger => stronger,
        }
    }

    #[inline]
    pub fn writes(self) -> bool {
        self >= Self::Write
    }

    #[inline]
    pub fn needs_echo(self) -> bool {
        matches!(self, Self::ReadScript | Self::Script)
    }

    /// Whether it may be what keeps a server silent.
    #[inline]
    pub fn may_be_slow(self) -> bool {
        !matches!(self, Self::Read | Self::Write)
    }
}
