//! TLS for both ends of a connection, from PEM files that can be read again while connections stay open.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier, WantsVersions,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::{Address, DialError, Stream, dial};

/// The PEM files of one end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsFiles {
    /// The authorities that may vouch for the other end. A client without this trusts the system's.
    pub ca: Option<PathBuf>,
    /// This end's certificate, followed by any intermediate ones.
    pub certificate: Option<PathBuf>,
    /// The certificate's private key, not encrypted.
    pub key: Option<PathBuf>,
}

/// What a server asks of its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    /// No certificate is asked for.
    Ignored,
    /// A client may go without, but a certificate that it shows must be valid.
    Optional,
    /// Every client needs a valid certificate.
    Required,
}

/// Why [`TlsFiles`] cannot be used. It never quotes their content.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidTls(String);

/// The dialling end. Clones share what was loaded.
#[derive(Clone, Debug)]
pub struct ClientTls {
    files: TlsFiles,
    config: Loaded<ClientConfig>,
}

/// The listening end. Clones share what was loaded.
#[derive(Clone, Debug)]
pub struct ServerTls {
    files: TlsFiles,
    clients: ClientCertificates,
    config: Loaded<ServerConfig>,
}

#[derive(Clone, Debug)]
struct Loaded<T>(Arc<RwLock<Arc<T>>>);

impl<T> Loaded<T> {
    fn new(config: T) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(config))))
    }

    fn current(&self) -> Arc<T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn replace(&self, config: T) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(config);
    }
}

impl ClientTls {
    /// Reads the files. The certificate and its key are optional.
    pub fn load(files: TlsFiles) -> Result<Self, InvalidTls> {
        Ok(Self { config: Loaded::new(files.client_config()?), files })
    }

    /// Reads the files again, for new connections. If that fails, what was loaded before stays in force.
    pub fn reload(&self) -> Result<(), InvalidTls> {
        self.files.client_config().map(|config| self.config.replace(config))
    }

    /// [`dial`], then the handshake, all within `timeout`. The server's certificate must name the host.
    pub async fn dial(&self, address: &Address, timeout: Duration) -> Result<Stream, DialError> {
        let deadline = Instant::now() + timeout;
        let name = ServerName::try_from(address.host().to_owned());
        let name = name.map_err(|error| DialError::Tls(io::Error::other(error)))?;
        let socket = dial(address, timeout).await?.into_plain().map_err(DialError::Tls)?;
        let handshake = TlsConnector::from(self.config.current()).connect(name, socket);
        let session = timeout_at(deadline, handshake).await.map_err(|_| DialError::TimedOut)?;
        Ok(Stream::encrypted(session.map_err(DialError::Tls)?.into()))
    }
}

impl ServerTls {
    /// Reads the files. The authorities are needed unless clients' certificates are ignored.
    pub fn load(files: TlsFiles, clients: ClientCertificates) -> Result<Self, InvalidTls> {
        Ok(Self { config: Loaded::new(files.server_config(clients)?), files, clients })
    }

    /// Reads the files again, for new connections. If that fails, what was loaded before stays in force.
    pub fn reload(&self) -> Result<(), InvalidTls> {
        self.files.server_config(self.clients).map(|config| self.config.replace(config))
    }

    /// Shakes hands on a stream that a listener accepted. Call it in the connection's own task, on the thread
    /// that will serve it, so that a slow client delays nobody else.
    pub async fn accept(&self, stream: Stream, patience: Duration) -> io::Result<Stream> {
        let handshake = TlsAcceptor::from(self.config.current()).accept(stream.into_plain()?);
        Ok(Stream::encrypted(timeout(patience, handshake).await??.into()))
    }
}

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

impl TlsFiles {
    fn client_config(&self) -> Result<ClientConfig, InvalidTls> {
        let roots = self.ca.as_deref().map_or_else(system_authorities, authorities)?;
        let builder = versions(ClientConfig::builder_with_provider(provider())).with_root_certificates(roots);
        match self.identity()? {
            Some((chain, key)) => {
                builder.with_client_auth_cert(chain, key).map_err(|error| self.unfit(error))
            }
            None => Ok(builder.with_no_client_auth()),
        }
    }

    fn server_config(&self, clients: ClientCertificates) -> Result<ServerConfig, InvalidTls> {
        let missing = || InvalidTls("a TLS server needs a certificate and its key".into());
        let (chain, key) = self.identity()?.ok_or_else(missing)?;
        let verifier = match (clients, &self.ca) {
            (ClientCertificates::Ignored, _) => WebPkiClientVerifier::no_client_auth(),
            (_, None) => return Err(InvalidTls("checking clients' certificates needs a CA file".into())),
            (_, Some(ca)) => {
                let mut builder =
                    WebPkiClientVerifier::builder_with_provider(authorities(ca)?.into(), provider());
                if clients == ClientCertificates::Optional {
                    builder = builder.allow_unauthenticated();
                }
                builder.build().map_err(|error| faulty(ca, error))?
            }
        };
        let builder =
            versions(ServerConfig::builder_with_provider(provider())).with_client_cert_verifier(verifier);
        builder.with_single_cert(chain, key).map_err(|error| self.unfit(error))
    }

    fn identity(&self) -> Result<Option<Identity>, InvalidTls> {
        match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => {
                let chain = certificates(certificate)?;
                let what = "private key that is not encrypted";
                Ok(Some((chain, PrivateKeyDer::from_pem_file(key).map_err(unreadable(key, what))?)))
            }
            (None, None) => Ok(None),
            _ => Err(InvalidTls("a certificate and its key must be given together".into())),
        }
    }

    fn unfit(&self, cause: impl std::fmt::Display) -> InvalidTls {
        let key = self.key.as_deref().expect("only a key that was given can be unfit");
        faulty(key, format_args!("it cannot be used with the certificate ({cause})"))
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn versions<S: ConfigSide>(builder: ConfigBuilder<S, WantsVersions>) -> ConfigBuilder<S, WantsVerifier> {
    builder.with_safe_default_protocol_versions().expect("ring supports TLS 1.2 and 1.3")
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, InvalidTls> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    let found = found.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    found.map_err(unreadable(path, "certificate"))
}

fn authorities(path: &Path) -> Result<RootCertStore, InvalidTls> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| faulty(path, error))?;
    }
    Ok(roots)
}

fn system_authorities() -> Result<RootCertStore, InvalidTls> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err(InvalidTls("the system trusts no certificate authority: give a CA file".into()));
    }
    Ok(roots)
}

fn unreadable(path: &Path, what: &str) -> impl Fn(pem::Error) -> InvalidTls {
    move |error| match error {
        pem::Error::Io(error) => faulty(path, error),
        _ => faulty(path, format_args!("it holds no {what}, in PEM form")),
    }
}

fn faulty(path: &Path, cause: impl std::fmt::Display) -> InvalidTls {
    InvalidTls(format!("cannot use {}: {cause}", path.display()))
}
