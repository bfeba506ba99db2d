//! What a command handler can see and do while it runs.

mod keys;

use slotway_protocol::command::Command;

use crate::blocking::Wait;
use crate::client::{Client, ClientKey};
use crate::keyspace::Events;
use crate::server::{Server, Targets};
use crate::value::EncodingLimits;

pub(crate) use keys::Deadline;

/// How a command came to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Direct,
    /// It had blocked, and one of its keys changed.
    Retry,
    Transaction,
    Script,
}

/// One run of one command.
pub(crate) struct Context<'a> {
    pub server: &'a mut Server,
    pub client_key: ClientKey,
    /// The selected database. A script selects its own without changing its caller's.
    pub db: usize,
    pub origin: Origin,
    /// Where this command's effects go.
    pub targets: Targets,
    /// Set when the handler asked to wait instead of answering.
    pub blocked_on: Option<(Vec<crate::value::Blob>, Wait)>,
    command: &'static Command,
    replayed: bool,
    touches: bool,
    dirty: bool,
    rewritten: bool,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(server: &'a mut Server, key: ClientKey, command: &'static Command, origin: Origin) -> Self {
        let client = &server.clients[key];
        Self {
            client_key: key,
            db: client.db,
            origin,
            targets: Targets::ALL,
            blocked_on: None,
            command,
            replayed: client.is_replaying(),
            // Recording a use would copy pages that a snapshot's process still shares.
            touches: !client.no_touch && server.child.is_none(),
            dirty: false,
            rewritten: false,
            server,
        }
    }

    /// The calling client.
    #[inline]
    pub fn client(&mut self) -> &mut Client {
        &mut self.server.clients[self.client_key]
    }

    #[inline]
    pub fn command(&self) -> &'static Command {
        self.command
    }

    /// Unix time, which stands still during a command, a transaction or a script.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.server.clock.now_ms
    }

    #[inline]
    pub fn limits(&self) -> EncodingLimits {
        self.server.config.encoding
    }

    /// The longest string that a command may build.
    pub fn max_bulk_bytes(&self) -> usize {
        self.server.config.proto_max_bulk_bytes
    }

    /// Whether the command already ran once: it comes from our primary or from the append-only file.
    #[inline]
    pub fn is_replayed(&self) -> bool {
        self.replayed
    }

    pub fn is_script(&self) -> bool {
        self.origin == Origin::Script
    }

    /// Whether the user may run this command on any key at all, as SORT's patterns require.
    pub fn may_read_all_keys(&self) -> bool {
        let user = self.server.clients[self.client_key].user.as_ref();
        user.is_none_or(|user| user.borrow().reads_all_keys_with(self.command))
    }

    /// Records a change to `key` and publishes `event`.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: Events, event: &str) {
        self.touch(key);
        self.notify(class, event, key);
    }

    /// Records a change to `key` for snapshots, propagation, WATCH, tracking and blocked clients.
    #[inline]
    pub fn touch(&mut self, key: &[u8]) {
        self.add_dirty(1);
        self.server.key_changed(self.db, key, Some(self.client_key));
    }

    #[inline]
    pub fn notify(&mut self, class: Events, event: &str, key: &[u8]) {
        self.server.notify(class, event, self.db, key);
    }

    /// Counts changes toward the next snapshot. Any change makes the command propagate.
    #[inline]
    pub fn add_dirty(&mut self, changes: usize) {
        self.server.snapshots.changes += changes as u64;
        self.dirty |= changes > 0;
    }

    /// Propagates the command although it changed no key.
    pub fn force_propagation(&mut self) {
        self.dirty = true;
    }

    /// Whether a replica or the append-only file wants effects. If not, they need not be built.
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.server.is_propagating()
    }

    /// Propagates `args` in place of the command. Several calls arrive as one transaction.
    pub fn propagate<A: AsRef<[u8]>>(&mut self, args: &[A]) {
        self.rewritten = true;
        self.server.propagate(self.db, self.targets, args);
    }

    /// Keeps the command itself from being propagated.
    pub fn propagate_nothing(&mut self) {
        self.rewritten = true;
    }

    /// Whether the command is to be propagated as it was sent.
    #[inline]
    pub fn propagates_itself(&self) -> bool {
        self.dirty && !self.rewritten
    }

    /// False where a blocking command must answer at once.
    pub fn can_block(&self) -> bool {
        matches!(self.origin, Origin::Direct | Origin::Retry) && !self.replayed
    }

    pub fn is_retry(&self) -> bool {
        self.origin == Origin::Retry
    }

    /// Leaves the command unanswered until one of `keys` changes, when its handler runs again from the top.
    /// If it then blocks again, it keeps its place and its deadline.
    pub fn block<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>, wait: Wait) {
        debug_assert!(self.can_block());
        self.blocked_on = Some((keys.into_iter().map(Into::into).collect(), wait));
    }
}
