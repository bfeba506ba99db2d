//! The process-wide count of buffered bytes.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A client that holds less is never dropped for the others' sake: it would free next to nothing.
pub const SMALL_CLIENT_BYTES: usize = 64 * 1024;

/// Changes only when a buffer is allocated or freed, never for a request that fits its buffers.
static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);

/// The bytes that all buffers hold.
pub fn held_bytes() -> usize {
    HELD_BYTES.load(Relaxed)
}

/// Counts some bytes as held for as long as it lives.
#[derive(Debug, Default)]
pub struct Charge(usize);

impl Charge {
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.0 {
            HELD_BYTES.fetch_add(bytes.wrapping_sub(self.0), Relaxed);
            self.0 = bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
