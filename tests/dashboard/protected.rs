//! A dashboard that requires a login.

use std::fs;

use serde_json::Value;
use slotway_harness::http::{self, Response};
use slotway_harness::{Dashboard, Output, ToCommand, run};
use slotway_topology::api;
use tempfile::TempDir;

pub const PASSWORD: &str = "the admin's password";
pub const ADMIN: &str = "Authorization: Bearer the-token-of-the-admin";
pub const READER: &str = "Authorization: Bearer the-token-of-the-reader";
pub const PROXY: &str = "Authorization: Bearer the-token-of-the-proxies";
/// A header that says nothing.
pub const NOBODY: &str = "Accept: */*";

/// The token in an `Authorization` header.
pub fn token_of(header: &str) -> &str {
    header.rsplit(' ').next().unwrap()
}

pub fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

/// The files of the secrets above.
pub struct Secrets(TempDir);

impl Secrets {
    pub fn new() -> Self {
        let secrets = Self(TempDir::new().unwrap());
        secrets.write("admin-password", PASSWORD);
        for (name, header) in [("admin-token", ADMIN), ("read-only-token", READER), ("proxy-token", PROXY)] {
            secrets.write(name, token_of(header));
        }
        secrets
    }

    pub fn write(&self, name: &str, secret: &str) {
        fs::write(self.path(name), secret).unwrap();
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// Starts a dashboard that has all of them.
    pub fn dashboard(&self, flags: &[&str]) -> Dashboard {
        let own = ["admin-password", "admin-token", "read-only-token", "proxy-token"]
            .map(|name| format!("--{name}-file={}", self.path(name)));
        Dashboard::start(&[&own.each_ref().map(String::as_str), flags].concat())
    }
}

/// Sends a request, such as `GET /status`, under `/api/v1`.
#[track_caller]
pub fn ask(dashboard: &Dashboard, headers: &[&str], request: &str, body: Value) -> Response {
    let (method, path) = request.split_once(' ').unwrap();
    let headers = [headers, &["Content-Type: application/json"]].concat();
    http::request(&dashboard.address(), method, &format!("/api/v1{path}"), &headers, &body.to_string())
        .unwrap()
}

/// [`ask`] for what must succeed.
#[track_caller]
pub fn obtain(dashboard: &Dashboard, header: &str, request: &str, body: Value) -> Value {
    let response = ask(dashboard, &[header], request, body);
    assert_eq!(response.status, 200, "{request}: {response:?}");
    response.json()
}

/// The `Cookie` header of a new session.
#[track_caller]
pub fn log_in(dashboard: &Dashboard, name: &str, password: &str) -> String {
    let response =
        ask(dashboard, &[], "POST /session", serde_json::json!({"name": name, "password": password}));
    let cookie = response.header("set-cookie").unwrap_or_else(|| panic!("{response:?}"));
    assert!(cookie.starts_with(api::SESSION_COOKIE));
    format!("Cookie: theme=dark; {}", cookie.split(';').next().unwrap())
}

/// The role of whoever sends this header.
#[track_caller]
pub fn role(dashboard: &Dashboard, header: &str) -> Value {
    obtain(dashboard, header, "GET /session", Value::Null)["role"].take()
}

/// Runs an admin command with the token of this header.
#[track_caller]
pub fn run_as(dashboard: &Dashboard, header: &str, arguments: impl ToCommand) -> Output {
    run(dashboard.admin_command(arguments).env("SLOTWAY_TOKEN", token_of(header)))
}

/// `NAME ACTOR: TEXT` for each event that someone asked for.
#[track_caller]
pub fn audit(dashboard: &Dashboard) -> Vec<String> {
    let list = obtain(dashboard, ADMIN, "GET /events", Value::Null);
    let line = |event: &Value| {
        let actor = event["actor"].as_str()?;
        assert_eq!(event["actor_address"], "127.0.0.1");
        Some(format!("{} {actor}: {}", event["name"].as_str()?, event["text"].as_str()?))
    };
    list["events"].as_array().unwrap().iter().filter_map(line).collect()
}
