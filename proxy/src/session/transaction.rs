//! The commands that a client has queued since MULTI.

use slotway_coordination::proxy::Routes;
use slotway_protocol::OwnedRequest;
use slotway_protocol::command::Command;

use crate::base::effect::Effect;
use crate::base::fault::Fault;
use crate::routing::{UnknownCall, placement};

#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<Queued>,
    pub bytes: usize,
    /// The database in which the next command will run.
    pub database: u8,
    /// Whether a command was refused, so that EXEC must be.
    pub failed: bool,
    /// Kept only where the transaction may have to stay in one slot: its first key, and one in another slot.
    pub anchor: Option<(Vec<u8>, u16)>,
    pub stray: Option<Vec<u8>>,
    pub writes: bool,
}

pub struct Queued {
    pub request: OwnedRequest,
    pub database: u8,
    pub command: QueuedCommand,
}

pub enum QueuedCommand {
    Known(&'static Command),
    /// One that is not in our table.
    Unknown(UnknownCall),
    /// When EXEC came, the client's user could not run it.
    Forbidden(Fault),
}

impl Queued {
    /// Its keys, if the command is in our table.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let request = self.request.view();
        let positions = match self.command {
            QueuedCommand::Known(command) => command.keys(&request).collect(),
            _ => Vec::new(),
        };
        positions.into_iter().map(move |at| request.arg(at))
    }

    pub fn effect(&self) -> Effect {
        match &self.command {
            QueuedCommand::Known(command) => Effect::of(command),
            QueuedCommand::Unknown(call) => call.description.effect,
            QueuedCommand::Forbidden(_) => Effect::Read,
        }
    }

    pub fn slots(&self, routes: &Routes) -> Vec<u16> {
        let request = self.request.view();
        match &self.command {
            QueuedCommand::Known(command) => {
                placement::slots(routes, self.database, command, &request).collect()
            }
            QueuedCommand::Unknown(call) => {
                call.locate(routes, self.database, &request).iter().map(|key| key.slot).collect()
            }
            QueuedCommand::Forbidden(_) => Vec::new(),
        }
    }
}
