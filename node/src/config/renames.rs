//! `rename-command`, which takes a command away from clients or gives it a secret name.

use slotway_protocol::command::{self, Command, CommandId, Flags};
use slotway_protocol::{OwnedRequest, Request};

#[derive(Clone, Default)]
pub(crate) struct Renames(Vec<(&'static Command, Vec<u8>)>);

/// What a request calls, where that is not what it says.
pub(crate) enum Renamed {
    Nothing,
    /// The same request with the command's own name.
    To(OwnedRequest),
}

impl Renames {
    /// An empty `new_name` takes the command away. No error quotes a new name, which is a secret.
    pub(super) fn add(&mut self, name: &[u8], new_name: &[u8]) -> Result<(), String> {
        let command = command::lookup(name).filter(|command| !self.is_hidden(command));
        let command = command.ok_or("no such command, or it is renamed already")?;
        if !new_name.is_empty() && (command::lookup(new_name).is_some() || self.own_name(new_name).is_some())
        {
            return Err("the new name is in use".into());
        }
        let is_write = |command: &Command| command.flags.contains(Flags::WRITE);
        let is_replicated = is_write(command)
            || command.subcommands.iter().any(is_write)
            || matches!(command.id, CommandId::Publish | CommandId::Spublish);
        if is_replicated && !new_name.is_empty() {
            // A Redis replica with the same file would not know it by its own name.
            return Err(
                "a command that is replicated can only be turned off, with \"\", or denied by an ACL rule"
                    .into(),
            );
        }
        self.0.push((command, new_name.into()));
        Ok(())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if the request means what it says.
    #[cold]
    pub fn apply(&self, request: &Request<'_>) -> Option<Renamed> {
        if let Some(name) = self.own_name(request.arg(0)) {
            let args = Vec::from_iter([name.as_bytes()].into_iter().chain(request.args().skip(1)));
            return Some(Renamed::To(OwnedRequest::from_args(&args)));
        }
        command::lookup(request.arg(0))
            .is_some_and(|command| self.is_hidden(command))
            .then_some(Renamed::Nothing)
    }

    fn is_hidden(&self, command: &Command) -> bool {
        self.0.iter().any(|(hidden, _)| hidden.id == command.id)
    }

    fn own_name(&self, name: &[u8]) -> Option<&'static str> {
        let found =
            self.0.iter().find(|(_, new_name)| !name.is_empty() && new_name.eq_ignore_ascii_case(name));
        found.map(|(command, _)| command.name)
    }
}
