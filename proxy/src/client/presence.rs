//! What any thread may ask about a blocked client.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, Ordering};

/// Without `POLLRDHUP`, a hang-up is noticed only by the client's own thread.
#[cfg(target_os = "linux")]
const HUNG_UP: libc::c_short = libc::POLLRDHUP;
#[cfg(not(target_os = "linux"))]
const HUNG_UP: libc::c_short = libc::POLLHUP;

pub struct Presence {
    socket: RawFd,
    is_gone: AtomicBool,
    /// Its keys have yet to be found empty, so it does not count as blocked.
    is_arriving: AtomicBool,
}

impl Presence {
    pub(super) fn new(socket: RawFd, is_arriving: bool) -> Self {
        Self { socket, is_gone: AtomicBool::new(false), is_arriving: is_arriving.into() }
    }

    pub(super) fn mark_gone(&self) {
        self.is_gone.store(true, Ordering::Release);
    }

    pub fn is_arriving(&self) -> bool {
        self.is_arriving.load(Ordering::Acquire)
    }

    pub fn mark_arrived(&self) {
        self.is_arriving.store(false, Ordering::Release);
    }

    /// For each client, whether it has been closed or has hung up. The kernel is asked, since the client's own thread
    /// may not have had its turn yet. The clients' commands must still be running, which keeps their sockets open.
    #[allow(unsafe_code)]
    pub fn are_gone<'a>(clients: impl Iterator<Item = &'a Self> + Clone) -> Vec<bool> {
        let ask = |client: &Self| libc::pollfd { fd: client.socket, events: HUNG_UP, revents: 0 };
        let mut sockets: Vec<_> = clients.clone().map(ask).collect();
        // SAFETY: the pointer and the count are those of a live vector, and `poll` writes nowhere else. The safe
        // forms need a borrow of each socket, which another thread owns. After a failure all count as present.
        unsafe { libc::poll(sockets.as_mut_ptr(), sockets.len() as libc::nfds_t, 0) };
        clients
            .zip(sockets)
            .map(|(it, socket)| socket.revents != 0 || it.is_gone.load(Ordering::Acquire))
            .collect()
    }
}
