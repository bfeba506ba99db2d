//! Calling the API, and standing in for a proxy.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::{io, thread};

use serde_json::{Value, json};
use slotway_harness::http::{self, Response};
use slotway_harness::{Backend, Client, Cluster, ClusterBuilder, Dashboard, Server, wait_until};
use slotway_topology::Topology;
use slotway_topology::access::{Role, user_name};
use slotway_topology::api::{self, SyncResponse};

pub const SECRET: &str = "a-secret-of-the-proxy";

/// A cluster without proxies.
pub fn bare(backend: Backend, groups: usize) -> ClusterBuilder {
    Cluster::builder(backend).groups(groups).proxies(0)
}

fn try_call(address: &str, method: &str, path: &str, body: &Value) -> io::Result<Response> {
    http::request(address, method, path, &["Content-Type: application/json"], &body.to_string())
}

#[track_caller]
pub fn call(dashboard: &Dashboard, method: &str, path: &str, body: Value) -> Response {
    try_call(&dashboard.address(), method, path, &body).unwrap()
}

#[track_caller]
pub fn succeed(dashboard: &Dashboard, method: &str, path: &str, body: Value) -> Value {
    let response = call(dashboard, method, path, body);
    assert_eq!(response.status, 200, "{response:?}");
    response.json()
}

/// Asserts the API's error shape, and returns the message.
#[track_caller]
pub fn refusal(response: &Response, status: u16, code: &str) -> String {
    let error = &response.json()["error"];
    assert_eq!((response.status, error["code"].as_str()), (status, Some(code)), "{response:?}");
    error["message"].as_str().unwrap().to_owned()
}

pub fn topology(dashboard: &Dashboard) -> Topology {
    serde_json::from_value(dashboard.get(api::TOPOLOGY_ROUTE).json()).unwrap()
}

pub fn sync_body(known_epoch: u64, applied_epoch: u64) -> Value {
    json!({
        "address": "127.0.0.1:1", "secret": SECRET, "version": "0.0.0",
        "known_epoch": known_epoch, "applied_epoch": applied_epoch,
    })
}

/// Makes a proxy's first call, and no other.
#[track_caller]
pub fn register(dashboard: &Dashboard, id: &str) -> Topology {
    let mut answer = succeed(dashboard, "POST", &api::sync_path(id), sync_body(0, 0));
    serde_json::from_value(answer["topology"].take()).unwrap()
}

pub fn auth(id: &str, role: Role) -> [String; 3] {
    ["AUTH".into(), user_name(id, role), SECRET.into()]
}

/// A connection as one of a proxy's users, which must exist already.
#[track_caller]
pub fn log_in(server: &Server, id: &str, role: Role) -> Client {
    let mut client = server.client();
    client.ok(auth(id, role));
    client
}

/// Waits until the dashboard has let the proxy onto the server.
#[track_caller]
pub fn await_admission(server: &Server, id: &str) {
    server.client().eventually(auth(id, Role::Data), "OK");
}

/// Syncs as a proxy does until it is dropped, and then falls silent.
pub struct StandIn {
    running: Arc<AtomicBool>,
    applied: Arc<Mutex<Topology>>,
}

impl StandIn {
    /// One that acknowledges each topology at once.
    pub fn start(dashboard: &Dashboard, id: &str) -> Self {
        Self::with(dashboard, id, |_| true)
    }

    /// One that gives each topology to `apply`, and acknowledges it if that returns true.
    pub fn with(
        dashboard: &Dashboard,
        id: &str,
        mut apply: impl FnMut(&Topology) -> bool + Send + 'static,
    ) -> Self {
        let first = register(dashboard, id);
        let mut known_epoch = first.epoch;
        let (running, applied) = (Arc::new(AtomicBool::new(true)), Arc::new(Mutex::new(first)));
        let stand_in = Self { running: running.clone(), applied: applied.clone() };
        let (address, path) = (dashboard.address(), api::sync_path(id));
        thread::spawn(move || {
            while running.load(Ordering::Relaxed) {
                let body = sync_body(known_epoch, applied.lock().unwrap().epoch);
                let answer = try_call(&address, "POST", &path, &body).ok();
                match answer.and_then(|answer| serde_json::from_str::<SyncResponse>(&answer.body).ok()) {
                    Some(SyncResponse { topology: Some(topology) }) => {
                        known_epoch = topology.epoch;
                        if apply(&topology) {
                            *applied.lock().unwrap() = topology;
                        }
                    }
                    Some(SyncResponse { topology: None }) => {}
                    None => wait_until("the dashboard to return", || {
                        !running.load(Ordering::Relaxed) || http::is_ok(&address, "/readyz")
                    }),
                }
            }
        });
        stand_in
    }

    /// The last topology that it applied.
    pub fn applied(&self) -> Topology {
        self.applied.lock().unwrap().clone()
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.running.store(false, Ordering::Relaxed);
    }
}
