//! The way into the change feed's parser for `fuzz/`.

use bytes::BytesMut;
use slotway_topology::{Colocation, SlotSet};

use super::{Backlog, Key, Parser, effects};
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::selection::Selection;

/// The length of the commands that were understood, and the keys that they changed, when `stream` arrives
/// `step_bytes` at a time. The keys `h`, `s` and `z` count as large collections.
pub fn read_change_feed(stream: &[u8], step_bytes: usize) -> (u64, Vec<(u8, Vec<u8>)>) {
    let mut backlog = Backlog::new(Selection::new(&Colocation::default(), |_| Some(0)), 1 << 20);
    for (name, kind) in [(b"h", KeyType::Hash), (b"s", KeyType::Set), (b"z", KeyType::SortedSet)] {
        backlog.begin_large(&Key::new(0, name), kind);
    }
    let (mut parser, mut input, mut database, mut offset) = (Parser::default(), BytesMut::new(), Some(0), 0);
    'stream: for piece in stream.chunks(step_bytes) {
        input.extend_from_slice(piece);
        loop {
            match parser.next(&mut input) {
                Ok(None) => break,
                Ok(Some((command, length)))
                    if effects::note(&mut backlog, &mut database, &command).is_ok() =>
                {
                    offset += length;
                }
                _ => break 'stream,
            }
        }
    }
    let mut keys =
        Vec::from_iter(backlog.take(&SlotSet::all()).iter().map(|key| (key.database, key.name.to_vec())));
    keys.sort();
    (offset, keys)
}
