//! A small HTTP client, for the API, the health checks and the metrics.

use std::io::{self, Read, Write};

use crate::tls::{Trust, Wire};

/// A whole response.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub body: String,
    head: String,
}

impl Response {
    /// The value of a header, named in either case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// The sum of a Prometheus metric's samples. `series` is a name, alone or with some of its labels:
    /// `slotway_requests_total{group="g1"}`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (name, labels) = split_series(series);
        let value = |line: &str| {
            let (sample, value) = line.rsplit_once(' ')?;
            let (sample_name, sample_labels) = split_series(sample);
            let is_selected = sample_name == name && labels.iter().all(|label| sample_labels.contains(label));
            is_selected.then(|| value.parse::<f64>().expect("a sample is a number"))
        };
        let sum = self.body.lines().filter_map(value).reduce(|sum, value| sum + value);
        sum.unwrap_or_else(|| panic!("no {series} in:\n{}", self.body))
    }
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    (name, labels.trim_end_matches('}').split_terminator(',').collect())
}

/// GETs `path` from `host:port`.
#[track_caller]
pub fn get(address: &str, path: &str) -> Response {
    request(address, "GET", path, &[], "").unwrap_or_else(|error| panic!("GET {address}{path}: {error}"))
}

/// Whether `path` answers 200. A refused connection is a no.
pub fn is_ok(address: &str, path: &str) -> bool {
    request(address, "GET", path, &[], "").is_ok_and(|response| response.status == 200)
}

/// Sends any request. `headers` are whole lines, such as `Content-Type: application/json`.
pub fn request(
    address: &str,
    method: &str,
    path: &str,
    headers: &[&str],
    body: &str,
) -> io::Result<Response> {
    exchange(Wire::connect(address, None)?, address, method, path, headers, body)
}

/// GETs `path` over HTTPS.
pub fn get_tls(address: &str, path: &str, trust: &Trust) -> io::Result<Response> {
    exchange(Wire::connect(address, Some(trust))?, address, "GET", path, &[], "")
}

fn exchange(
    mut stream: Wire,
    address: &str,
    method: &str,
    path: &str,
    headers: &[&str],
    body: &str,
) -> io::Result<Response> {
    // An HTTP/1.0 response is never chunked, and ends with the connection.
    let mut request = format!("{method} {path} HTTP/1.0\r\nContent-Length: {}\r\n", body.len());
    if !headers.iter().any(|header| header.starts_with("Host:")) {
        request += &format!("Host: {address}\r\n");
    }
    request.extend(headers.iter().flat_map(|header| [header, "\r\n"]).chain(["\r\n", body]));
    stream.write_all(request.as_bytes())?;
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let parse = || {
        let (head, body) = text.split_once("\r\n\r\n")?;
        Some(Response { status: head.split(' ').nth(1)?.parse().ok()?, body: body.into(), head: head.into() })
    };
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
}
