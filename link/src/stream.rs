//! A connected socket, and dialling one.

use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsStream;

use crate::Address;

const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);

/// A connection with Nagle's algorithm off and keep-alive probes on.
///
/// With TLS, bytes that a write has taken may wait in the stream until it is flushed.
#[derive(Debug)]
pub struct Stream(Transport);

/// The session is boxed, so that a plain stream is no larger than its socket.
#[derive(Debug)]
enum Transport {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

const _: () = assert!(size_of::<Stream>() == size_of::<TcpStream>());

/// Calls a polling method of whichever transport a stream has.
macro_rules! poll {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match &mut $stream.0 {
            Transport::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Transport::Tls(session) => Pin::new(session).$method($($argument),*),
        }
    };
}

/// A [`Stream`] that belongs to no runtime, on its way to another thread or process.
#[derive(Debug)]
pub struct DetachedStream(std::net::TcpStream);

/// Why no connection was made. Nothing was sent in any of these cases.
#[derive(Debug, thiserror::Error)]
pub enum DialError {
    /// Every address of the host answered that nothing listens there.
    #[error("connection refused")]
    Refused,
    #[error("timed out connecting")]
    TimedOut,
    #[error("cannot resolve the host: {0}")]
    Unresolved(io::Error),
    #[error("cannot connect: {0}")]
    Failed(io::Error),
    #[error("the TLS handshake failed: {0}")]
    Tls(io::Error),
}

/// Looks the host up afresh and tries its addresses in turn, all within `timeout`.
pub async fn dial(address: &Address, timeout: Duration) -> Result<Stream, DialError> {
    let deadline = Instant::now() + timeout;
    let resolved = timeout_at(deadline, address.resolve()).await.map_err(|_| DialError::TimedOut)?;
    let candidates = resolved.map_err(DialError::Unresolved)?;
    let (mut refused, mut failure) = (false, None);
    for (tried, candidate) in candidates.iter().enumerate() {
        // An address that swallows packets gets only its share of the time.
        let share = deadline.saturating_duration_since(Instant::now()) / (candidates.len() - tried) as u32;
        match tokio::time::timeout(share, TcpStream::connect(candidate)).await {
            // Dialling a closed local port in the ephemeral range can connect a socket to itself.
            Ok(Ok(socket)) if socket.local_addr().is_ok_and(|local| local == *candidate) => refused = true,
            Ok(Ok(socket)) => return Ok(Stream::configured(socket)),
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => refused = true,
            // A host without IPv6 says this of `::1`, which tells nothing about the server.
            Ok(Err(error)) if error.kind() == ErrorKind::AddrNotAvailable && candidates.len() > 1 => {}
            Ok(Err(error)) => failure = Some(DialError::Failed(error)),
            Err(_) => failure = Some(DialError::TimedOut),
        }
    }
    let unavailable = || DialError::Failed(ErrorKind::AddrNotAvailable.into());
    Err(failure.unwrap_or_else(|| if refused { DialError::Refused } else { unavailable() }))
}

impl Stream {
    pub(crate) fn configured(socket: TcpStream) -> Self {
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_IDLE).with_interval(KEEPALIVE_INTERVAL);
        // These fail only on a socket that is already dead, which its first read will report.
        let _ = socket.set_nodelay(true);
        let _ = SockRef::from(&socket).set_tcp_keepalive(&keepalive);
        Self(Transport::Plain(socket))
    }

    pub(crate) fn encrypted(session: TlsStream<TcpStream>) -> Self {
        Self(Transport::Tls(Box::new(session)))
    }

    pub(crate) fn into_plain(self) -> io::Result<TcpStream> {
        match self.0 {
            Transport::Plain(socket) => Ok(socket),
            Transport::Tls(_) => Err(io::Error::new(ErrorKind::Unsupported, "the stream is encrypted")),
        }
    }

    fn socket(&self) -> &TcpStream {
        match &self.0 {
            Transport::Plain(socket) => socket,
            Transport::Tls(session) => session.get_ref().0,
        }
    }

    /// Makes closing the stream throw away what the other end has not received. Otherwise the kernel goes on
    /// sending it for minutes, and a request that was given up in a partition runs when the partition ends.
    pub fn discard_unsent_on_close(&self) {
        // This fails only on a socket that is already dead.
        let _ = SockRef::from(self.socket()).set_linger(Some(Duration::ZERO));
    }

    /// Whether it speaks TLS.
    #[inline]
    pub fn is_encrypted(&self) -> bool {
        matches!(self.0, Transport::Tls(_))
    }

    /// The address of the other end.
    pub fn peer_address(&self) -> io::Result<SocketAddr> {
        self.socket().peer_addr()
    }

    /// The address of this end.
    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.socket().local_addr()
    }

    /// Takes the stream out of its runtime. This must come before any TLS handshake.
    pub fn detach(self) -> io::Result<DetachedStream> {
        self.into_plain()?.into_std().map(DetachedStream)
    }
}

impl From<OwnedFd> for DetachedStream {
    fn from(socket: OwnedFd) -> Self {
        Self(socket.into())
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket().as_fd()
    }
}

impl AsFd for DetachedStream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl DetachedStream {
    /// Gives the stream to the calling thread's runtime.
    pub fn attach(self) -> io::Result<Stream> {
        TcpStream::from_std(self.0).map(|socket| Stream(Transport::Plain(socket)))
    }
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut self.0 {
            Transport::Plain(socket) => Pin::new(socket).poll_read(context, buffer),
            // Many peers close without TLS's farewell. RESP and HTTP notice a message that was cut short.
            Transport::Tls(session) => Pin::new(session).poll_read(context, buffer).map(|outcome| {
                outcome.or_else(
                    |error| if error.kind() == ErrorKind::UnexpectedEof { Ok(()) } else { Err(error) },
                )
            }),
        }
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        poll!(self.poll_write(context, bytes))
    }

    #[inline]
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        poll!(self.poll_write_vectored(context, slices))
    }

    #[inline]
    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll!(self.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll!(self.poll_shutdown(context))
    }
}
