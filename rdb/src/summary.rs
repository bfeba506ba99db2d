//! Reads a value only to check and measure it.

use std::io::Read;

use crate::collection::{Piece, read_collection};
use crate::error::{Cause, Result};
use crate::format::{Kind, Type};
use crate::item::Item;
use crate::source::Source;
use crate::stream::{self, Part};

/// What a server spends on an element of a collection, at the least once it is not packed.
const ELEMENT_OVERHEAD_BYTES: u64 = 24;

/// What reading a value has shown.
#[derive(Clone, Copy, Default)]
pub struct Summary {
    /// Roughly what it takes in a server's memory.
    pub bytes: u64,
    pub has_expiring_fields: bool,
}

impl Summary {
    /// Reads the value that `kind` announced.
    pub fn read<R: Read>(source: &mut Source<R>, kind: Kind) -> Result<Self> {
        let mut summary = Self::default();
        match kind.of_type {
            Type::String => source.string_in_pieces(&mut |piece| {
                summary.bytes += piece.len() as u64;
                Ok(())
            }),
            Type::Stream => stream::read(source, kind, &mut |part| summary.add_part(&part)),
            _ => read_collection(source, kind, &mut |piece| {
                summary.add_piece(&piece);
                Ok(())
            }),
        }?;
        Ok(summary)
    }

    /// Checks and counts a part of a stream.
    pub fn add_part(&mut self, part: &Part<'_>) -> std::result::Result<(), Cause> {
        self.bytes += ELEMENT_OVERHEAD_BYTES;
        let Part::Block { base, listpack } = *part else { return Ok(()) };
        self.bytes += listpack.len() as u64;
        stream::read_block(base, listpack, &mut |_, _| {})
    }

    fn add_piece(&mut self, piece: &Piece<'_>) {
        let items = match *piece {
            Piece::Members(items) | Piece::Scored(items, _) => items,
            Piece::Fields(pairs, expiries_ms) => {
                self.has_expiring_fields |= expiries_ms.iter().any(|&it| it > 0);
                pairs.as_flattened()
            }
        };
        let size = |item: &Item<'_>| if let Item::Bytes(bytes) = item { bytes.len() as u64 } else { 0 };
        self.bytes += items.iter().map(|item| size(item) + ELEMENT_OVERHEAD_BYTES).sum::<u64>();
    }
}
