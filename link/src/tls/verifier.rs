//! Checking the other end's certificate, with the two kinds that `openssl` makes by default and rustls turns down.
//!
//! `openssl req -x509` makes a certificate that is its own authority. It is accepted if it is itself in the CA file: its
//! holder could issue any other. `openssl x509 -req` without extensions makes one of version 1, which is refused in plain
//! words.

use std::sync::{Arc, Once};

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
};

const VERSION_1: &str = "the peer's certificate is of X.509 version 1. Issue it again with an extension, such as \
                         subjectAltName, which makes it version 3";
const AUTHORITY: &str = "the peer's certificate is self-signed or an authority's, and is not in the CA file. Put it there, \
                         or issue one with basicConstraints=CA:FALSE";

/// A verifier of rustls's, and the certificates in the CA file.
#[derive(Debug)]
pub(super) struct Verifier<V: ?Sized>(pub Arc<V>, pub Vec<CertificateDer<'static>>);

impl<V: ?Sized> Verifier<V> {
    /// Succeeds if the only fault of `shown` is that it is a trusted authority. Its dates are checked before that.
    fn excuse(&self, shown: &CertificateDer<'_>, error: Error) -> Result<(), Error> {
        let Error::InvalidCertificate(CertificateError::Other(OtherError(cause))) = &error else {
            return Err(error);
        };
        let explanation = match cause.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) if self.1.iter().any(|it| it == shown) => return Ok(()),
            Some(webpki::Error::CaUsedAsEndEntity) => AUTHORITY,
            Some(webpki::Error::UnsupportedCertVersion) => VERSION_1,
            _ => return Err(error),
        };
        Err(Error::Other(OtherError(Arc::new(std::io::Error::other(explanation)))))
    }
}

macro_rules! signatures_are_checked_as_usual {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.0.verify_tls12_signature(message, shown, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.0.verify_tls13_signature(message, shown, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier<dyn ServerCertVerifier> {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.verify_server_cert(shown, intermediates, name, ocsp_response, now).or_else(|error| {
            self.excuse(shown, error)?;
            match verify_server_name(&ParsedCertificate::try_from(shown)?, name) {
                Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                    presented,
                    ..
                })) if presented.is_empty() => {}
                named => named?,
            }
            Ok(ServerCertVerified::assertion())
        })
    }

    signatures_are_checked_as_usual!();
}

impl ClientCertVerifier for Verifier<dyn ClientCertVerifier> {
    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        /// The client is told only that the handshake has failed. Anybody can connect, so this is logged once.
        static EXPLAINED: Once = Once::new();
        self.0.verify_client_cert(shown, intermediates, now).or_else(|error| {
            let excused = self.excuse(shown, error);
            if let Err(Error::Other(cause)) = &excused {
                EXPLAINED.call_once(|| tracing::warn!(%cause, "a TLS client was turned away"));
            }
            excused.map(|()| ClientCertVerified::assertion())
        })
    }

    signatures_are_checked_as_usual!();
}
