//! Passes sockets to another process of the same user, over a Unix socket that has a name and no file.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};

const MAX_SOCKETS: usize = 8;

/// Where a process waits for the one that will replace it. It can itself be passed on.
#[derive(Debug)]
pub struct Rendezvous(UnixListener);

/// A connection between the two processes.
#[derive(Debug)]
pub struct Handover(UnixStream);

/// Linux's abstract names belong to a network namespace, as ports do, and go when their holder does.
fn abstract_path(name: &str) -> String {
    format!("\0{name}")
}

impl Rendezvous {
    /// Takes `name`.
    pub fn open(name: &str) -> io::Result<Self> {
        UnixListener::bind(abstract_path(name)).map(Self)
    }

    /// Goes on with one that another process opened.
    pub fn inherit(socket: OwnedFd) -> io::Result<Self> {
        UnixListener::from_std(socket.into()).map(Self)
    }

    /// The next process that calls. One of another user is an error.
    pub async fn accept(&self) -> io::Result<Handover> {
        Handover::checked(self.0.accept().await?.0)
    }
}

impl AsFd for Rendezvous {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Handover {
    /// Calls the process that waits under `name`, if there is one.
    pub async fn call(name: &str) -> io::Result<Option<Self>> {
        match UnixStream::connect(abstract_path(name)).await {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(None),
            stream => Self::checked(stream?).map(Some),
        }
    }

    /// Anyone may take or call an abstract name, so both ends check who the other is.
    fn checked(stream: UnixStream) -> io::Result<Self> {
        let (own, other) = (rustix::process::geteuid().as_raw(), stream.peer_cred()?.uid());
        if own != other {
            let cause = format!("the other process runs as user {other}, and this one as user {own}");
            return Err(io::Error::new(ErrorKind::PermissionDenied, cause));
        }
        Ok(Self(stream))
    }

    /// Sends a message with up to eight sockets, which stay open here too. It must not be cancelled.
    pub async fn send(&mut self, message: &[u8], sockets: &[BorrowedFd<'_>]) -> io::Result<()> {
        let length = (message.len() as u64).to_le_bytes();
        let sent = self.0.async_io(Interest::WRITABLE, || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
            let mut rights = SendAncillaryBuffer::new(&mut space);
            assert!(rights.push(SendAncillaryMessage::ScmRights(sockets)), "too many sockets");
            Ok(sendmsg(&self.0, &[IoSlice::new(&length)], &mut rights, SendFlags::NOSIGNAL)?)
        });
        let sent = sent.await?;
        self.0.write_all(&length[sent..]).await?;
        self.0.write_all(message).await
    }

    /// The next message with its sockets, or `None` once the other process has closed the connection. Sockets
    /// for which this process has no descriptor left are missing.
    pub async fn receive(&mut self) -> io::Result<Option<(Vec<u8>, Vec<OwnedFd>)>> {
        let (mut length, mut sockets) = ([0; 8], Vec::new());
        let received = self.0.async_io(Interest::READABLE, || {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
            let mut rights = RecvAncillaryBuffer::new(&mut space);
            let header = &mut [IoSliceMut::new(&mut length)];
            let received = recvmsg(&self.0, header, &mut rights, RecvFlags::CMSG_CLOEXEC)?;
            for message in rights.drain() {
                if let RecvAncillaryMessage::ScmRights(passed) = message {
                    sockets.extend(passed);
                }
            }
            Ok(received.bytes)
        });
        let received = received.await?;
        if received == 0 {
            return Ok(None);
        }
        self.0.read_exact(&mut length[received..]).await?;
        let (length, mut message) = (u64::from_le_bytes(length), Vec::new());
        if (&mut self.0).take(length).read_to_end(&mut message).await? as u64 != length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(Some((message, sockets)))
    }
}
