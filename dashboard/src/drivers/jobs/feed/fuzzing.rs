//! The way into the change feed's parser for `fuzz/`.

use bytes::BytesMut;
use slotway_topology::{Colocation, SlotSet};

use super::{Backlog, Context, Key, Parser};
use crate::drivers::jobs::key_type::KeyType;
use crate::drivers::jobs::selection::{Databases, Selection};

/// The length of the commands that were understood, and the keys that they changed, when `stream` arrives
/// `step_bytes` at a time. The keys `h`, `s`, `z`, `l`, `x` and `t` count as large ones, one of each type.
pub fn read_change_feed(stream: &[u8], step_bytes: usize) -> (u64, Vec<(u8, Vec<u8>)>) {
    let mut backlog = Backlog::new(Selection::new(&Colocation::default(), |_| Some(0)), 1 << 20);
    let kinds =
        [KeyType::Hash, KeyType::Set, KeyType::SortedSet, KeyType::List, KeyType::Stream, KeyType::String];
    for (name, kind) in b"hszlxt".iter().zip(kinds) {
        backlog.begin_large(&Key::new(0, &[*name]), kind);
    }
    let (mut parser, mut input, mut offset) = (Parser::default(), BytesMut::new(), 0);
    let mut context = Context::new(Databases::only(0));
    'stream: for piece in stream.chunks(step_bytes) {
        input.extend_from_slice(piece);
        loop {
            match parser.next(&mut input) {
                Ok(None) => break,
                Ok(Some((command, length))) if context.note(&mut backlog, &command).is_ok() => {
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
