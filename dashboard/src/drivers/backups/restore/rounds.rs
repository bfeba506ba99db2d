//! Commands on their way from the thread that reads the files to the servers.

use std::io;

use slotway_protocol::encode;
use slotway_rdb::Cause;
use tokio::sync::mpsc::Sender;

/// A round ends when one group's batch is this long, which keeps its server busy for a few milliseconds.
const BATCH_BYTES: usize = 128 << 10;
const ROUND_BYTES: usize = 4 << 20;
/// So many plain strings go in one command, which costs a server half of what a command for each would.
const STRINGS_PER_COMMAND: usize = 128;

/// A batch for each group. A round is sent once every command of the last one has succeeded.
pub(super) type Round = Vec<Batch>;

#[derive(Default)]
pub(super) struct Batch {
    pub commands: Vec<u8>,
    /// For each command: what it is for, its database, and where its key's name ends in `names`.
    expected: Vec<(Purpose, u8, usize)>,
    names: Vec<u8>,
    strings: Strings,
    /// Roughly how much more memory the server will need.
    pub added_bytes: u64,
}

/// Names and values that wait to become one command.
#[derive(Default)]
struct Strings {
    encoded: Vec<u8>,
    count: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// It answers 1 if the key exists.
    Look,
    /// It makes the key, or answers BUSYKEY or null if that exists.
    Make,
    /// It is the MSET or MSETNX that starts at this place in the commands. It answers 0 if any of its keys exists.
    MakeMany(usize),
    /// It only has to succeed.
    Other,
}

/// A key of the files, and the position of the group that gets it.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub group: usize,
    pub database: u8,
    pub name: &'a [u8],
}

impl Batch {
    /// Each command's purpose, database and key.
    pub(super) fn expected(&self) -> impl Iterator<Item = (Purpose, u8, &[u8])> {
        self.expected.iter().scan(0, |start, &(purpose, database, end)| {
            Some((purpose, database, &self.names[std::mem::replace(start, end)..end]))
        })
    }

    fn push<A: AsRef<[u8]>>(&mut self, purpose: Purpose, key: Key<'_>, args: &[A]) {
        encode::command(&mut self.commands, args);
        self.names.extend_from_slice(key.name);
        self.expected.push((purpose, key.database, self.names.len()));
    }

    fn select(&mut self, key: Key<'_>, replaces: bool) {
        if self.expected.last().is_none_or(|last| last.1 != key.database) {
            self.end_strings(replaces);
            self.push(Purpose::Other, key, &["SELECT", itoa::Buffer::new().format(key.database)]);
        }
    }

    fn end_strings(&mut self, replaces: bool) {
        let (Some(&(_, database, _)), count @ 1..) =
            (self.expected.last(), std::mem::take(&mut self.strings.count))
        else {
            return;
        };
        self.expected.push((Purpose::MakeMany(self.commands.len()), database, self.names.len()));
        encode::array(&mut self.commands, 1 + 2 * count);
        encode::bulk(&mut self.commands, if replaces { &b"MSET"[..] } else { b"MSETNX" });
        self.commands.append(&mut self.strings.encoded);
    }

    fn len(&self) -> usize {
        self.commands.len() + self.strings.encoded.len()
    }
}

pub(super) struct Rounds {
    sender: Sender<Round>,
    round: Round,
    bytes: usize,
    replaces: bool,
}

impl Rounds {
    pub(super) fn new(sender: Sender<Round>, groups: usize, replaces: bool) -> Self {
        Self { sender, round: new_round(groups), bytes: 0, replaces }
    }

    /// Adds a command, after which the server holds about `added_bytes` more.
    pub(super) fn push<A: AsRef<[u8]>>(
        &mut self,
        purpose: Purpose,
        key: Key<'_>,
        args: &[A],
        added_bytes: u64,
    ) -> Result<(), Cause> {
        self.add(key, added_bytes, |batch| batch.push(purpose, key, args))
    }

    /// Adds a string that has no expiry time.
    pub(super) fn push_string(&mut self, key: Key<'_>, value: &[u8], added_bytes: u64) -> Result<(), Cause> {
        let replaces = self.replaces;
        self.add(key, added_bytes, |batch| {
            [key.name, value].iter().for_each(|text| encode::bulk(&mut batch.strings.encoded, text));
            batch.strings.count += 1;
            if batch.strings.count == STRINGS_PER_COMMAND {
                batch.end_strings(replaces);
            }
        })
    }

    fn add(&mut self, key: Key<'_>, added_bytes: u64, write: impl FnOnce(&mut Batch)) -> Result<(), Cause> {
        let batch = &mut self.round[key.group];
        let before = batch.len();
        batch.select(key, self.replaces);
        write(batch);
        batch.added_bytes += added_bytes;
        self.bytes += batch.len() - before;
        let is_full = batch.len().max(batch.added_bytes as usize / 4) >= BATCH_BYTES;
        if is_full || self.bytes >= ROUND_BYTES { self.flush() } else { Ok(()) }
    }

    /// Ends the round. It fails if no more are wanted.
    pub(super) fn flush(&mut self) -> Result<(), Cause> {
        if std::mem::take(&mut self.bytes) == 0 {
            return Ok(());
        }
        self.round.iter_mut().for_each(|batch| batch.end_strings(self.replaces));
        let next = new_round(self.round.len());
        let sent = self.sender.blocking_send(std::mem::replace(&mut self.round, next));
        sent.map_err(|_| io::Error::from(io::ErrorKind::BrokenPipe).into())
    }
}

fn new_round(groups: usize) -> Round {
    std::iter::repeat_with(Batch::default).take(groups).collect()
}
