//! A dashboard that says what a test tells it to, and looks after no server.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use serde_json::{Value, json};
use slotway_harness::{Proxy, Server, wait_for};
use slotway_topology::api::SCRIPTS_ROUTE;

/// How long a sync is held if there is nothing new.
const HOLD: Duration = Duration::from_millis(100);

#[derive(Default)]
struct State {
    /// `None` refuses every sync.
    answer: Option<Value>,
    last_sync: Option<(String, Value)>,
    scripts: Vec<Value>,
}

pub struct ScriptedDashboard {
    state: Arc<(Mutex<State>, Condvar)>,
    pub proxy: Proxy,
}

/// A topology of one group, whose id is 1.
pub fn topology(epoch: u64, primary: &Server) -> Value {
    let group = json!({
        "id": 1, "name": "g1", "primary": primary.address(), "replicas": [], "slots": [[0, 16383]], "weight": 1.0,
        "replica_reads": false, "max_replica_lag_ms": 2000, "durability": "async", "min_replicas_to_write": 0,
        "parallel_syncs": 1, "down": false, "failovers": 0,
    });
    let mut topology = json!(slotway_topology::Topology::default());
    (topology["cluster_id"], topology["epoch"], topology["groups"]) =
        (json!("c"), json!(epoch), json!([group]));
    (topology["layout_version"], topology["down_after_ms"]) = (json!(1), json!(5000));
    topology
}

impl ScriptedDashboard {
    /// Starts with a proxy, which it refuses.
    pub fn start() -> Self {
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
        let (url, shared) = (format!("http://{}", listener.local_addr().unwrap()), Arc::clone(&state));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let shared = Arc::clone(&shared);
                std::thread::spawn(move || serve(stream, &shared));
            }
        });
        Self { state, proxy: Proxy::launch(&url, &["--hold-timeout", "200ms"], |command| command) }
    }

    pub fn answer(&self, answer: Option<Value>) {
        self.state.0.lock().unwrap().answer = answer;
        self.state.1.notify_all();
    }

    /// Offers a topology, and waits until the proxy has acknowledged it.
    pub fn publish(&self, topology: &Value, has_group_users: bool) {
        self.answer(Some(json!({"topology": topology, "has_group_users": has_group_users})));
        self.wait_for_sync(|call| call["applied_epoch"] == topology["epoch"]);
    }

    /// Waits until the latest sync `matches`, and gives the proxy's id with it.
    pub fn wait_for_sync(&self, matches: impl Fn(&Value) -> bool) -> (String, Value) {
        wait_for("a sync", || {
            self.state.0.lock().unwrap().last_sync.clone().filter(|(_, call)| matches(call))
        })
    }

    /// The generation under which each batch of scripts was reported.
    pub fn script_generations(&self) -> Vec<u64> {
        self.state
            .0
            .lock()
            .unwrap()
            .scripts
            .iter()
            .map(|batch| batch["generation"].as_u64().unwrap())
            .collect()
    }
}

fn serve(stream: TcpStream, (state, changed): &(Mutex<State>, Condvar)) -> io::Result<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let head: Vec<_> =
            (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let Some(path) = head.first().and_then(|line| line.split(' ').nth(1)) else { return Ok(()) };
        let length =
            head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body)?;
        let (call, mut state) = (serde_json::from_slice(&body).unwrap_or(Value::Null), state.lock().unwrap());
        let answer = if let Some(id) = path.strip_suffix("/sync").and_then(|path| path.rsplit('/').next()) {
            state.last_sync = Some((id.to_owned(), call.clone()));
            let is_known = |state: &mut State| {
                state.answer.as_ref().is_some_and(|it| it["topology"]["epoch"] == call["known_epoch"])
            };
            changed.wait_timeout_while(state, HOLD, is_known).unwrap().0.answer.clone()
        } else {
            state.scripts.extend((path == SCRIPTS_ROUTE).then_some(call));
            drop(state);
            Some(json!({"epoch": 1}))
        };
        let refusal = json!({"error": {"code": "conflict", "message": "refused"}});
        let (status, body) = answer.map_or(("409 Conflict", refusal), |answer| ("200 OK", answer));
        let body = body.to_string();
        write!(reader.get_mut(), "HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
    }
}
