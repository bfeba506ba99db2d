//! The life of a backend connection.
//!
//! ```text
//!             ┌──────── gives up ────────▶ Down ──┐
//! Dialling ───┴── opens ──▶ Open ◀───── opens ────┘
//!    ▲ ▲────────── is lost ───┘
//!    └─── its task takes note ─── Interrupted ◀── from any of those
//!
//! Closed follows any state, and nothing follows it.
//! ```

use crate::base::fault::Fault;

#[derive(Clone, Debug, Default)]
pub enum State {
    /// There is no socket. Requests wait, and the task dials if anything needs it to.
    #[default]
    Dialling,
    Open {
        /// The server's id for this socket.
        server_id: i64,
    },
    /// The task has yet to give up its socket, or its attempt to get one.
    Interrupted(Interruption),
    /// Requests fail at once with this. The task keeps dialling.
    Down(Fault),
    /// The task has ended, so requests fail at once for ever.
    Closed,
}

/// Why a connection is told to give up its socket. A later one outweighs an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interruption {
    /// A freeze cannot wait for this replica, so the primary answers its reads.
    Bypassed,
    /// What is safe to send again goes to the group's primary, whichever that is now.
    ServerChanged,
    /// Every request fails.
    Aborted,
}

#[derive(Clone, Debug)]
pub enum Event {
    Opened {
        server_id: i64,
    },
    /// There is no socket, and no reason to refuse requests.
    Redial,
    GaveUp(Fault),
    Interrupt(Interruption),
    InterruptionNoted,
    Ended,
}

impl State {
    pub fn after(self, event: Event) -> Self {
        match (self, event) {
            (Self::Closed, _) | (_, Event::Ended) => Self::Closed,
            // It has no socket and no request.
            (down @ Self::Down(_), Event::Interrupt(Interruption::Aborted)) => down,
            (Self::Interrupted(earlier), Event::Interrupt(why)) => Self::Interrupted(earlier.max(why)),
            (_, Event::Interrupt(why)) => Self::Interrupted(why),
            (Self::Interrupted(_), Event::InterruptionNoted) => Self::Dialling,
            (unchanged @ Self::Interrupted(_), _) | (unchanged, Event::InterruptionNoted) => unchanged,
            (_, Event::Opened { server_id }) => Self::Open { server_id },
            (_, Event::Redial) => Self::Dialling,
            (_, Event::GaveUp(fault)) => Self::Down(fault),
        }
    }

    /// Whether requests fail at once. In every other state the task will answer or fail them.
    #[inline]
    pub fn refuses(&self) -> bool {
        matches!(self, Self::Down(_) | Self::Closed)
    }
}

/// Why a socket, or the attempt to get one, ended.
#[derive(Debug)]
pub enum End {
    Broken(String),
    TimedOut,
    /// The server turned the oldest request away, as it is not fit for its role.
    Unfit(String),
    Interrupted(Interruption),
    /// The connection's owner is gone, and it has nothing left to do.
    Abandoned,
}

impl End {
    pub fn broken(cause: impl std::fmt::Display) -> Self {
        Self::Broken(format!("the connection broke ({cause})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn events() -> [Event; 7] {
        [
            Event::Opened { server_id: 1 },
            Event::Redial,
            Event::GaveUp(Fault::syntax()),
            Event::Interrupt(Interruption::ServerChanged),
            Event::Interrupt(Interruption::Aborted),
            Event::InterruptionNoted,
            Event::Ended,
        ]
    }

    #[test]
    fn nothing_makes_a_connection_without_a_task_take_requests() {
        assert!(events().into_iter().all(|event| State::Closed.after(event).refuses()));
    }

    #[test]
    fn an_interruption_stands_until_the_task_has_noted_it() {
        for event in events().into_iter().filter(|it| !matches!(it, Event::InterruptionNoted | Event::Ended))
        {
            let state = State::Interrupted(Interruption::Aborted).after(event);
            assert!(matches!(state, State::Interrupted(Interruption::Aborted)), "{state:?}");
        }
    }
}
