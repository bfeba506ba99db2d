//! Byte buffers whose memory counts toward the proxy's limit.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use slotway_link::Stream;
use tokio::io::AsyncReadExt;
use tokio::task::yield_now;

use crate::base::memory::Charge;

/// How much one read takes. It bounds how long one connection keeps its thread.
const READ_BYTES: usize = 64 * 1024;
/// A buffer with less room than this grows before it is read into.
const MIN_READ_BYTES: usize = 4 * 1024;
/// A buffer grows toward an announced length by up to this many times what has arrived. Each step copies what is
/// there, and the thread serves nobody meanwhile.
const MAX_GROWTH: usize = 7;
const MIN_CAPACITY_BYTES: usize = 256;
/// An emptied buffer that is larger was grown for something unusual, and is freed at once.
const KEPT_CAPACITY_BYTES: usize = 1024 * 1024;
const CHUNK_BYTES: usize = 256 * 1024;
/// A request or reply this long is passed on by moving its buffer, since copying it would hold up other clients.
pub const LARGE_BYTES: usize = 4 * 1024 * 1024;
/// How much is copied or written for one connection before the others have their turn.
pub const TURN_BYTES: usize = 512 * 1024;

/// Has the task polled again after the runtime has looked at the sockets. A plain wake-up would come before.
pub fn continue_later(context: &mut Context<'_>) {
    let _ = pin!(yield_now()).poll(context);
}

/// Contiguous bytes, appended at the back and consumed from the front.
#[derive(Debug, Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
    charge: Charge,
}

impl Buffer {
    pub fn from_slice(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        buffer.extend(bytes);
        buffer
    }

    /// [`Self::from_slice`], with other tasks running meanwhile.
    pub async fn from_large_slice(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        buffer.make_room(bytes.len(), 0);
        for piece in bytes.chunks(TURN_BYTES) {
            buffer.extend(piece);
            yield_now().await;
        }
        buffer
    }

    /// Takes the first `count` bytes. It is the rest that is copied.
    pub fn take_front(&mut self, count: usize) -> Self {
        let mut front = std::mem::replace(self, Self::from_slice(&self.as_slice()[count..]));
        front.bytes.truncate(front.start + count);
        front
    }

    pub fn into_vec(mut self) -> Vec<u8> {
        self.bytes.drain(..self.start);
        self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    fn room(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        if self.room() < bytes.len() {
            self.make_room(bytes.len(), self.bytes.capacity().min(KEPT_CAPACITY_BYTES).max(self.len() / 2));
        }
        self.bytes.extend_from_slice(bytes);
    }

    /// Lets `write` append to the underlying vector.
    #[inline]
    pub fn append_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.charge.set(self.bytes.capacity());
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start == self.bytes.len() {
            self.clear();
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.start = 0;
        self.bytes.clear();
        if self.bytes.capacity() > KEPT_CAPACITY_BYTES {
            *self = Self::default();
        }
    }

    /// Gives back the capacity that is not in use, if that is most of it.
    pub fn shrink(&mut self) {
        if self.len() <= self.bytes.capacity() / 4 {
            *self = Self::from_slice(self.as_slice());
        }
    }

    /// Makes room for `needed` bytes. If that takes a new allocation, it has room for `wanted` too.
    #[cold]
    fn make_room(&mut self, needed: usize, wanted: usize) {
        let length = self.len();
        // Sliding is worth it only when it moves no more than it frees, which keeps appending linear.
        if self.start >= length && self.bytes.capacity() - length >= needed {
            self.bytes.drain(..self.start);
        } else {
            let mut grown = Vec::with_capacity((length + needed.max(wanted)).max(MIN_CAPACITY_BYTES));
            grown.extend_from_slice(self.as_slice());
            self.bytes = grown;
            self.charge.set(self.bytes.capacity());
        }
        self.start = 0;
    }

    /// Reads once from `stream`, and shows `parse` what this buffer held followed by what arrived. What
    /// `parse` does not say it used stays here. Returns false at the end of the stream.
    ///
    /// An empty buffer borrows the thread's `scratch`, so a connection between messages holds no memory.
    /// `expected_bytes` is the length a peer announced: the buffer grows toward it as bytes really arrive.
    #[inline]
    pub fn poll_read(
        &mut self,
        context: &mut Context<'_>,
        stream: &mut Stream,
        scratch: &RefCell<Buffer>,
        expected_bytes: usize,
        parse: impl FnOnce(&[u8]) -> usize,
    ) -> Poll<io::Result<bool>> {
        if self.is_empty() {
            let scratch = &mut *scratch.borrow_mut();
            scratch.bytes.clear();
            if scratch.room() < READ_BYTES {
                scratch.make_room(READ_BYTES, 0);
            }
            let count = ready!(pin!(stream.read_buf(&mut scratch.bytes)).poll(context))?;
            let used = parse(&scratch.bytes);
            self.extend(&scratch.bytes[used..]);
            return Poll::Ready(Ok(count > 0));
        }
        let (length, missing) = (self.len(), expected_bytes.saturating_sub(self.len()));
        if self.room() < MIN_READ_BYTES {
            let most = READ_BYTES.max(length * MAX_GROWTH);
            let wanted = (missing + 2 * MIN_READ_BYTES).clamp(READ_BYTES.max(length / 4), most);
            self.make_room(MIN_READ_BYTES, wanted);
        }
        let mut limited = stream.take(READ_BYTES as u64);
        let count = ready!(pin!(limited.read_buf(&mut self.bytes)).poll(context))?;
        let used = parse(self.as_slice());
        self.consume(used);
        Poll::Ready(Ok(count > 0))
    }
}

/// Bytes in chunks, so that a long queue is never copied to grow and is freed as it drains.
#[derive(Debug, Default)]
pub struct ByteQueue {
    sealed: VecDeque<Buffer>,
    sealed_bytes: usize,
    tail: Buffer,
}

impl ByteQueue {
    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_bytes + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn push(&mut self, mut bytes: &[u8]) {
        if self.tail.room() < bytes.len() && self.tail.len() + bytes.len() > CHUNK_BYTES {
            // Room that is left in a chunk would count toward the total limit and toward no client's.
            let fitting;
            (fitting, bytes) = bytes.split_at(self.tail.room());
            self.tail.extend(fitting);
            self.start_chunk(bytes.len());
        }
        self.tail.extend(bytes);
    }

    /// Takes `chunk` over without copying it.
    pub fn push_chunk(&mut self, chunk: Buffer) {
        self.seal_tail();
        self.tail = chunk;
    }

    /// Lets `write` append to a vector that ends with the queue's last bytes.
    #[inline]
    pub fn append_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if self.tail.len() >= CHUNK_BYTES / 2 && self.tail.room() < CHUNK_BYTES / 16 {
            self.start_chunk(0);
        }
        self.tail.append_with(write);
    }

    /// The first chunk, which is empty only if the queue is.
    #[inline]
    pub fn front(&self) -> &[u8] {
        self.sealed.front().unwrap_or(&self.tail).as_slice()
    }

    /// Drops `count` bytes of [`Self::front`].
    #[inline]
    pub fn consume(&mut self, count: usize) {
        let Some(first) = self.sealed.front_mut() else { return self.tail.consume(count) };
        first.consume(count);
        self.sealed_bytes -= count;
        if first.is_empty() {
            self.sealed.pop_front();
        }
    }

    pub fn take_all(&mut self) -> Vec<u8> {
        let Self { sealed, tail, .. } = std::mem::take(self);
        Vec::from_iter(sealed.iter().chain([&tail]).map(Buffer::as_slice)).concat()
    }

    pub fn shrink(&mut self) {
        self.sealed.shrink_to_fit();
        self.tail.shrink();
    }

    #[cold]
    fn start_chunk(&mut self, needed: usize) {
        self.seal_tail();
        self.tail.make_room(needed, CHUNK_BYTES);
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.tail.shrink();
            self.sealed_bytes += self.tail.len();
            self.sealed.push_back(std::mem::take(&mut self.tail));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_returns_its_bytes_in_order_whatever_their_sizes() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut queue, mut pushed, mut popped) = (ByteQueue::default(), Vec::new(), Vec::new());
        for turn in 0..400 {
            let bytes = vec![turn as u8; 1 << random.usize(..20)];
            match random.u8(..3) {
                0 => queue.push(&bytes),
                1 => queue.push_chunk(Buffer::from_slice(&bytes)),
                _ => queue.append_with(|out| out.extend_from_slice(&bytes)),
            }
            pushed.extend(bytes);
            while !queue.is_empty() && (turn == 399 || random.bool()) {
                let count = random.usize(1..=queue.front().len());
                popped.extend_from_slice(&queue.front()[..count]);
                queue.consume(count);
            }
            assert_eq!(queue.len(), pushed.len() - popped.len());
        }
        assert!(pushed == popped);
    }

    #[test]
    fn a_long_queue_has_little_room_to_spare() {
        let (mut pushed, mut appended) = (ByteQueue::default(), ByteQueue::default());
        for _ in 0..200 {
            pushed.push(&[0; 53_000]);
            (0..53).for_each(|_| appended.append_with(|out| out.extend_from_slice(&[0; 1000])));
        }
        for queue in [pushed, appended] {
            assert!(queue.sealed.iter().map(Buffer::room).sum::<usize>() < queue.len() / 12);
        }
    }
}
