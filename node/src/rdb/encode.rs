//! Writes a value in an encoding that Redis 7.0 and everything after it loads.

use std::io::{self, Write};

use slotway_rdb::{Sink, kind};

use super::stream;
use crate::value::listpack::{self, Items};
use crate::value::{Element, List, Value};

/// Redis keeps a list element of this size outside any listpack.
const PLAIN_MIN_BYTES: usize = 1 << 30;

/// The byte that announces what [`value`] writes.
pub fn kind_of(value: &Value) -> u8 {
    match value {
        Value::String(_) => kind::STRING,
        Value::List(_) => kind::LIST_LISTPACKS,
        Value::Hash(_) => kind::HASH,
        Value::Set(_) => kind::SET,
        Value::SortedSet(_) => kind::SORTED_SET,
        Value::Stream(_) => kind::STREAM_2,
    }
}

pub fn value<W: Write>(sink: &mut Sink<W>, value: &Value) -> io::Result<()> {
    match value {
        Value::String(string) => sink.string(string),
        Value::List(elements) => list(sink, elements),
        Value::Hash(hash) => {
            sink.count(hash.len());
            hash.iter().try_for_each(|(field, value)| sink.string(&field).and_then(|()| sink.string(&value)))
        }
        Value::Set(set) => {
            sink.count(set.len());
            set.iter().try_for_each(|member| sink.string(&member))
        }
        Value::SortedSet(sorted_set) => {
            sink.count(sorted_set.len());
            // Highest first, so that Redis inserts each member at the head of its skip list.
            sorted_set.iter().rev().try_for_each(|(member, score)| {
                sink.string(&member).map(|()| sink.bytes(&score.to_le_bytes()))
            })
        }
        Value::Stream(entries) => stream::write(sink, entries),
    }
}

fn list<W: Write>(sink: &mut Sink<W>, list: &List) -> io::Result<()> {
    sink.count(list.chunks().len());
    let mut framed = Vec::new();
    for (count, entries) in list.chunks() {
        if entries.len() >= PLAIN_MIN_BYTES {
            let element = Items::new(entries).next().filter(|_| count == 1).expect("a huge element is alone");
            sink.length(kind::PLAIN_CHUNK);
            sink.string(&Element::from(element))?;
        } else {
            listpack::frame(&[entries], count, &mut framed);
            sink.length(kind::PACKED_CHUNK);
            sink.string(&framed)?;
        }
    }
    Ok(())
}
