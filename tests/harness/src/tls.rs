//! The client's side of TLS.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, Stream};

use crate::{Authority, Identity, PATIENCE};

/// Whom a client trusts and what it shows, for [`Client::connect_tls`](crate::Client::connect_tls) and
/// [`http::get_tls`](crate::http::get_tls).
#[derive(Clone)]
pub struct Trust(Arc<ClientConfig>);

impl Trust {
    /// Trusts only `authority`. The files are read now.
    #[allow(deprecated, reason = "Slotway itself uses ring")]
    pub fn new(authority: &Authority, identity: Option<&Identity>) -> Self {
        let certificate = |path: &str| CertificateDer::from_pem_file(path).expect("reading a certificate");
        let mut roots = RootCertStore::empty();
        roots.add(certificate(&authority.ca_file())).expect("a valid authority");
        let builder = ClientConfig::builder_with_provider(ring::default_provider().into());
        let builder =
            builder.with_safe_default_protocol_versions().expect("TLS").with_root_certificates(roots);
        let Some(identity) = identity else { return Self(builder.with_no_client_auth().into()) };
        let key = PrivateKeyDer::from_pem_file(&identity.key).expect("reading a key");
        let config = builder.with_client_auth_cert(vec![certificate(&identity.certificate)], key);
        Self(config.expect("a matching key").into())
    }
}

/// A blocking connection, plain or encrypted.
pub(crate) struct Wire {
    pub socket: TcpStream,
    session: Option<Box<ClientConnection>>,
}

impl Wire {
    pub fn connect(address: &str, trust: Option<&Trust>) -> io::Result<Self> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let Some(Trust(config)) = trust else { return Ok(Self { socket, session: None }) };
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let mut session = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
        while session.is_handshaking() {
            session.complete_io(&mut socket)?;
        }
        Ok(Self { socket, session: Some(Box::new(session)) })
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.session {
            Some(session) => Stream::new(&mut **session, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(session) = &mut self.session else { return self.socket.write(bytes) };
        let taken_bytes = session.writer().write(bytes)?;
        while session.wants_write() {
            session.write_tls(&mut self.socket)?;
        }
        Ok(taken_bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
