//! A connection over TCP, TLS or a Unix socket.

use std::io::{self, IoSlice, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use mio::net::{TcpStream, UnixStream};

use super::Encrypted;

pub(crate) enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<Encrypted>),
}

/// A connection's two ends, as CLIENT LIST prints them.
#[derive(Default)]
pub(crate) struct Addresses {
    pub peer: String,
    pub local: String,
    /// The peer's address without its port.
    pub peer_host: String,
    pub is_on_this_machine: bool,
}

impl Socket {
    pub fn source(&mut self) -> &mut dyn mio::event::Source {
        match self {
            Self::Tcp(stream) => stream,
            Self::Unix(stream) => stream,
            Self::Tls(encrypted) => &mut encrypted.stream,
        }
    }

    /// Whether bytes that a write took are still to be flushed.
    #[inline]
    pub fn has_unsent(&self) -> bool {
        matches!(self, Self::Tls(encrypted) if encrypted.has_unsent())
    }

    pub fn is_shaking_hands(&self) -> bool {
        matches!(self, Self::Tls(encrypted) if encrypted.is_shaking_hands())
    }

    pub fn addresses(&self) -> io::Result<Addresses> {
        let of_tcp = |stream: &TcpStream| {
            let peer: SocketAddr = stream.peer_addr()?;
            io::Result::Ok(Addresses {
                peer: peer.to_string(),
                local: stream.local_addr()?.to_string(),
                peer_host: peer.ip().to_string(),
                is_on_this_machine: peer.ip().to_canonical().is_loopback(),
            })
        };
        Ok(match self {
            Self::Tcp(stream) => of_tcp(stream)?,
            Self::Tls(encrypted) => of_tcp(&encrypted.stream)?,
            Self::Unix(stream) => {
                let address = stream.local_addr()?;
                let path = address.as_pathname().unwrap_or("".as_ref()).display().to_string();
                let name = format!("{path}:0");
                Addresses { peer: name.clone(), local: name, peer_host: path, is_on_this_machine: true }
            }
        })
    }

    /// Reads once into the spare capacity of `buffer`.
    #[inline]
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        match self {
            Self::Tls(encrypted) => encrypted.read_into(buffer),
            plain => Ok(rustix::io::read(plain, rustix::buffer::spare_capacity(buffer))?),
        }
    }
}

impl AsFd for Socket {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(stream) => stream.as_fd(),
            Self::Unix(stream) => stream.as_fd(),
            Self::Tls(encrypted) => encrypted.stream.as_fd(),
        }
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write(bytes),
            Self::Unix(stream) => stream.write(bytes),
            Self::Tls(encrypted) => encrypted.write(bytes),
        }
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write_vectored(slices),
            Self::Unix(stream) => stream.write_vectored(slices),
            Self::Tls(encrypted) => encrypted.write_vectored(slices),
        }
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        if let Self::Tls(encrypted) = self { encrypted.flush() } else { Ok(()) }
    }
}
