//! TLS for both ends of a connection, from PEM files that can be read again while connections stay open.

mod incoming;
mod settings;
mod verifier;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier, WantsVersions,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub use incoming::Incoming;
pub use settings::{Dialer, Tls, TlsSettings};

use crate::{Address, DialError, Stream, dial, text};
use verifier::Verifier;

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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClientCertificates {
    /// No certificate is asked for.
    #[default]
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
pub struct ClientTls(Shared<ClientEnd>);

/// The listening end. Clones share what was loaded.
#[derive(Clone, Debug)]
pub struct ServerTls(Shared<ServerEnd>);

#[derive(Clone, Debug)]
struct ClientEnd {
    files: TlsFiles,
    config: Arc<ClientConfig>,
}

#[derive(Clone, Debug)]
struct ServerEnd {
    files: TlsFiles,
    clients: ClientCertificates,
    config: Arc<ServerConfig>,
}

#[derive(Clone, Debug)]
struct Shared<T>(Arc<RwLock<Arc<T>>>);

impl<T> Shared<T> {
    fn new(end: T) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(end))))
    }

    fn current(&self) -> Arc<T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn adopt(&self, other: &Self) {
        let end = other.current();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = end;
    }
}

impl ClientTls {
    /// Reads the files. The certificate and its key are optional.
    pub fn load(files: TlsFiles) -> Result<Self, InvalidTls> {
        Ok(Self(Shared::new(ClientEnd { config: files.client_config()?.into(), files })))
    }

    /// Reads the files again, for new connections. If that fails, what was loaded before stays in force.
    pub fn reload(&self) -> Result<(), InvalidTls> {
        Self::load(self.0.current().files.clone()).map(|new| self.0.adopt(&new.0))
    }

    /// What is in force, for a caller that drives the session itself.
    pub fn config(&self) -> Arc<ClientConfig> {
        self.0.current().config.clone()
    }

    /// [`dial`], then the handshake, all within `timeout`. The server's certificate must name the host.
    pub async fn dial(&self, address: &Address, timeout: Duration) -> Result<Stream, DialError> {
        let deadline = Instant::now() + timeout;
        let name = ServerName::try_from(address.host().to_owned());
        let name = name.map_err(|error| DialError::Tls(io::Error::other(error)))?;
        let socket = dial(address, timeout).await?.into_plain().map_err(DialError::Tls)?;
        let handshake = TlsConnector::from(self.config()).connect(name, socket);
        let session = timeout_at(deadline, handshake).await.map_err(|_| DialError::TimedOut)?;
        Ok(Stream::encrypted(session.map_err(DialError::Tls)?.into()))
    }
}

impl ServerTls {
    /// Reads the files. The authorities are needed unless clients' certificates are ignored.
    pub fn load(files: TlsFiles, clients: ClientCertificates) -> Result<Self, InvalidTls> {
        Ok(Self(Shared::new(ServerEnd { config: files.server_config(clients)?.into(), files, clients })))
    }

    /// Reads the files again, for new connections. If that fails, what was loaded before stays in force.
    pub fn reload(&self) -> Result<(), InvalidTls> {
        let old = self.0.current();
        Self::load(old.files.clone(), old.clients).map(|new| self.0.adopt(&new.0))
    }

    /// What is in force, for a caller that drives the session itself.
    pub fn config(&self) -> Arc<ServerConfig> {
        self.0.current().config.clone()
    }

    /// Shakes hands on a stream that a listener accepted. Call it in the connection's own task, on the thread
    /// that will serve it, so that a slow client delays nobody else.
    pub async fn accept(&self, stream: Stream, patience: Duration) -> io::Result<Stream> {
        let handshake = TlsAcceptor::from(self.config()).accept(stream.into_plain()?);
        Ok(Stream::encrypted(timeout(patience, handshake).await??.into()))
    }
}

impl TlsFiles {
    /// The files that three settings name.
    pub fn new(ca: &Option<PathBuf>, certificate: &Option<PathBuf>, key: &Option<PathBuf>) -> Self {
        Self { ca: ca.clone(), certificate: certificate.clone(), key: key.clone() }
    }

    fn client_config(&self) -> Result<ClientConfig, InvalidTls> {
        let roots = self.ca.as_deref().map_or_else(system_authorities, authorities)?;
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        let usual: Arc<dyn ServerCertVerifier> = usual.map_err(|error| InvalidTls(error.to_string()))?;
        let verifier = Verifier(usual, self.ca.as_deref().map(certificates).transpose()?.unwrap_or_default());
        let builder = versions(ClientConfig::builder_with_provider(provider()));
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        Ok(match self.identity()? {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        })
    }

    fn server_config(&self, clients: ClientCertificates) -> Result<ServerConfig, InvalidTls> {
        let missing = || InvalidTls("a TLS server needs a certificate and its key".into());
        let identity = self.identity()?.ok_or_else(missing)?;
        let verifier = match (clients, &self.ca) {
            (ClientCertificates::Ignored, _) => WebPkiClientVerifier::no_client_auth(),
            (_, None) => return Err(InvalidTls("checking clients' certificates needs a CA file".into())),
            (_, Some(ca)) => {
                let mut builder =
                    WebPkiClientVerifier::builder_with_provider(authorities(ca)?.into(), provider());
                if clients == ClientCertificates::Optional {
                    builder = builder.allow_unauthenticated();
                }
                Arc::new(Verifier(builder.build().map_err(|error| faulty(ca, error))?, certificates(ca)?))
            }
        };
        let builder =
            versions(ServerConfig::builder_with_provider(provider())).with_client_cert_verifier(verifier);
        Ok(builder.with_cert_resolver(identity))
    }

    fn identity(&self) -> Result<Option<Arc<SingleCertAndKey>>, InvalidTls> {
        let (certificate, key) = match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => (certificate, key),
            (None, None) => return Ok(None),
            _ => return Err(InvalidTls("a certificate and its key must be given together".into())),
        };
        let chain = certificates(certificate)?;
        let private = PrivateKeyDer::from_pem_slice(&pem_text(key)?);
        let private = private.map_err(|_| lacking(key, "private key that is not encrypted"))?;
        let signer = provider().key_provider.load_private_key(private);
        let signer = signer
            .map_err(|_| faulty(key, "it is not an RSA key of 2048 to 4096 bits, P-256, P-384 or Ed25519"))?;
        // Only this way of reading a certificate takes version 1, which a Redis at the other end accepts.
        let read = webpki::anchor_from_trusted_cert(&chain[0]);
        let read = read.map_err(|_| faulty(certificate, "its first certificate is damaged"))?;
        if signer.public_key().is_some_and(|public| !public.ends_with(&read.subject_public_key_info)) {
            let cause = format_args!("it cannot be used with the certificate in {}", certificate.display());
            return Err(faulty(key, cause));
        }
        Ok(Some(Arc::new(CertifiedKey::new(chain, signer).into())))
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
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem_text(path)?).collect();
    found.ok().filter(|all| !all.is_empty()).ok_or_else(|| lacking(path, "certificate"))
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

fn pem_text(path: &Path) -> Result<Vec<u8>, InvalidTls> {
    let bytes = text::read_bytes(path).map_err(|error| faulty(path, error))?;
    text::to_utf8(&bytes).map(Into::into).map_err(|error| faulty(path, error))
}

fn lacking(path: &Path, what: &str) -> InvalidTls {
    faulty(path, format_args!("it holds no {what}, in PEM form"))
}

fn faulty(path: &Path, cause: impl std::fmt::Display) -> InvalidTls {
    InvalidTls(format!("cannot use {}: {cause}", path.display()))
}
