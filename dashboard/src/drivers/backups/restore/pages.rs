//! The pages of the files, as an input for a thread.

use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};
use tokio::sync::mpsc::Receiver;

pub(super) struct Pages {
    receiver: Receiver<Bytes>,
    unread: Bytes,
}

impl Pages {
    pub(super) fn new(receiver: Receiver<Bytes>) -> Self {
        Self { receiver, unread: Bytes::new() }
    }
}

impl Read for Pages {
    #[inline]
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(target)?;
        self.consume(bytes);
        Ok(bytes)
    }
}

impl BufRead for Pages {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread.is_empty()
            && let Some(page) = self.receiver.blocking_recv()
        {
            self.unread = page;
        }
        Ok(&self.unread)
    }

    #[inline]
    fn consume(&mut self, bytes: usize) {
        self.unread.advance(bytes);
    }
}
