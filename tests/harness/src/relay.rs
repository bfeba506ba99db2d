//! A TCP relay that can be made to misbehave.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::Port;

const OPENING_BYTES: usize = 256;

type Selector = dyn Fn(&str) -> bool + Send;

/// Forwards connections to one address until told otherwise.
pub struct Relay {
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
    port: Port,
}

struct Shared {
    target: Mutex<String>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    swallows_requests: bool,
    swallows_replies: bool,
    /// Picks connections to swallow by how they began.
    selector: Option<Box<Selector>>,
    /// For the connections whose first bytes have this text.
    delay: Option<(String, Duration)>,
    /// Sent in the place of whatever the target sends.
    garbage: Option<Vec<u8>>,
    is_refusing: bool,
    swallowed_bytes: usize,
    /// Both ends of each connection since the last cut.
    sockets: Vec<Arc<TcpStream>>,
}

impl Relay {
    /// Listens on a free port and forwards to `host:port`.
    pub fn to(target: &str) -> Self {
        let shared = Arc::new(Shared { target: Mutex::new(target.to_owned()), state: Mutex::default() });
        let mut relay = Self { shared, acceptor: None, port: Port::reserve() };
        relay.restore();
        relay
    }

    /// `127.0.0.1:PORT`.
    pub fn address(&self) -> String {
        self.port.to_string()
    }

    /// The port's number.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Discards traffic in both directions and closes nothing, like a machine that lost power.
    pub fn swallow(&self) {
        let mut state = self.shared.state();
        (state.swallows_requests, state.swallows_replies) = (true, true);
    }

    /// [`Self::swallow`] for the connections whose first bytes `is_chosen` picks: a partition between the target
    /// and some of those who call it.
    pub fn swallow_from(&self, is_chosen: impl Fn(&str) -> bool + Send + 'static) {
        self.shared.state().selector = Some(Box::new(is_chosen));
    }

    /// Delays each piece of traffic on the connections whose first bytes have `text`: a caller that is further away.
    pub fn delay_from(&self, text: &str, delay: Duration) {
        self.shared.state().delay = Some((text.to_owned(), delay));
    }

    /// Discards what the target sends: requests run, but their outcome is never learnt.
    pub fn swallow_replies(&self) {
        self.shared.state().swallows_replies = true;
    }

    /// Discards what the target sends, and sends `garbage` for each piece of it.
    pub fn garble(&self, garbage: impl Into<Vec<u8>>) {
        let mut state = self.shared.state();
        (state.swallows_replies, state.garbage) = (true, Some(garbage.into()));
    }

    /// How much has been discarded, so that a test can wait until something was.
    pub fn swallowed_bytes(&self) -> usize {
        self.shared.state().swallowed_bytes
    }

    /// Closes every open connection. New ones are still accepted.
    pub fn cut(&self) {
        self.shared.state().cut();
    }

    /// Sends new connections to another address and closes the open ones, like a name that now means another host.
    pub fn redirect(&self, target: &str) {
        *self.shared.target.lock().expect("the relay's target") = target.to_owned();
        self.cut();
    }

    /// Closes every open connection and refuses new ones, like a process that died.
    pub fn refuse(&mut self) {
        if let Some(acceptor) = self.acceptor.take() {
            self.shared.state().is_refusing = true;
            // Connecting wakes the acceptor, which then sees the flag.
            self.port.is_open();
            acceptor.join().expect("the relay's acceptor");
        }
        self.cut();
    }

    /// Forwards again. Open connections are closed, since their streams may have holes.
    pub fn restore(&mut self) {
        let mut state = self.shared.state();
        state.cut();
        *state = State { swallowed_bytes: state.swallowed_bytes, ..State::default() };
        if self.acceptor.is_none() {
            let listener = crate::wait_for("the relay's port", || TcpListener::bind(self.address()).ok());
            let shared = Arc::clone(&self.shared);
            self.acceptor = Some(thread::spawn(move || shared.accept(&listener)));
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.refuse();
    }
}

impl State {
    fn cut(&mut self) {
        for socket in self.sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("the relay's state")
    }

    fn accept(self: Arc<Self>, listener: &TcpListener) {
        for client in listener.incoming() {
            if self.state().is_refusing {
                return;
            }
            // If the target is down, the client sees its connection close.
            let _ = client.and_then(|client| self.join(client));
        }
    }

    fn join(self: &Arc<Self>, client: TcpStream) -> io::Result<()> {
        let target = self.target.lock().expect("the relay's target").clone();
        let ends = [client, TcpStream::connect(target)?].map(Arc::new);
        ends.iter().try_for_each(|end| end.set_nodelay(true))?;
        let mut state = self.state();
        state.sockets.retain(|socket| Arc::strong_count(socket) > 1);
        state.sockets.extend(ends.clone());
        let opening = Arc::new(OnceLock::new());
        for is_reply in [false, true] {
            let (shared, ends, opening) = (Arc::clone(self), ends.clone(), Arc::clone(&opening));
            thread::spawn(move || {
                shared.pump(&ends[usize::from(is_reply)], &ends[usize::from(!is_reply)], is_reply, &opening)
            });
        }
        Ok(())
    }

    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, is_reply: bool, opening: &OnceLock<String>) {
        let mut chunk = [0; 16 * 1024];
        loop {
            let length = from.read(&mut chunk).unwrap_or(0);
            let opening =
                opening.get_or_init(|| String::from_utf8_lossy(&chunk[..length.min(OPENING_BYTES)]).into());
            let mut state = self.state();
            let is_swallowed = if is_reply { state.swallows_replies } else { state.swallows_requests }
                || state.selector.as_ref().is_some_and(|is_chosen| is_chosen(opening));
            state.swallowed_bytes += if is_swallowed { length } else { 0 };
            let garbage = state.garbage.clone().filter(|_| is_reply);
            let delay = state.delay.as_ref().filter(|(text, _)| opening.contains(text)).map(|&(_, it)| it);
            drop(state);
            delay.into_iter().for_each(thread::sleep);
            match (length, is_swallowed) {
                (0, true) => return,
                (_, true) => drop(to.write_all(&garbage.unwrap_or_default())),
                (1.., false) if to.write_all(&chunk[..length]).is_ok() => {}
                (_, false) => return drop(to.shutdown(Shutdown::Write)),
            }
        }
    }
}
