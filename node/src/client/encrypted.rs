//! A TLS session on a socket that never blocks.
//!
//! The handshake happens inside reads. What a write takes may wait here, encrypted, until the socket has room:
//! the event loop flushes a client for as long as [`Encrypted::has_unsent`] says so.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::net::Shutdown;

use mio::net::TcpStream;
use slotway_link::rustls::Connection;
use tracing::debug;

pub(crate) struct Encrypted {
    pub stream: TcpStream,
    session: Connection,
    /// It ends once the handshake is over and it has been told why.
    is_refused: bool,
}

impl Encrypted {
    pub fn new(stream: TcpStream, session: impl Into<Connection>) -> Self {
        Self { stream, session: session.into(), is_refused: false }
    }

    pub fn is_shaking_hands(&self) -> bool {
        self.session.is_handshaking()
    }

    pub fn has_unsent(&self) -> bool {
        self.session.wants_write()
    }

    /// Makes `farewell` the only thing that the peer is sent, and takes nothing from it.
    pub fn refuse(&mut self, farewell: &[u8]) {
        self.is_refused = true;
        let _ = self.session.writer().write(farewell);
    }

    /// Fills the spare capacity of `buffer`. Like a plain read, it stops short only if the socket is drained.
    #[inline(never)]
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let held_bytes = buffer.len();
        let outcome = self.fill(buffer);
        match buffer.len() - held_bytes {
            0 => outcome.map(|()| 0),
            // An end or a failure is found again by the next read, which the socket's hang-up brings about.
            read_bytes => Ok(read_bytes),
        }
    }

    fn fill(&mut self, buffer: &mut Vec<u8>) -> io::Result<()> {
        while buffer.len() < buffer.capacity() && (!self.is_refused || self.is_shaking_hands()) {
            let mut reader = self.session.reader();
            match reader.fill_buf() {
                Ok([]) => break,
                Ok(text) => {
                    let length = text.len().min(buffer.capacity() - buffer.len());
                    buffer.extend_from_slice(&text[..length]);
                    reader.consume(length);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.receive()?,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> io::Result<()> {
        match self.session.read_tls(&mut self.stream) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        };
        let processed = self.session.process_new_packets();
        // The handshake's next message, or the alert that explains a failure. What does not fit is sent later.
        let _ = self.flush();
        processed.map(drop).map_err(|error| {
            if let Ok(peer) = self.stream.peer_addr() {
                debug!("TLS with {peer} failed: {error}");
            }
            let _ = self.stream.shutdown(Shutdown::Both);
            io::Error::other(error)
        })
    }
}

impl Write for Encrypted {
    #[inline(never)]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    /// Nothing is taken while earlier records wait, so the session holds at most one write's worth.
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush()?;
        self.session.writer().write_vectored(slices)
    }

    #[inline(never)]
    fn flush(&mut self) -> io::Result<()> {
        while self.has_unsent() {
            match self.session.write_tls(&mut self.stream) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

impl Drop for Encrypted {
    /// Without this farewell, OpenSSL's clients report an orderly close as an error.
    fn drop(&mut self) {
        self.session.send_close_notify();
        let _ = self.flush();
    }
}
