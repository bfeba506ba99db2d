//! Free TCP ports that no other test can take.

use std::fmt;
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::ops::Range;

/// Below the ephemeral range, so that no outgoing connection takes the port of a server that is restarting.
const PORTS: Range<u16> = 23000..30000;

/// A TCP port on 127.0.0.1, reserved until this is dropped. It displays as `127.0.0.1:PORT`.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number is the lock: it is exclusive across threads, processes and users,
    /// and the kernel releases it however the test ends.
    _lock: UdpSocket,
}

impl Port {
    /// Reserves a port on which nothing listens.
    pub fn reserve() -> Self {
        let attempt = |_| {
            let number = fastrand::u16(PORTS);
            let port = Self { number, _lock: UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()? };
            // Binding would be a worse probe: a child that another thread is just starting could inherit
            // the listener and hold it for a moment.
            (!port.is_open()).then_some(port)
        };
        PORTS.into_iter().find_map(attempt).expect("no free port for a test")
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }

    /// Whether something accepts connections on it.
    pub fn is_open(&self) -> bool {
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.number)).is_ok()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", Ipv4Addr::LOCALHOST, self.number)
    }
}
