//! The scripts that every group has been given, so that an EVAL can be forwarded as it is.

use std::cell::{Cell, RefCell};

use hashbrown::HashSet;
use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId};
use slotway_topology::api::MAX_SCRIPT_BYTES;

/// An application that builds a new script for each call would fill every server. Past these limits a
/// script stays where it ran, and EVALSHA elsewhere gets NOSCRIPT as it would after Redis evicted it.
const MAX_SHARED_SCRIPTS: usize = 4096;
const MAX_SHARED_BYTES: usize = 16 << 20;

/// The scripts that this thread has seen in EVAL and has loaded on every group.
#[derive(Default)]
pub struct SeenScripts {
    bodies: RefCell<HashSet<Box<[u8]>>>,
    bytes: Cell<usize>,
}

impl SeenScripts {
    /// Whether `request` brings a script that other groups may lack. In Redis, EVAL makes a script known to
    /// EVALSHA with any keys, and clients rely on that.
    #[inline]
    pub fn is_new(&self, command: &Command, request: &Request<'_>) -> bool {
        if !matches!(command.id, CommandId::Eval | CommandId::EvalRo) {
            return false;
        }
        let (bodies, body) = (self.bodies.borrow(), request.arg(1));
        let has_room = bodies.len() < MAX_SHARED_SCRIPTS
            && self.bytes.get() < MAX_SHARED_BYTES
            && body.len() <= MAX_SCRIPT_BYTES;
        has_room
            && !bodies.contains(body)
            && (request.arg(2) == b"0" || command.keys(request).next().is_some())
    }

    pub fn clear(&self) {
        self.bodies.take();
        self.bytes.set(0);
    }

    pub fn insert(&self, body: &[u8]) {
        if self.bodies.borrow_mut().insert(body.into()) {
            self.bytes.update(|bytes| bytes + body.len());
        }
    }
}
