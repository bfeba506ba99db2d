//! Sending a change again, under a key by which the server knows it for the same one.

use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::header::{HeaderName, HeaderValue, RETRY_AFTER};
use hyper::{Request, Response, StatusCode};
use serde::de::IgnoredAny;

use super::{Client, Error, Url, decode};
use crate::Backoff;

/// The header that makes a repeated request the same request.
pub const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

const RETRY: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));

impl Client {
    /// `patience` runs from the first failure. A server that cannot be dialled at first is not waited for.
    pub(super) async fn send_until_answered(
        &self,
        mut request: Request<Bytes>,
        patience: Duration,
    ) -> Result<(&Url, Response<Bytes>), Error> {
        request.headers_mut().insert(IDEMPOTENCY_KEY, random_key());
        let (mut backoff, mut first_failure) = (RETRY, None);
        loop {
            let cause = match self.send_to_ready(request.clone()).await {
                // Any other 503 is the answer to the change itself, which the key would only fetch again.
                Ok((url, response))
                    if response.status() == StatusCode::SERVICE_UNAVAILABLE
                        && response.headers().contains_key(RETRY_AFTER) =>
                {
                    decode::<IgnoredAny>(url, response.status(), response.body())
                        .expect_err("it is a failure")
                }
                Err(error @ Error::NoAnswer { .. }) => error,
                Err(error) if first_failure.is_some() => error,
                outcome => return outcome,
            };
            if first_failure.get_or_insert_with(Instant::now).elapsed() >= patience {
                return Err(Error::Undecided { cause: cause.to_string() });
            }
            backoff.wait().await;
        }
    }
}

fn random_key() -> HeaderValue {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system provides random bytes");
    HeaderValue::try_from(format!("{:032x}", u128::from_be_bytes(bytes))).expect("digits are valid")
}
