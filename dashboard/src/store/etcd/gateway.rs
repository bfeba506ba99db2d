//! Calls to etcd's v3 JSON gateway: choosing a member, logging in and trying again.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::http::header::AUTHORIZATION;
use axum::http::{Request, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use slotway_link::{Backoff, ClientTls, Secret, TlsFiles, http};
use tokio::time::Instant;

use crate::store::{EtcdLocation, StoreError, StoreResult};
use crate::util;

/// A member that takes longer is given up for the next.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// Long enough for etcd to elect a leader of its own.
const MAX_WAIT: Duration = Duration::from_secs(8);
const RETRY: Backoff = Backoff::new(Duration::from_millis(5), Duration::from_millis(200));
const MAX_QUOTED_CHARACTERS: usize = 200;

/// How to log in to etcd.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct EtcdAccess {
    /// The authorities that vouch for etcd. Without it, the system's are trusted.
    pub ca_file: Option<PathBuf>,
    /// The certificate to show to etcd.
    pub cert_file: Option<PathBuf>,
    /// That certificate's key.
    pub key_file: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<Secret>,
}

/// One etcd cluster, and the part of its keys that is ours.
pub(crate) struct Gateway {
    http: http::Client,
    max_wait: Duration,
    shared: Arc<Shared>,
}

struct Shared {
    prefix: String,
    tls: Option<ClientTls>,
    /// The body that asks for a token.
    login: Option<Value>,
    token: Mutex<Option<String>>,
}

enum Failure {
    /// Another attempt may succeed.
    Passing(String),
    /// etcd turned the request down.
    Refused(String),
}

impl Gateway {
    /// Checks the settings and reads the certificates. It does not call etcd.
    pub(crate) fn new(location: &EtcdLocation, access: EtcdAccess) -> Result<Self, String> {
        let login = match (access.user, access.password) {
            (Some(name), Some(password)) => Some(json!({"name": name, "password": password.expose()})),
            (None, None) => None,
            _ => return Err("etcd_user and etcd_password must be given together".into()),
        };
        let files = TlsFiles { ca: access.ca_file, certificate: access.cert_file, key: access.key_file };
        if !location.is_tls() && files != TlsFiles::default() {
            return Err("certificates for etcd are given, but etcd:// has no TLS: write etcds://".into());
        }
        let tls = location.is_tls().then(|| ClientTls::load(files)).transpose();
        let tls = tls.map_err(|error| error.to_string())?;
        let http = http::Client::new(location.endpoints.clone(), ATTEMPT_TIMEOUT);
        let http = tls.clone().into_iter().fold(http, http::Client::with_tls);
        let shared = Shared { prefix: location.prefix.clone(), tls, login, token: Mutex::default() };
        Ok(Self { http, max_wait: MAX_WAIT, shared: Arc::new(shared) })
    }

    /// A gateway with connections of its own, for another runtime.
    pub(crate) fn sibling(&self) -> Self {
        Self { http: self.http.sibling(ATTEMPT_TIMEOUT), max_wait: MAX_WAIT, shared: self.shared.clone() }
    }

    /// A sibling that tries several members within `max_wait`, for calls that have a deadline.
    pub(crate) fn with_max_wait(&self, max_wait: Duration) -> Self {
        Self {
            http: self.http.sibling(ATTEMPT_TIMEOUT.min(max_wait / 5)),
            max_wait,
            shared: self.shared.clone(),
        }
    }

    /// The whole key for a path under the prefix.
    pub(crate) fn key(&self, path: &str) -> String {
        format!("{}/{path}", self.shared.prefix)
    }

    /// Calls a method, such as `kv/range`. It may run more than once, so it must be safe to repeat.
    pub(crate) async fn call<T: DeserializeOwned>(&self, method: &str, body: Value) -> StoreResult<T> {
        let (started, mut backoff, mut unreloaded) = (Instant::now(), RETRY, self.shared.tls.as_ref());
        let place = || format!("{} in etcd", self.shared.prefix);
        loop {
            match self.attempt(method, &body).await {
                Ok(answer) => {
                    let failed = |cause| StoreError::Failed { place: place(), cause };
                    return T::deserialize(answer).map_err(|error| failed(error.to_string()));
                }
                Err(Failure::Refused(cause)) => return Err(StoreError::Refused { place: place(), cause }),
                Err(Failure::Passing(cause)) if started.elapsed() >= self.max_wait => {
                    return Err(StoreError::Failed { place: place(), cause });
                }
                Err(Failure::Passing(_)) => backoff.wait().await,
            }
            // The cause may be a certificate that has expired, and whose files have been renewed.
            if let Some(Err(error)) = unreloaded.take().map(ClientTls::reload) {
                tracing::debug!(%error, "cannot reload the certificates for etcd");
            }
        }
    }

    async fn attempt(&self, method: &str, body: &Value) -> Result<Value, Failure> {
        let mut token = self.token().clone();
        if let (None, Some(login)) = (&token, &self.shared.login) {
            token = self.post("auth/authenticate", login, None).await?["token"].as_str().map(str::to_owned);
            self.token().clone_from(&token);
        }
        match self.post(method, body, token.as_deref()).await {
            // A token expires, and any change to etcd's users outdates it.
            Err(Failure::Refused(cause) | Failure::Passing(cause))
                if cause.contains("auth token") || cause.contains("auth store") =>
            {
                *self.token() = None;
                Err(Failure::Passing(cause))
            }
            Err(Failure::Refused(cause))
                if token.is_none() && (cause.contains("user name") || cause.contains("permission")) =>
            {
                Err(Failure::Refused(format!("{cause}: set etcd_user and etcd_password")))
            }
            outcome => outcome,
        }
    }

    async fn post(&self, method: &str, body: &Value, token: Option<&str>) -> Result<Value, Failure> {
        let request = Request::post(format!("/v3/{method}"));
        let request = token.into_iter().fold(request, |request, token| request.header(AUTHORIZATION, token));
        let request = request.body(body.to_string().into());
        let request = request.map_err(|error| Failure::Refused(error.to_string()))?;
        let response = self.http.send(request).await.map_err(|error| Failure::Passing(error.to_string()))?;
        interpret(response.status(), response.body())
    }

    fn token(&self) -> MutexGuard<'_, Option<String>> {
        util::lock(&self.shared.token)
    }
}

fn interpret(status: StatusCode, body: &[u8]) -> Result<Value, Failure> {
    let answer: Value = serde_json::from_slice(body).unwrap_or_default();
    if status.is_success() && answer.is_object() && answer["error"].is_null() {
        return Ok(answer);
    }
    // A streaming method nests its error, and may send it after a status of success.
    let cause = match answer["message"].as_str().or(answer["error"]["message"].as_str()) {
        Some(message) => message.to_owned(),
        None if status == StatusCode::NOT_FOUND => {
            "there is no v3 JSON gateway at that address (status 404). An etcd 3.4 that is started from a file needs \
             `enable-grpc-gateway: true` in it"
                .into()
        }
        None => {
            let text: String = String::from_utf8_lossy(body).chars().take(MAX_QUOTED_CHARACTERS).collect();
            format!("status {status}, {:?}", text.trim())
        }
    };
    let is_lasting = status.is_client_error()
        && status != StatusCode::REQUEST_TIMEOUT
        && !cause.contains("too many requests");
    Err(if is_lasting { Failure::Refused(cause) } else { Failure::Passing(cause) })
}
