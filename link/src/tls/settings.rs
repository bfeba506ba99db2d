//! All the TLS of one proxy or dashboard: what it serves with, and what it dials with.

use std::time::Duration;

use tokio::sync::watch;

use super::{ClientCertificates, ClientTls, InvalidTls, ServerTls, TlsFiles};
use crate::http::{Client, Url};
use crate::{Address, CallError, Connection, Credentials, DialError, Stream, dial};

/// The configuration's TLS keys, which both servers share.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsSettings {
    /// `tls_ca_file`, `tls_cert_file` and `tls_key_file`. With a certificate, every port speaks only TLS.
    pub own: TlsFiles,
    /// `tls_client_certificates`.
    pub clients: ClientCertificates,
    /// `backend_tls`.
    pub has_backend_tls: bool,
    /// `backend_tls_ca_file`, `backend_tls_cert_file` and `backend_tls_key_file`.
    pub backend: TlsFiles,
    /// Whether this server calls a dashboard over HTTPS.
    pub has_dashboard_tls: bool,
    /// `dashboard_ca_file`, `dashboard_cert_file` and `dashboard_key_file`.
    pub dashboard: TlsFiles,
}

/// [`TlsSettings`] with their files read. Clones share what was loaded, so all of them see a reload.
#[derive(Clone, Debug, Default)]
pub struct Tls {
    /// For every port. `None` if they are plain.
    pub server: Option<ServerTls>,
    /// For the data servers.
    pub backend: Dialer,
    dashboard: Option<ClientTls>,
}

/// Dials with TLS or without. The default is without.
#[derive(Clone, Debug, Default)]
pub struct Dialer(Option<ClientTls>);

impl TlsSettings {
    /// Whether a running server can take on the value that `key` has in `new`. Files can be exchanged, but
    /// turning TLS on or off changes what the other end must speak.
    pub fn can_reload(&self, new: &Self, key: &str) -> bool {
        (key.starts_with("tls_") && self.own.certificate.is_some() == new.own.certificate.is_some())
            || (key.starts_with("backend_tls_") && self.has_backend_tls == new.has_backend_tls)
            || (["dashboard_ca_file", "dashboard_cert_file", "dashboard_key_file"].contains(&key)
                && self.has_dashboard_tls == new.has_dashboard_tls)
    }

    /// Names a setting that would have no effect: whoever gave it believes that something is protected.
    fn validate(&self) -> Result<(), InvalidTls> {
        let fault = |message: String| Err(InvalidTls(message));
        for (prefix, files) in
            [("tls", &self.own), ("backend_tls", &self.backend), ("dashboard", &self.dashboard)]
        {
            if files.certificate.is_some() != files.key.is_some() {
                return fault(format!("{prefix}_cert_file and {prefix}_key_file must be given together"));
            }
        }
        let checks_clients = self.clients != ClientCertificates::Ignored;
        if self.own.certificate.is_none() && (checks_clients || self.own.ca.is_some()) {
            return fault(
                "checking clients' certificates needs TLS: set tls_cert_file and tls_key_file".into(),
            );
        }
        if checks_clients && self.own.ca.is_none() {
            return fault(
                "tls_client_certificates needs tls_ca_file, the authorities that vouch for clients".into(),
            );
        }
        if !self.has_backend_tls && self.backend != TlsFiles::default() {
            return fault("certificates for the data servers are given, but backend_tls is not true".into());
        }
        Ok(())
    }
}

impl Tls {
    /// Checks the settings and reads their files.
    pub fn load(settings: &TlsSettings) -> Result<Self, InvalidTls> {
        settings.validate()?;
        let TlsSettings { own, clients, backend, dashboard, .. } = settings;
        let shown = if dashboard.certificate.is_some() { dashboard } else { own };
        let dashboard = TlsFiles { ca: dashboard.ca.clone(), ..shown.clone() };
        Ok(Self {
            server: own.certificate.is_some().then(|| ServerTls::load(own.clone(), *clients)).transpose()?,
            backend: Dialer(settings.has_backend_tls.then(|| ClientTls::load(backend.clone())).transpose()?),
            dashboard: settings.has_dashboard_tls.then(|| ClientTls::load(dashboard)).transpose()?,
        })
    }

    /// Reads the files again, for new connections: all of them or, after an error, none.
    pub fn reload(&self, settings: &TlsSettings) -> Result<(), InvalidTls> {
        let new = Self::load(settings)?;
        if let (Some(old), Some(new)) = (&self.server, new.server) {
            old.0.adopt(&new.0);
        }
        for (old, new) in [(&self.backend.0, new.backend.0), (&self.dashboard, new.dashboard)] {
            if let (Some(old), Some(new)) = (old, new) {
                old.0.adopt(&new.0);
            }
        }
        Ok(())
    }

    /// Reloads with each configuration that arrives, until there can be no more.
    pub async fn follow<C>(self, mut configs: watch::Receiver<C>, settings: impl Fn(&C) -> TlsSettings) {
        while configs.changed().await.is_ok() {
            let settings = settings(&configs.borrow_and_update());
            if let Err(error) = self.reload(&settings) {
                tracing::warn!(%error, "the old certificates stay in force");
            }
        }
    }

    /// A client of these dashboards. `timeout` limits the wait for each answer.
    pub fn dashboard_client(&self, urls: Vec<Url>, timeout: Duration) -> Client {
        self.dashboard.clone().into_iter().fold(Client::new(urls, timeout), Client::with_tls)
    }
}

impl Dialer {
    /// Whether its streams are encrypted, and so need flushing.
    pub fn is_tls(&self) -> bool {
        self.0.is_some()
    }

    /// Connects, and shakes hands if there is TLS, all within `timeout`.
    pub async fn dial(&self, address: &Address, timeout: Duration) -> Result<Stream, DialError> {
        match &self.0 {
            // Boxed, so that the futures of plain connections do not carry a TLS session's size.
            Some(tls) => Box::pin(tls.dial(address, timeout)).await,
            None => dial(address, timeout).await,
        }
    }

    /// [`Connection::connect`] in this dialer's manner.
    pub async fn connect(
        &self,
        address: &Address,
        credentials: Option<&Credentials>,
        timeout: Duration,
    ) -> Result<Connection, CallError> {
        Connection::over(self.dial(address, timeout).await?, credentials, timeout).await
    }
}

impl From<ClientTls> for Dialer {
    fn from(tls: ClientTls) -> Self {
        Self(Some(tls))
    }
}
