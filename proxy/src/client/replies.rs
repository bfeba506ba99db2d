//! Puts a client's replies back in the order of its requests.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use slotway_protocol::reply::is_error;

use crate::backend::Ticket;
use crate::base::buffer::{Buffer, ByteQueue};
use crate::metrics::{RequestStart, Series, Tally};
use crate::routing::Merge;

/// A reply this long that arrives early gets its own allocation, which the output then takes over.
const LARGE_REPLY_BYTES: usize = 16 * 1024;
/// The store of early replies is rewritten once it is this long and mostly dead.
const COMPACT_BYTES: usize = 256 * 1024;

enum Entry {
    Waiting(RequestStart),
    /// Arrived before its turn, and lies in `Replies::early`.
    Early {
        start: usize,
        length: usize,
    },
    Large(Box<Buffer>),
    /// Makes one reply of the entries that follow it.
    Merge(Box<Merge>, RequestStart),
}

#[derive(Default)]
pub struct Replies {
    /// In order and ready for the socket.
    pub output: ByteQueue,
    /// After CLIENT REPLY OFF. It changes only while no reply is pending.
    pub muted: bool,
    /// Of the request that is being started. The next place that is reserved takes it.
    pub start: RequestStart,
    /// Where the replies are counted for the client's user.
    pub(super) user: Option<Rc<RefCell<Series>>>,
    pending: VecDeque<Entry>,
    /// The ticket of the first pending entry.
    first: u32,
    early: Buffer,
    /// The bytes of `Early` and of `Large` entries.
    early_bytes: usize,
    large_bytes: usize,
}

impl Replies {
    /// How many places in the order have yet to reach the output.
    #[inline]
    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.output.len() + self.early_bytes + self.large_bytes
    }

    pub fn next_place(&self) -> Ticket {
        Ticket(self.first).plus(self.pending.len())
    }

    /// Whether a reply before `place` has yet to reach the output.
    pub fn owes_before(&self, place: Ticket) -> bool {
        (1..=self.pending.len() as u32 + 1).contains(&place.0.wrapping_sub(self.first))
    }

    /// Takes the next place in the order.
    #[inline]
    pub fn reserve(&mut self) -> Ticket {
        self.pending.push_back(Entry::Waiting(std::mem::take(&mut self.start)));
        Ticket(self.first).plus(self.pending.len() - 1)
    }

    /// Takes a place for each of the parts that `merge` makes one reply of, and returns the first.
    pub fn reserve_merged(&mut self, merge: Merge) -> Ticket {
        let (parts, first) = (merge.parts(), self.pending.len() + 1);
        self.pending.push_back(Entry::Merge(Box::new(merge), std::mem::take(&mut self.start)));
        self.pending.resize_with(first + parts, || Entry::Waiting(RequestStart::NONE));
        Ticket(self.first).plus(first)
    }

    /// Adds a message that answers no request. It goes behind the pending replies, since an invalidation
    /// must not overtake the value that it invalidates.
    pub fn push_message(&mut self, message: &[u8], tally: &Tally) {
        if self.muted || self.pending.is_empty() {
            return self.output.push(message);
        }
        self.pending.push_back(Entry::Waiting(RequestStart::NONE));
        self.deliver(Ticket(self.first).plus(self.pending.len() - 1), message, tally);
    }

    #[inline]
    pub fn deliver(&mut self, ticket: Ticket, reply: &[u8], tally: &Tally) {
        let index = self.count_arrival(ticket, reply, tally);
        if index == 0 {
            self.advance(1);
            if !self.muted {
                self.output.push(reply);
            }
        } else if reply.len() < LARGE_REPLY_BYTES {
            self.pending[index] = Entry::Early { start: self.early.len(), length: reply.len() };
            self.early.extend(reply);
            self.early_bytes += reply.len();
        } else {
            self.keep_large(index, Buffer::from_slice(reply));
        }
        if !matches!(self.pending.front(), None | Some(Entry::Waiting(_))) {
            self.release(tally);
        }
    }

    pub fn deliver_large(&mut self, ticket: Ticket, reply: Buffer, tally: &Tally) {
        let index = self.count_arrival(ticket, reply.as_slice(), tally);
        self.keep_large(index, reply);
        self.release(tally);
    }

    /// Returns the position of the reply's entry.
    #[inline]
    fn count_arrival(&self, ticket: Ticket, reply: &[u8], tally: &Tally) -> usize {
        let index = ticket.0.wrapping_sub(self.first) as usize;
        if let Entry::Waiting(start) = self.pending[index] {
            tally.finish(start, is_error(reply).then_some(reply), self.user.as_deref());
        }
        index
    }

    fn keep_large(&mut self, index: usize, reply: Buffer) {
        self.large_bytes += reply.len();
        self.pending[index] = Entry::Large(Box::new(reply));
    }

    #[inline(always)]
    fn advance(&mut self, count: usize) {
        for _ in 0..count {
            match self.pending.pop_front() {
                Some(Entry::Early { length, .. }) => self.early_bytes -= length,
                Some(Entry::Large(reply)) => self.large_bytes -= reply.len(),
                _ => {}
            }
        }
        self.first = self.first.wrapping_add(count as u32);
    }

    /// Moves every reply whose turn has come to the output.
    fn release(&mut self, tally: &Tally) {
        loop {
            let released = match self.pending.front_mut() {
                None | Some(Entry::Waiting(_)) => break,
                Some(Entry::Merge(..)) => match self.release_merge(tally) {
                    Some(count) => count,
                    None => break,
                },
                Some(_) if self.muted => 1,
                Some(&mut Entry::Early { start, length }) => {
                    self.output.push(&self.early.as_slice()[start..start + length]);
                    1
                }
                Some(Entry::Large(reply)) => {
                    self.large_bytes -= reply.len();
                    self.output.push_chunk(std::mem::take(reply));
                    1
                }
            };
            self.advance(released);
        }
        if self.early_bytes == 0 {
            self.early.clear();
        } else if self.early.len() > COMPACT_BYTES.max(2 * self.early_bytes) {
            self.compact();
        }
    }

    /// Returns how many entries the merge at the front covered, if all its parts have arrived.
    fn release_merge(&mut self, tally: &Tally) -> Option<usize> {
        let Some(Entry::Merge(merge, began)) = self.pending.front() else { return None };
        let parts = self.pending.range(1..=merge.parts()).map(|entry| match entry {
            Entry::Early { start, length } => Some(&self.early.as_slice()[*start..start + length]),
            Entry::Large(reply) => Some(reply.as_slice()),
            Entry::Waiting(_) | Entry::Merge(..) => None,
        });
        if parts.clone().any(|part| part.is_none()) {
            return None;
        }
        tally.finish(*began, parts.clone().flatten().find(|part| is_error(part)), self.user.as_deref());
        if !self.muted {
            self.output.append_with(|out| merge.apply(parts.flatten(), out));
        }
        Some(1 + merge.parts())
    }

    /// A pipeline that never drains would otherwise keep its dead replies for ever.
    #[cold]
    fn compact(&mut self) {
        let old = std::mem::take(&mut self.early);
        for entry in &mut self.pending {
            if let Entry::Early { start, length } = entry {
                let from = std::mem::replace(start, self.early.len());
                self.early.extend(&old.as_slice()[from..from + *length]);
            }
        }
    }

    pub fn shrink(&mut self) {
        self.output.shrink();
        self.early.shrink();
        self.pending.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_leave_in_request_order_and_dead_bytes_do_not_pile_up() {
        let (mut random, tally) = (fastrand::Rng::with_seed(2), Tally::default());
        let mut replies = Replies { first: u32::MAX - 100, ..Replies::default() };
        let (mut owed, mut expected, mut received) = (Vec::new(), Vec::new(), Vec::new());
        for number in 0..5000 {
            let reply = vec![number as u8; 1 << random.usize(..16)];
            expected.extend_from_slice(&reply);
            owed.push((replies.reserve(), reply));
            while owed.len() > if number < 4999 { 8 } else { 0 } {
                let (ticket, reply) = owed.swap_remove(random.usize(..owed.len()));
                replies.deliver(ticket, &reply, &tally);
            }
            while !replies.output.is_empty() {
                received.extend_from_slice(replies.output.front());
                replies.output.consume(replies.output.front().len());
            }
            assert!(replies.early.len() < 4 * COMPACT_BYTES);
        }
        assert!(received == expected);
        assert_eq!((replies.pending(), replies.held_bytes()), (0, 0));
    }
}
