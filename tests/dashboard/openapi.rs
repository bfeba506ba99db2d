//! The OpenAPI document, judged by an independent validator and against real exchanges.

use serde_json::{Value, json};
use slotway_harness::{Backend, Dashboard, Proxy, Server, http, run_with_input, tools};
use slotway_topology::api;

use crate::support::sync_body;

struct Recorder<'a> {
    dashboard: &'a Dashboard,
    document: Value,
    exchanges: Vec<Value>,
}

impl Recorder<'_> {
    /// Sends a request such as `GET /api/v1/status`, and keeps it with its route.
    #[track_caller]
    fn send(&mut self, request: &str, body: Value, status: u16) {
        let (method, target) = request.split_once(' ').unwrap();
        let headers = ["Content-Type: application/json"];
        let response =
            http::request(&self.dashboard.address(), method, target, &headers, &body.to_string()).unwrap();
        assert_eq!(response.status, status, "{request}: {response:?}");
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let fits = |route: &&String| {
            route.split('/').count() == path.split('/').count()
                && route
                    .split('/')
                    .zip(path.split('/'))
                    .all(|(part, given)| part == given || part.starts_with('{'))
        };
        let content_type = response.header("content-type").unwrap().split(';').next().unwrap();
        self.exchanges.push(json!({
            "route": self.document["paths"].as_object().unwrap().keys().find(fits).unwrap(),
            "method": method.to_lowercase(),
            "query": query.split('&').filter_map(|pair| Some(pair.split_once('=')?.0)).collect::<Vec<_>>(),
            "body": body,
            "status": status,
            "content_type": content_type,
            "answer": if content_type == "text/plain" { json!(response.body) } else { response.json() },
        }));
    }

    fn operations(&self) -> Vec<(String, String)> {
        let paths = self.document["paths"].as_object().unwrap().iter();
        paths
            .flat_map(|(route, all)| {
                all.as_object().unwrap().keys().map(|method| (method.clone(), route.clone()))
            })
            .collect()
    }

    fn faults(&self) -> String {
        let mut validator = tools::installed("python/bin/python");
        validator.arg(tools::root().join("tests/dashboard/openapi.py"));
        let input = json!({"document": self.document, "exchanges": self.exchanges}).to_string();
        run_with_input(&mut validator, input.as_bytes()).success()
    }
}

#[test]
fn the_document_is_valid_and_describes_every_operation() {
    let dashboard = Dashboard::start(&[]);
    let servers = [(); 4].map(|()| Server::start(Backend::Redis));
    let [first, second, third, fourth] = servers.each_ref().map(Server::address);
    let document = dashboard.get(api::OPENAPI_ROUTE).json();
    let mut recorder = Recorder { dashboard: &dashboard, document, exchanges: Vec::new() };
    recorder.send("POST /api/v1/cluster", json!({"servers": [first, second], "replicas": 1}), 200);
    let proxy = Proxy::start(&dashboard.url(), &[]);
    proxy.client().ok("SET key value");
    let maria = json!({"name": "maria", "password": "long enough"});
    for (request, body) in [
        ("POST /groups", json!({"name": "g2", "primary": third})),
        ("POST /groups/g2/replicas", json!({"address": fourth, "detach": true})),
        ("POST /groups/g2/replicas/remove", json!({"address": fourth})),
        ("PATCH /groups/g2", json!({"weight": 0.5, "durability": "async", "quorum": 1})),
        ("DELETE /groups/g2?dry_run=true", Value::Null),
        ("POST /groups/g2/release", json!({"dry_run": true})),
        ("PUT /groups/g2/maintenance", json!({"on": true, "dry_run": true})),
        (
            "POST /servers/move",
            json!({"from": third, "to": third.replace("127.0.0.1", "localhost"), "dry_run": true}),
        ),
        ("POST /recover", json!({"servers": [first, third], "dry_run": true})),
        ("POST /groups/g1/failover", json!({"dry_run": true})),
        ("PUT /settings", json!({"values": [["slowlog-log-slower-than", "0"]]})),
        ("PUT /users", json!({"name": "app", "rules": ["on", ">secret", "+get"]})),
        ("POST /users/remove", json!({"names": ["other"]})),
        ("POST /clients/list", json!({"filter": {"type": "normal"}, "limit": 1})),
        ("POST /clients/kill", json!({"filter": {"name": "nobody"}})),
        ("POST /proxies/a/answers", json!({"question": "late", "matched": 1, "lines": [[7, "id=7"]]})),
        ("POST /fix", Value::Null),
        ("PATCH /zones", json!({"servers": {"elsewhere:1": "b"}})),
        ("PATCH /limits", json!({"user": "app", "connections": 5})),
        ("PUT /pins", json!({"slots": [[5, 9]], "pinned": true, "dry_run": true})),
        ("POST /jobs", json!({"task": {"rebalance": {"by": "memory"}}, "dry_run": true})),
        ("POST /jobs", json!({"task": {"add_rule": {"scope": {"prefix": [255, 0]}}}, "dry_run": true})),
        ("POST /jobs", json!({"task": {"import": {"url": format!("redis://{fourth}")}}})),
        ("PATCH /jobs/1", json!({"action": "pause", "keys_per_second": 5})),
        ("GET /jobs/1?wait_ms=1", Value::Null),
        ("GET /events?after=1&limit=3", Value::Null),
        ("POST /locate", json!({"key": [255], "database": 1})),
        ("POST /scripts", json!({"generation": 0, "scripts": [{"body": "return 1", "pinned": true}]})),
        ("POST /scripts/find", json!({"sha1": "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"})),
        ("DELETE /scripts", Value::Null),
        ("PUT /pause", json!({"duration_ms": 600_000, "writes_only": true})),
        ("GET /status", Value::Null),
        ("DELETE /pause", Value::Null),
        ("POST /proxies/a/sync", sync_body(0, 0)),
        ("POST /reports", json!({"observer": {"proxy": "a"}, "suspects": {}})),
        ("DELETE /proxies/a", Value::Null),
        ("POST /accounts", json!({"name": "maria", "role": "read-only", "password": "at first"})),
        ("PATCH /accounts/maria", json!({"password": maria["password"]})),
        ("POST /session", maria.clone()),
        ("DELETE /session", Value::Null),
        ("POST /tokens", json!({"name": "ci", "role": "proxy", "lifetime_ms": 600_000})),
    ] {
        recorder.send(&request.replace(' ', " /api/v1"), body, 200);
    }
    for (_, route) in
        recorder.operations().iter().filter(|(method, route)| method == "get" && !route.contains('{'))
    {
        recorder.send(&format!("GET {route}"), Value::Null, 200);
    }
    recorder.send("POST /api/v1/backups", Value::Null, 200);
    let backup =
        format!("/api/v1/backups/{}", recorder.exchanges.last().unwrap()["answer"]["id"].as_str().unwrap());
    recorder.send(&format!("POST {backup}/pages"), json!({"group": "g1", "offset": 7}), 409);
    recorder.send(&format!("POST {backup}"), Value::Null, 409);
    recorder.send(&format!("DELETE {backup}"), Value::Null, 200);
    recorder.send("POST /api/v1/restores", json!({"files": [{"name": "a", "bytes": 9}]}), 409);
    recorder.send("POST /api/v1/restores/gone/pages?offset=0", Value::Null, 503);
    recorder.send("POST /api/v1/restores/gone", Value::Null, 503);
    recorder.send("DELETE /api/v1/restores/gone", Value::Null, 200);
    recorder.send("POST /api/v1/exports", json!({"url": fourth, "dry_run": true}), 200);
    recorder.send("DELETE /api/v1/accounts/maria?force=false", Value::Null, 200);
    recorder.send("DELETE /api/v1/tokens/ci", Value::Null, 200);
    recorder.send("POST /api/v1/servers/wipe", json!({"address": second}), 409);
    let mut untried = recorder.operations();
    untried.retain(|(method, route)| {
        !recorder.exchanges.iter().any(|sent| sent["method"] == **method && sent["route"] == **route)
    });
    assert_eq!(untried, [], "this test calls every operation");
    recorder.send("POST /api/v1/session", maria, 401);
    recorder.send("GET /api/v1/jobs/9", Value::Null, 404);
    recorder.send("POST /api/v1/locate", json!({}), 422);

    // Two faults are planted, to show that the validator finds such things. It must find no other.
    let mut wrong = recorder.exchanges[0].clone();
    wrong["answer"]["groups"][0]["id"] = json!("one");
    recorder.exchanges.push(wrong);
    recorder.document["paths"]["/healthz"]["get"]["operationId"] = json!("get_readyz");
    let faults = recorder.faults();
    let lines: Vec<_> = faults.lines().collect();
    assert!(
        lines.len() == 2 && lines[0].contains("get_readyz") && lines[1].contains("$.groups[0].id"),
        "{faults}"
    );
}

#[test]
fn the_manual_lists_every_route() {
    let manual = std::fs::read_to_string(tools::root().join("docs/api.md")).unwrap();
    let document = Dashboard::start(&[]).get(api::OPENAPI_ROUTE).json();
    for route in document["paths"].as_object().unwrap().keys() {
        assert!(manual.contains(&format!(" {}`", route.trim_start_matches("/api/v1"))), "{route}");
    }
}
