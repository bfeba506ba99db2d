//! Function libraries, as snapshots and replication carry them.

use slotway_protocol::command::CommandId;

use crate::commands::Handler;

#[derive(Default)]
pub(crate) struct Scripts {
    libraries: Vec<Vec<u8>>,
}

impl Scripts {
    /// The source of each library, for a snapshot.
    pub fn library_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.libraries.iter().map(Vec::as_slice)
    }

    /// Adds a library read from a snapshot.
    pub fn restore_library(&mut self, source: Vec<u8>) -> Result<(), String> {
        self.libraries.push(source);
        Ok(())
    }

    /// Forgets every library, before a snapshot replaces the data.
    pub fn clear_libraries(&mut self) {
        self.libraries.clear();
    }

    /// Fields for INFO's memory section.
    pub fn info_fields(&self) -> Vec<(&'static str, usize)> {
        vec![("number_of_libraries", self.libraries.len())]
    }
}

pub(crate) fn handler(_id: CommandId) -> Option<Handler> {
    None
}
