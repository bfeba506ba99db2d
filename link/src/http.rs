//! A JSON client for the dashboard's API. It dials directly, whatever `HTTP_PROXY` says.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Address, dial};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_RESPONSE_BYTES: usize = 64 * 1024 * 1024;
const MAX_IDLE_CONNECTIONS: usize = 4;

type Sender = SendRequest<Full<Bytes>>;
type AnyError = Box<dyn std::error::Error + Send + Sync>;

/// A server's base URL, `http://host:port`. The scheme may be left out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Url(pub Address);

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        let authority = rest.trim_end_matches('/');
        if !scheme.eq_ignore_ascii_case("http") || authority.contains('/') {
            return Err(format!("{text:?} is not a URL of the form http://host:port"));
        }
        let has_port = authority.contains(':') && !authority.ends_with(']');
        let address = if has_port { authority.parse() } else { format!("{authority}:80").parse::<Address>() };
        address.map(Self).map_err(|error| error.to_string())
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "http://{}", self.0)
    }
}

impl TryFrom<String> for Url {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Url> for String {
    fn from(url: Url) -> Self {
        url.to_string()
    }
}

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No server could be dialled, so nothing was sent.
    #[error("cannot reach {0}")]
    Unreachable(String),
    /// The request may have been carried out.
    #[error("no answer from {url}: {cause}")]
    NoAnswer { url: Url, cause: String },
    /// The API answered with its error body.
    #[error("{message}")]
    Api { status: u16, code: String, message: String },
    /// The answer was not the API's.
    #[error("unexpected answer from {url}: {cause}")]
    Unexpected { url: Url, cause: String },
}

/// Calls one of several servers that offer the same API, staying with the last one that answered.
///
/// A request moves on to the next server only while it is certain not to have been sent. After
/// [`Error::NoAnswer`], the next request starts with the next server.
pub struct Client {
    urls: Vec<Url>,
    timeout: Duration,
    preferred: AtomicUsize,
    /// Kept-alive connections, each with the position of its URL.
    idle: Mutex<Vec<(usize, Sender)>>,
}

impl Client {
    /// `timeout` limits the wait for each answer.
    pub fn new(urls: Vec<Url>, timeout: Duration) -> Self {
        Self { urls, timeout, preferred: AtomicUsize::new(0), idle: Mutex::default() }
    }

    /// `GET path`.
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.request(Method::GET, path, Bytes::new()).await
    }

    /// `DELETE path`.
    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.request(Method::DELETE, path, Bytes::new()).await
    }

    /// `POST path` with a JSON body.
    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, Error> {
        self.request(Method::POST, path, json(body)).await
    }

    /// `PUT path` with a JSON body.
    pub async fn put<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, Error> {
        self.request(Method::PUT, path, json(body)).await
    }

    /// `PATCH path` with a JSON body.
    pub async fn patch<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, Error> {
        self.request(Method::PATCH, path, json(body)).await
    }

    async fn request<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, Error> {
        let (position, mut sender) = self.connection().await?;
        let url = &self.urls[position];
        let request = Request::builder().method(method).uri(path).header(HOST, url.0.to_string());
        let exchange = async {
            let request = request.header(CONTENT_TYPE, "application/json").body(Full::new(body))?;
            let (head, body) = sender.send_request(request).await?.into_parts();
            let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await?.to_bytes();
            Ok::<_, AnyError>((head.status, body))
        };
        let outcome = tokio::time::timeout(self.timeout, exchange).await.unwrap_or(Err("timed out".into()));
        self.preferred.store(position + usize::from(outcome.is_err()), Ordering::Relaxed);
        let (status, body) =
            outcome.map_err(|cause| Error::NoAnswer { url: url.clone(), cause: cause.to_string() })?;
        let mut idle = self.idle();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push((position, sender));
        }
        decode(url, status, &body)
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(usize, Sender)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn connection(&self) -> Result<(usize, Sender), Error> {
        let preferred = self.preferred.load(Ordering::Relaxed);
        let kept = self.idle().pop().filter(|(position, _)| *position == preferred);
        if let Some((position, mut sender)) = kept
            && sender.ready().await.is_ok()
        {
            return Ok((position, sender));
        }
        let mut failures = Vec::new();
        for position in (0..self.urls.len()).map(|step| (preferred + step) % self.urls.len()) {
            match connect(&self.urls[position], self.timeout.min(DIAL_TIMEOUT)).await {
                Ok(sender) => return Ok((position, sender)),
                Err(cause) => failures.push(format!("{} ({cause})", self.urls[position])),
            }
        }
        Err(Error::Unreachable(failures.join(" or ")))
    }
}

async fn connect(url: &Url, timeout: Duration) -> Result<Sender, AnyError> {
    let (mut sender, connection) = http1::handshake(TokioIo::new(dial(&url.0, timeout).await?)).await?;
    // The task ends when the sender is dropped, and its errors reach the sender.
    tokio::spawn(connection);
    sender.ready().await?;
    Ok(sender)
}

fn json(body: &impl Serialize) -> Bytes {
    serde_json::to_vec(body).expect("request bodies have string keys").into()
}

fn decode<T: DeserializeOwned>(url: &Url, status: StatusCode, body: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Failure {
        error: Detail,
    }
    #[derive(Deserialize)]
    struct Detail {
        code: String,
        message: String,
    }
    let unexpected = |cause| Error::Unexpected { url: url.clone(), cause };
    if status.is_success() {
        return serde_json::from_slice(body).map_err(|error| unexpected(error.to_string()));
    }
    let Failure { error: Detail { code, message } } =
        serde_json::from_slice(body).map_err(|_| unexpected(format!("status {status}")))?;
    Err(Error::Api { status: status.as_u16(), code, message })
}
