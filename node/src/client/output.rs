//! Output that a socket has not taken yet.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};

/// Shorter chunks are merged, so that a slow reader does not cost an allocation for each message.
const MERGED_BYTES: usize = 16 * 1024;
const CHUNKS_PER_WRITE: usize = 16;
/// One reader gets at most about this much before others have their turn.
const BYTES_PER_TURN: usize = 1 << 20;

#[derive(Clone, Default)]
pub(crate) struct OutputQueue {
    chunks: VecDeque<Vec<u8>>,
    /// How much of the first chunk has been sent.
    sent_bytes: usize,
    unsent_bytes: usize,
}

impl OutputQueue {
    #[inline]
    pub fn len(&self) -> usize {
        self.unsent_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unsent_bytes == 0
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    pub fn push(&mut self, chunk: Vec<u8>) {
        self.unsent_bytes += chunk.len();
        match self.chunks.back_mut() {
            _ if chunk.is_empty() => {}
            Some(last) if last.len() + chunk.len() <= MERGED_BYTES => last.extend_from_slice(&chunk),
            _ => self.chunks.push_back(chunk),
        }
    }

    /// Marks `bytes` at the front as sent.
    pub fn advance(&mut self, bytes: usize) {
        self.unsent_bytes -= bytes;
        self.sent_bytes += bytes;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() <= self.sent_bytes) {
            self.sent_bytes -= chunk.len();
        }
    }

    /// Writes until the queue is empty, the turn is over, or the socket fails or would block.
    pub fn write_to(&mut self, socket: &mut impl Write) -> io::Result<()> {
        let turn_ends_at = self.unsent_bytes.saturating_sub(BYTES_PER_TURN);
        while self.unsent_bytes > turn_ends_at {
            let mut slices = [IoSlice::new(&[]); CHUNKS_PER_WRITE];
            for (index, (slice, chunk)) in slices.iter_mut().zip(&self.chunks).enumerate() {
                *slice = IoSlice::new(&chunk[if index == 0 { self.sent_bytes } else { 0 }..]);
            }
            match socket.write_vectored(&slices[..self.chunks.len().min(CHUNKS_PER_WRITE)]) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => self.advance(written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
