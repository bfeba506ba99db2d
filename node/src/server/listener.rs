//! Listening sockets, and the checks on a new connection.

use std::fs::Permissions;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::time::Duration;

use mio::Interest;
use mio::net::{TcpListener, UnixListener};
use slotway_link::ServerTls;
use slotway_link::rustls::ServerConnection;
use socket2::{Domain, SockRef, TcpKeepalive, Type};
use tracing::{debug, warn};

use super::{LISTENER_TOKEN, Server};
use crate::client::{Client, ClientKey, Encrypted, Socket};

/// A storm of connections gets this many accepted before established clients have their turn.
const ACCEPTS_PER_TURN: usize = 256;

const PROTECTED_MODE: &str = "DENIED This server runs in protected mode: the default user has no password, so \
    only connections from the loopback interface are served. Set a password with requirepass or an ACL rule, or, \
    on a network you trust, set protected-mode to no.";

#[derive(Default)]
pub(super) struct Listeners {
    /// Each with whether it speaks TLS.
    tcp: Vec<(TcpListener, bool)>,
    unix: Option<UnixListener>,
    pub have_waiting_clients: bool,
    /// Accepting failed, as when descriptors run out. It is tried again at the next tick, not in a spin.
    pub are_failing: bool,
}

impl Listeners {
    fn accept(&self, tls: Option<&ServerTls>) -> io::Result<Option<Socket>> {
        let accept_tcp = |(listener, is_tls): &(TcpListener, bool)| {
            let (stream, _) = listener.accept()?;
            if !is_tls {
                return Ok(Socket::Tcp(stream));
            }
            let config = tls.expect("tls-port is open only with its certificate").config();
            let session = ServerConnection::new(config).map_err(io::Error::other)?;
            Ok(Socket::Tls(Box::new(Encrypted::new(stream, session))))
        };
        let tcp = self.tcp.iter().map(accept_tcp);
        let unix = self.unix.iter().map(|listener| listener.accept().map(|(stream, _)| Socket::Unix(stream)));
        let would_block = |error: &io::Error| error.kind() == io::ErrorKind::WouldBlock;
        tcp.chain(unix).find(|accepted| !accepted.as_ref().is_err_and(would_block)).transpose()
    }
}

fn listen_on(host: &str, port: u16, backlog: i32) -> io::Result<TcpListener> {
    let address: SocketAddr = match host {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => (host, port).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?,
    };
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(TcpListener::from_std(socket.into()))
}

impl Server {
    /// Replaces the TCP listeners with those that `bind`, `port` and `tls-port` describe.
    pub fn listen_on_tcp(&mut self) -> Result<(), String> {
        for (mut listener, _) in self.listeners.tcp.drain(..) {
            let _ = self.reactor.poll.registry().deregister(&mut listener);
        }
        self.listen_on_port(self.config.port, false)?;
        self.listen_on_port(self.config.tls.port, true)
    }

    fn listen_on_port(&mut self, port: u16, is_tls: bool) -> Result<(), String> {
        for name in self.config.bind.split_whitespace().filter(|_| port != 0) {
            let host = name.trim_start_matches('-');
            let listening = listen_on(host, port, self.config.tcp_backlog)
                .and_then(|mut listener| self.register(&mut listener, LISTENER_TOKEN).map(|()| listener));
            match listening {
                Ok(listener) => self.listeners.tcp.push((listener, is_tls)),
                // A leading dash marks an address that this machine need not have.
                Err(error) if name.starts_with('-') && error.kind() != io::ErrorKind::AddrInUse => {}
                Err(error) => return Err(format!("cannot listen on {host} port {port}: {error}")),
            }
        }
        Ok(())
    }

    pub(super) fn listen(&mut self) -> Result<(), String> {
        self.listen_on_tcp()?;
        let path = self.config.unix_socket.clone();
        if !path.is_empty() {
            self.listen_on_unix(&path).map_err(|error| format!("cannot listen on {path}: {error}"))?;
        }
        if self.listeners.tcp.is_empty() && self.listeners.unix.is_none() {
            return Err(
                "there is nowhere to listen: set bind with port or tls-port, or unixsocket".to_owned()
            );
        }
        Ok(())
    }

    fn listen_on_unix(&mut self, path: &str) -> io::Result<()> {
        if std::fs::metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket()) {
            std::fs::remove_file(path)?;
        }
        let mut listener = UnixListener::bind(path)?;
        if self.config.unix_socket_mode != 0 {
            std::fs::set_permissions(path, Permissions::from_mode(self.config.unix_socket_mode))?;
        }
        self.register(&mut listener, LISTENER_TOKEN)?;
        self.listeners.unix = Some(listener);
        Ok(())
    }

    pub(super) fn accept_clients(&mut self) {
        for _ in 0..ACCEPTS_PER_TURN {
            if !self.listeners.have_waiting_clients {
                return;
            }
            match self.listeners.accept(self.tls.port.as_ref()) {
                Ok(Some(socket)) => self.greet(socket),
                Ok(None) => {
                    (self.listeners.have_waiting_clients, self.listeners.are_failing) = (false, false)
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.listeners.have_waiting_clients = false;
                    if !std::mem::replace(&mut self.listeners.are_failing, true) {
                        warn!("cannot accept connections: {error}");
                    }
                }
            }
        }
    }

    fn greet(&mut self, mut socket: Socket) {
        let Ok(addresses) = socket.addresses() else { return };
        let is_open = self.acl.default_user.borrow().needs_no_password;
        let is_full = self.clients.len() >= self.config.max_clients;
        let refusal = if is_full {
            Some("ERR max number of clients reached")
        } else {
            (self.config.protected_mode && is_open && !addresses.is_on_this_machine).then_some(PROTECTED_MODE)
        };
        if let Some(refusal) = refusal {
            self.stats.rejected_connections += 1;
            let farewell = format!("-{refusal}\r\n");
            match &mut socket {
                // It can be told only after a handshake, for which it needs a place among the clients.
                Socket::Tls(encrypted) if !is_full => encrypted.refuse(farewell.as_bytes()),
                _ => return drop(socket.write(farewell.as_bytes())),
            }
        }
        let authenticated = self.acl.default_user.borrow().admits_anyone();
        let user = Some(self.acl.default_user.clone());
        match self.add_client(socket, Client { addresses, user, authenticated, ..Client::default() }) {
            Ok(_) => self.stats.connections_received += 1,
            Err(error) => debug!("a new connection failed: {error}"),
        }
    }

    pub fn add_client(&mut self, socket: Socket, client: Client) -> io::Result<ClientKey> {
        if !matches!(socket, Socket::Unix(_)) {
            let stream = SockRef::from(&socket);
            stream.set_tcp_nodelay(true)?;
            let idle = Duration::from_secs(self.config.tcp_keepalive_seconds.min(32_767));
            if !idle.is_zero() {
                let interval = (idle / 3).max(Duration::from_secs(1));
                let keepalive = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
                stream.set_tcp_keepalive(&keepalive)?;
            }
        }
        let now_ms = self.clock.read() / 1000;
        let key = self.clients.insert(Client { created_ms: now_ms, active_ms: now_ms, ..client });
        let source = self.clients[key].socket.insert(socket).source();
        let interest = Interest::READABLE | Interest::WRITABLE;
        if let Err(error) = self.reactor.poll.registry().register(source, mio::Token(key.0), interest) {
            self.clients.remove(key);
            return Err(error);
        }
        Ok(key)
    }
}
