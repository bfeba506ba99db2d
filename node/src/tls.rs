//! The node's certificates, and dialling with them.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;

use slotway_link::rustls::pki_types::ServerName;
use slotway_link::rustls::{ClientConnection, StreamOwned};
use slotway_link::{ClientTls, ServerTls, TlsFiles};
use tracing::{info, warn};

use crate::client::{Encrypted, Socket};
use crate::config::Config;
use crate::server::Server;

/// What the `tls-*` settings ask for, with the files read.
#[derive(Default)]
pub(crate) struct Tls {
    /// For `tls-port`.
    pub port: Option<ServerTls>,
    /// For the link to a primary.
    pub replication: Option<ClientTls>,
    /// For MIGRATE, which Redis ties to `tls-cluster`.
    pub migration: Option<ClientTls>,
}

impl Tls {
    /// Reads only the files that are needed, so that a redis.conf may name others while TLS is off.
    pub fn load(config: &Config) -> Result<Self, String> {
        let tls = &config.tls;
        let (serves, dials) = (tls.port != 0, tls.replicates || tls.migrates);
        let offers =
            |version| tls.protocols.split_whitespace().any(|name| name.eq_ignore_ascii_case(version));
        if (serves || dials) && !tls.protocols.is_empty() && !(offers("TLSv1.2") && offers("TLSv1.3")) {
            return Err("the node always offers TLSv1.2 and TLSv1.3, so tls-protocols must allow both".into());
        }
        let path = |name: &String| (!name.is_empty()).then(|| Path::new(&config.directory).join(name));
        let files = |certificate, key| TlsFiles {
            ca: path(&tls.ca_file),
            certificate: path(certificate),
            key: path(key),
        };
        let own = files(&tls.cert_file, &tls.key_file);
        if serves && (own.certificate.is_none() || own.key.is_none()) {
            return Err("tls-port needs tls-cert-file and tls-key-file".into());
        }
        if serves && own.ca.is_none() && tls.clients != slotway_link::ClientCertificates::Ignored {
            return Err(
                "checking clients needs tls-ca-cert-file; `tls-auth-clients no` turns that off".into()
            );
        }
        let shown = match tls.client_cert_file.is_empty() && tls.client_key_file.is_empty() {
            true => own.clone(),
            false => files(&tls.client_cert_file, &tls.client_key_file),
        };
        let port = serves.then(|| ServerTls::load(own, tls.clients)).transpose();
        let client = dials.then(|| ClientTls::load(shown)).transpose().map_err(|error| error.to_string())?;
        Ok(Self {
            port: port.map_err(|error| error.to_string())?,
            replication: client.clone().filter(|_| tls.replicates),
            migration: client.filter(|_| tls.migrates),
        })
    }
}

impl Server {
    /// What SIGHUP does. Connections that are open keep their sessions.
    pub fn reload_certificates(&mut self) {
        match Tls::load(&self.config) {
            Ok(Tls { port: None, replication: None, migration: None }) => {}
            Ok(tls) => {
                self.tls = tls;
                info!("reloaded the certificates");
            }
            Err(cause) => warn!("the old certificates stay in force: {cause}"),
        }
    }
}

/// A connection that this node dialled, on which calls block.
pub(crate) enum Outbound {
    Plain(TcpStream),
    Encrypted(Box<StreamOwned<ClientConnection, TcpStream>>),
}

impl Outbound {
    /// With `tls`, the first call shakes hands, and the other end's certificate must name `host`.
    pub fn new(socket: TcpStream, host: &str, tls: Option<&ClientTls>) -> io::Result<Self> {
        let Some(tls) = tls else { return Ok(Self::Plain(socket)) };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let session = ClientConnection::new(tls.config(), name).map_err(io::Error::other)?;
        Ok(Self::Encrypted(Box::new(StreamOwned::new(session, socket))))
    }

    /// Hands the connection to the event loop. A session may hold input that no readiness will announce.
    pub fn into_socket(self) -> io::Result<Socket> {
        let unblocked =
            |socket: TcpStream| socket.set_nonblocking(true).map(|()| mio::net::TcpStream::from_std(socket));
        Ok(match self {
            Self::Plain(socket) => Socket::Tcp(unblocked(socket)?),
            Self::Encrypted(stream) => {
                Socket::Tls(Box::new(Encrypted::new(unblocked(stream.sock)?, stream.conn)))
            }
        })
    }
}

impl Read for Outbound {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.read(buffer),
            Self::Encrypted(stream) => stream.read(buffer),
        }
    }
}

/// A read first sends whatever a write left in the session.
impl Write for Outbound {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(socket) => socket.write(bytes),
            Self::Encrypted(stream) => stream.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(_) => Ok(()),
            Self::Encrypted(stream) => stream.flush(),
        }
    }
}
