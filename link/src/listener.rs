//! Accepting connections.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};

use crate::{Address, Backoff, DetachedStream, Stream};

const BACKLOG: u32 = 4096;
const ACCEPT_BACKOFF: Backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(200));

/// A listening socket.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    local_address: SocketAddr,
}

/// Listens on the first of the host's addresses that can be bound, IPv4 before IPv6. Port 0 picks a free
/// port. The error names the address and keeps the system's [`ErrorKind`].
pub async fn listen(address: &Address) -> io::Result<Listener> {
    let explain =
        |error: io::Error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"));
    let mut candidates = address.resolve().await.map_err(explain)?;
    candidates.sort_by_key(SocketAddr::is_ipv6);
    let mut outcome = bind(candidates[0]);
    for &candidate in &candidates[1..] {
        // Moving on from a port that is taken would hide a second copy of the same server.
        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::AddrInUse) {
            outcome = bind(candidate);
        }
    }
    outcome.map_err(explain)
}

fn bind(address: SocketAddr) -> io::Result<Listener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    let socket = socket.listen(BACKLOG)?;
    Ok(Listener { local_address: socket.local_addr()?, socket })
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Listener {
    /// Goes on with a socket that another process listens on.
    pub fn inherit(socket: OwnedFd) -> io::Result<Self> {
        let socket = TcpListener::from_std(socket.into())?;
        Ok(Self { local_address: socket.local_addr()?, socket })
    }

    /// The address that was bound.
    pub fn local_address(&self) -> SocketAddr {
        self.local_address
    }

    /// The next connection and its peer. While the process is out of descriptors this waits, and clients
    /// queue in the backlog. Cancelling it loses no connection.
    pub async fn accept(&self) -> (Stream, SocketAddr) {
        let mut backoff = ACCEPT_BACKOFF;
        let mut warned = false;
        loop {
            match self.socket.accept().await {
                Ok((socket, peer)) => return (Stream::configured(socket), peer),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut warned, true) {
                        tracing::warn!(address = %self.local_address, %error, "cannot accept connections");
                    }
                    backoff.wait().await;
                }
            }
        }
    }

    /// Like [`Self::accept`], for a connection that another thread's runtime will serve.
    pub async fn accept_detached(&self) -> (DetachedStream, SocketAddr) {
        loop {
            let (stream, peer) = self.accept().await;
            match stream.detach() {
                Ok(detached) => return (detached, peer),
                Err(error) => tracing::warn!(%peer, %error, "dropped a new connection"),
            }
        }
    }
}
