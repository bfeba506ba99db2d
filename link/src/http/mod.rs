//! HTTP: [`serve`], and a small client, mainly for the dashboard's JSON API. The client dials directly,
//! whatever `HTTP_PROXY` says.

mod retry;
mod server;
mod url;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue, SET_COOKIE};
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

pub use retry::IDEMPOTENCY_KEY;
pub use server::{Limits, serve};
pub use url::Url;

use crate::{ClientTls, Secret, TlsFiles, dial};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
const READINESS_PATH: &str = "/readyz";
const READINESS_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_RESPONSE_BYTES: usize = 64 * 1024 * 1024;
const MAX_IDLE_CONNECTIONS: usize = 64;
/// Well below the time after which servers close an idle connection, which could cross with a request.
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);

type Sender = SendRequest<Full<Bytes>>;
type AnyError = Box<dyn std::error::Error + Send + Sync>;

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No server could be dialled, so nothing was sent.
    #[error("cannot reach {0}")]
    Unreachable(String),
    /// The request may have been carried out.
    #[error("no answer from {url}: {cause}")]
    NoAnswer { url: Url, cause: String },
    /// Every attempt of a [retrying](Client::retrying) client failed, and one may have been carried out.
    #[error("{cause}; retrying did not help, so the request may or may not have taken effect")]
    Undecided { cause: String },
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
/// [`Error::NoAnswer`] or status 503, the next request starts with the next server.
pub struct Client {
    urls: Vec<Url>,
    timeout: Duration,
    /// Unless it is given, it is loaded from the system when the first `https` server is dialled.
    tls: OnceLock<ClientTls>,
    token: Option<Secret>,
    retry_patience: Option<Duration>,
    preferred: AtomicUsize,
    /// Kept-alive connections, each with the position of its URL and the time of its last use.
    idle: Mutex<Vec<(usize, Instant, Sender)>>,
}

impl Client {
    /// `timeout` limits the wait for each answer.
    pub fn new(urls: Vec<Url>, timeout: Duration) -> Self {
        Self {
            urls,
            timeout,
            tls: OnceLock::new(),
            token: None,
            retry_patience: None,
            preferred: AtomicUsize::new(0),
            idle: Mutex::default(),
        }
    }

    /// Uses these authorities and this certificate for `https`.
    pub fn with_tls(self, tls: ClientTls) -> Self {
        Self { tls: tls.into(), ..self }
    }

    /// Sends this as a bearer token with every request.
    pub fn with_token(self, token: Option<Secret>) -> Self {
        Self { token, ..self }
    }

    /// Gives each change an `Idempotency-Key`, and sends it again for this long while it gets no answer of its
    /// own. Only for a server that honours the key.
    pub fn retrying(self, patience: Duration) -> Self {
        Self { retry_patience: Some(patience), ..self }
    }

    /// A client of the same servers that starts with the same one, and shares no connection with this.
    pub fn sibling(&self, timeout: Duration) -> Self {
        let preferred = self.preferred.load(Ordering::Relaxed).into();
        Self {
            tls: self.tls.clone(),
            token: self.token.clone(),
            preferred,
            ..Self::new(self.urls.clone(), timeout)
        }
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

    /// `POST path` with a JSON body, for an answer that is not JSON.
    pub async fn post_for_bytes(&self, path: &str, body: &impl Serialize) -> Result<Bytes, Error> {
        let (url, response) = self.call(Method::POST, path, json(body)).await?;
        if !response.status().is_success() {
            decode::<IgnoredAny>(url, response.status(), response.body())?;
        }
        Ok(response.into_body())
    }

    /// `POST path` with a body that is not JSON. It is never sent again.
    pub async fn post_bytes<T: DeserializeOwned>(&self, path: &str, body: Vec<u8>) -> Result<T, Error> {
        let request = new_request(Method::POST, path, "application/octet-stream", body.into())?;
        let (url, response) = self.send_to_ready(request).await?;
        decode(url, response.status(), response.body())
    }

    /// `POST path` with a JSON body, for the value of the cookie that the answer sets.
    pub async fn post_for_cookie(&self, path: &str, body: &impl Serialize) -> Result<Secret, Error> {
        let (url, response) = self.call(Method::POST, path, json(body)).await?;
        decode::<IgnoredAny>(url, response.status(), response.body())?;
        let value =
            || Some(response.headers().get(SET_COOKIE)?.to_str().ok()?.split(';').next()?.split_once('=')?.1);
        value()
            .map(Secret::from)
            .ok_or_else(|| Error::Unexpected { url: url.clone(), cause: "no cookie".into() })
    }

    /// Sends any request, and returns the response whatever its status. The URI is a path.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, Error> {
        Ok(self.send_over(self.connection(false).await?, request).await?.1)
    }

    async fn request<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Bytes,
    ) -> Result<T, Error> {
        let (url, response) = self.call(method, path, body).await?;
        decode(url, response.status(), response.body())
    }

    async fn call(&self, method: Method, path: &str, body: Bytes) -> Result<(&Url, Response<Bytes>), Error> {
        let request = new_request(method, path, "application/json", body)?;
        match self.retry_patience {
            Some(patience) if !request.method().is_safe() => {
                self.send_until_answered(request, patience).await
            }
            _ => self.send_to_ready(request).await,
        }
    }

    async fn send_to_ready(&self, request: Request<Bytes>) -> Result<(&Url, Response<Bytes>), Error> {
        self.send_over(self.connection(self.urls.len() > 1).await?, request).await
    }

    async fn send_over(
        &self,
        (position, mut sender): (usize, Sender),
        mut request: Request<Bytes>,
    ) -> Result<(&Url, Response<Bytes>), Error> {
        let url = &self.urls[position];
        if let Some(token) = &self.token {
            let invalid = |_| Error::Unreachable(format!("{url} (the token has a control character)"));
            let header =
                HeaderValue::try_from(format!("Bearer {}", token.expose().trim())).map_err(invalid)?;
            request.headers_mut().insert(AUTHORIZATION, header);
        }
        let outcome = exchange(url, &mut sender, request, self.timeout).await;
        let serves =
            outcome.as_ref().is_ok_and(|response| response.status() != StatusCode::SERVICE_UNAVAILABLE);
        self.preferred.store((position + usize::from(!serves)) % self.urls.len(), Ordering::Relaxed);
        let response =
            outcome.map_err(|cause| Error::NoAnswer { url: url.clone(), cause: cause.to_string() })?;
        let mut idle = self.idle();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push((position, Instant::now(), sender));
        }
        Ok((url, response))
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(usize, Instant, Sender)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A frozen server still accepts connections, and a request that was sent to it cannot be taken back. So
    /// with `ask_readiness`, servers that say they are ready come before all the others.
    async fn connection(&self, ask_readiness: bool) -> Result<(usize, Sender), Error> {
        let preferred = self.preferred.load(Ordering::Relaxed);
        self.idle().retain(|(_, used, _)| used.elapsed() < MAX_IDLE_TIME);
        let kept = self.idle().pop().filter(|(position, ..)| *position == preferred);
        if let Some((position, _, mut sender)) = kept
            && sender.ready().await.is_ok()
        {
            return Ok((position, sender));
        }
        let (mut failures, mut unready) = (Vec::new(), Vec::new());
        for position in (0..self.urls.len()).map(|step| (preferred + step) % self.urls.len()) {
            let url = &self.urls[position];
            match self.connect(url).await {
                Ok(sender) if !ask_readiness => return Ok((position, sender)),
                Ok(mut sender) => match is_ready(url, &mut sender).await {
                    Some(true) => return Ok((position, sender)),
                    answer => unready.push((answer.is_none(), position)),
                },
                Err(cause) => failures.push(format!("{url} ({cause})")),
            }
        }
        unready.sort_by_key(|&(is_silent, _)| is_silent);
        for (_, position) in unready {
            match self.connect(&self.urls[position]).await {
                Ok(sender) => return Ok((position, sender)),
                Err(cause) => failures.push(format!("{} ({cause})", self.urls[position])),
            }
        }
        Err(Error::Unreachable(failures.join(" or ")))
    }

    async fn connect(&self, url: &Url) -> Result<Sender, AnyError> {
        let timeout = self.timeout.min(DIAL_TIMEOUT);
        let stream = match (url.is_tls, self.tls.get()) {
            (false, _) => dial(&url.address, timeout).await?,
            (true, Some(tls)) => tls.dial(&url.address, timeout).await?,
            (true, None) => {
                let system = ClientTls::load(TlsFiles::default())?;
                self.tls.get_or_init(|| system).dial(&url.address, timeout).await?
            }
        };
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        // The task ends when the sender is dropped, and its errors reach the sender.
        tokio::spawn(connection);
        sender.ready().await?;
        Ok(sender)
    }
}

fn new_request(method: Method, path: &str, body_type: &str, body: Bytes) -> Result<Request<Bytes>, Error> {
    let request = Request::builder().method(method).uri(path).header(CONTENT_TYPE, body_type);
    request.body(body).map_err(|error| Error::Unreachable(format!("{path} ({error})")))
}

/// `None` if the server gives no answer.
async fn is_ready(url: &Url, sender: &mut Sender) -> Option<bool> {
    let request = Request::get(READINESS_PATH).body(Bytes::new()).expect("the path is valid");
    let response = exchange(url, sender, request, READINESS_TIMEOUT).await.ok()?;
    Some(response.status().is_success() && sender.ready().await.is_ok())
}

async fn exchange(
    url: &Url,
    sender: &mut Sender,
    mut request: Request<Bytes>,
    timeout: Duration,
) -> Result<Response<Bytes>, AnyError> {
    request.headers_mut().entry(HOST).or_insert(HeaderValue::try_from(url.authority())?);
    let exchange = async {
        let (head, body) =
            sender.send_request(request.map(Full::new)).await.map_err(root_cause)?.into_parts();
        Ok(Response::from_parts(head, Limited::new(body, MAX_RESPONSE_BYTES).collect().await?.to_bytes()))
    };
    tokio::time::timeout(timeout, exchange).await.unwrap_or(Err("timed out".into()))
}

/// hyper's own words, such as "connection error", hide a cause like a certificate that was turned down.
fn root_cause(error: hyper::Error) -> AnyError {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default().into()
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
