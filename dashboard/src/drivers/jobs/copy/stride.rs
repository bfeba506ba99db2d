//! How many of a collection's items to ask for at once.
//!
//! No command limits a reply by its bytes, and the size of an item is known only once it has been read. So the
//! stride follows the items that came last. It also stays short while the key takes more memory than such items
//! would explain, since far larger ones are then still to come.

use slotway_protocol::reply;

use super::KeyReader;
use crate::drivers::jobs::error::Outcome;

/// The size that pieces are steered toward.
pub(super) const PIECE_BYTES: u64 = 256 * 1024;
const MAX_PIECE_ITEMS: u64 = 1000;
const MAX_GROWTH: u64 = 4;
/// Covers a list of 512 MB of small elements, in about ten milliseconds.
const SAMPLES: &[u8] = b"65536";
/// The most that a table takes for an item, beyond the item itself.
const TABLE_ENTRY_BYTES: u64 = 160;
/// The search for the large items may cost a round trip for this much of them.
const SEARCH_BYTES: u64 = 16 * 1024;

pub(super) struct Stride {
    items: u64,
    /// The key's size without that of its table, or 0 if that is not known.
    total_bytes: u64,
    total_items: u64,
    read_bytes: u64,
    read_items: u64,
}

impl Stride {
    /// For items of which nothing is known.
    pub(super) fn new() -> Self {
        Self { items: 1, total_bytes: 0, total_items: 0, read_bytes: 0, read_items: 0 }
    }

    /// For a walk through the whole of a key, whose items the command `length` counts.
    pub(super) async fn through(source: &mut KeyReader, name: &[u8], length: &[u8]) -> Outcome<Self> {
        if !source.tells_sizes {
            return Ok(Self::new());
        }
        let entry_bytes = if matches!(length, b"LLEN" | b"XLEN") { 0 } else { TABLE_ENTRY_BYTES };
        source.wire.push(&[b"MEMORY", b"USAGE", name, b"SAMPLES", SAMPLES]);
        source.wire.push(&[length, name]);
        // A key that has gone or changed its type counts as empty. The walk will notice.
        let number = |answer: &[u8]| reply::integer(answer).map_or(0, i64::unsigned_abs);
        let (bytes, items) = (number(&source.wire.reply().await?), number(&source.wire.any_reply().await?));
        Ok(Self::of_key(bytes, items, entry_bytes))
    }

    fn of_key(bytes: u64, total_items: u64, entry_bytes: u64) -> Self {
        let items = if (1..=PIECE_BYTES).contains(&bytes) { MAX_PIECE_ITEMS } else { 1 };
        let total_bytes = bytes.saturating_sub(total_items.saturating_mul(entry_bytes));
        Self { items, total_bytes, total_items, ..Self::new() }
    }

    pub(super) fn items(&self) -> u64 {
        self.items
    }

    /// Takes note of a piece that has been read.
    pub(super) fn adapt(&mut self, items: usize, bytes: u64) {
        (self.read_items, self.read_bytes) = (self.read_items + items as u64, self.read_bytes + bytes);
        let item_bytes = (bytes / (items as u64).max(1)).max(1);
        let most = MAX_PIECE_ITEMS.min(self.items * MAX_GROWTH).min(self.most_before_large_items(item_bytes));
        self.items = (PIECE_BYTES / item_bytes).min(most).max(1);
    }

    fn most_before_large_items(&self, item_bytes: u64) -> u64 {
        let items_left = self.total_items.saturating_sub(self.read_items);
        let expected_bytes = self.read_bytes.saturating_add(items_left.saturating_mul(item_bytes));
        // An allocator rounds up by as much as a quarter.
        let unexplained_bytes =
            self.total_bytes.saturating_sub(expected_bytes.saturating_add(expected_bytes / 4));
        if items_left == 0 || unexplained_bytes <= PIECE_BYTES {
            return u64::MAX;
        }
        let if_spread_out = items_left.saturating_mul(PIECE_BYTES) / unexplained_bytes;
        if_spread_out.min(self.total_items.saturating_mul(SEARCH_BYTES) / unexplained_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes of each piece of a list whose items have these sizes.
    fn pieces(runs: &[(usize, u64)]) -> Vec<u64> {
        let sizes: Vec<_> = runs.iter().flat_map(|&(count, bytes)| vec![bytes; count]).collect();
        let mut stride = Stride::of_key(sizes.iter().sum::<u64>() * 9 / 8, sizes.len() as u64, 0);
        let (mut rest, mut pieces) = (sizes.as_slice(), Vec::new());
        while !rest.is_empty() {
            let piece = rest.split_off(..rest.len().min(stride.items() as usize)).unwrap();
            stride.adapt(piece.len(), *pieces.push_mut(piece.iter().sum()));
        }
        pieces
    }

    #[test]
    fn huge_items_come_singly_wherever_they_are() {
        let (huge, small) = ((100, 5 << 20), (20_000, 20));
        for runs in [&[huge, small][..], &[small, huge], &[small, huge, small], &[(1_000_000, 20), huge]] {
            assert_eq!(pieces(runs).into_iter().max(), Some(5 << 20), "{runs:?}");
        }
    }

    #[test]
    fn even_items_take_no_more_round_trips_than_they_need() {
        assert!(pieces(&[(1_000_000, 20)]).len() < 1010);
        assert!(pieces(&[(100_000, 1024)]).len() < 400);
        assert_eq!(pieces(&[(900, 20)]).len(), 1);
    }
}
