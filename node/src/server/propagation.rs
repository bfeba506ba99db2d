//! Collects a command's effects, and hands them to the append-only file and the replicas as one unit.

use slotway_protocol::{Request, encode};

use super::Server;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// The buffer is let go after a unit larger than this.
const KEPT_BYTES: usize = 64 * 1024;

/// Who is to hear of an effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Targets {
    pub aof: bool,
    pub replicas: bool,
}

impl Targets {
    pub const ALL: Self = Self { aof: true, replicas: true };
}

#[derive(Clone, Copy)]
struct Effect {
    db: usize,
    targets: Targets,
    start: usize,
    end: usize,
}

#[derive(Default)]
pub(super) struct Effects {
    bytes: Vec<u8>,
    list: Vec<Effect>,
}

impl Effects {
    /// Passes on the effects for one target, in MULTI and EXEC if there are several, and with a SELECT
    /// wherever the database differs from the one `selected` in that target's stream.
    fn emit(
        &self,
        is_wanted: fn(Targets) -> bool,
        selected: &mut Option<usize>,
        mut send: impl FnMut(&[u8]),
    ) {
        let wanted = self.list.iter().filter(|effect| is_wanted(effect.targets));
        let is_wrapped = wanted.clone().nth(1).is_some();
        for (index, effect) in wanted.enumerate() {
            if selected.replace(effect.db) != Some(effect.db) {
                let mut select = Vec::new();
                encode::command(&mut select, &["SELECT", itoa::Buffer::new().format(effect.db)]);
                send(&select);
            }
            if is_wrapped && index == 0 {
                send(MULTI);
            }
            send(&self.bytes[effect.start..effect.end]);
        }
        if is_wrapped {
            send(EXEC);
        }
    }
}

impl Server {
    #[inline]
    pub fn is_propagating(&self) -> bool {
        (self.aof.is_some() || self.feeds_replicas()) && self.loading.is_none()
    }

    pub fn propagate<A: AsRef<[u8]>>(&mut self, db: usize, targets: Targets, args: &[A]) {
        self.add_effect(db, targets, |bytes| encode::command(bytes, args));
    }

    #[inline]
    pub(super) fn propagate_request(&mut self, db: usize, targets: Targets, request: Request<'_>) {
        self.add_effect(db, targets, |bytes| bytes.extend_from_slice(request.bytes()));
    }

    #[inline]
    fn add_effect(&mut self, db: usize, targets: Targets, write: impl FnOnce(&mut Vec<u8>)) {
        if self.is_propagating() {
            let effects = &mut self.effects;
            let start = effects.bytes.len();
            write(&mut effects.bytes);
            effects.list.push(Effect { db, targets, start, end: effects.bytes.len() });
        }
    }

    /// Whether a transaction or script has changed data that neither the log nor the replicas have seen. A
    /// snapshot taken now would be followed by changes it already holds.
    pub fn has_unsent_effects(&self) -> bool {
        !self.effects.list.is_empty()
    }

    /// Ends the unit, and returns whether it had effects.
    #[inline]
    pub fn flush_effects(&mut self) -> bool {
        self.has_unsent_effects() && {
            self.send_effects();
            true
        }
    }

    fn send_effects(&mut self) {
        let mut effects = std::mem::take(&mut self.effects);
        if let Some(aof) = &mut self.aof {
            if self.config.aof_timestamps {
                aof.stamp(self.clock.unix_seconds());
            }
            effects.emit(
                |targets| targets.aof,
                &mut aof.selected_db,
                |bytes| aof.buffer.extend_from_slice(bytes),
            );
        }
        if self.feeds_replicas() {
            let mut selected = self.replication.stream_db;
            effects.emit(|targets| targets.replicas, &mut selected, |bytes| self.feed_replicas(bytes));
            self.replication.stream_db = selected;
        }
        if effects.bytes.capacity() <= KEPT_BYTES {
            effects.bytes.clear();
            effects.list.clear();
            self.effects = effects;
        }
    }
}
