//! What each role may do and see, and what is recorded of it.

use std::fs;

use serde_json::{Value, json};
use slotway_harness::{Backend, Proxy, SecretFile, Server, http};
use slotway_topology::api;

use crate::protected::*;
use crate::support::refusal;

/// Written out apart from the table of routes, so that opening one by mistake fails a test.
const PUBLIC: [&str; 4] = ["/healthz", "/readyz", api::OPENAPI_ROUTE, api::SESSION_ROUTE];
const FOR_PROXIES: [&str; 6] = ["proxies", "reports", "settings", "scripts", "pause", "users"];

#[test]
fn every_route_admits_only_its_roles() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&[]);
    let document = dashboard.get(api::OPENAPI_ROUTE).json();
    let mut checked = 0;
    for (route, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let area = route.split('/').nth(3).unwrap_or_default();
            let is_public = PUBLIC.contains(&route.as_str());
            let is_question = area == "locate" || route == "/api/v1/clients/list";
            let only_reads = (method == "get" || is_question) && !["accounts", "tokens"].contains(&area);
            let path = route.replace(['{', '}'], "");
            for (header, role, is_allowed) in [
                (NOBODY, None, is_public),
                ("Authorization: Bearer the-token-of-the-admi", None, is_public),
                ("Cookie: slotway_session=made-up", None, is_public),
                (READER, Some("read-only"), is_public || only_reads),
                (PROXY, Some("proxy"), is_public || (FOR_PROXIES.contains(&area) && method != "get")),
                (ADMIN, Some("admin"), true),
            ] {
                let response =
                    http::request(&dashboard.address(), &method.to_uppercase(), &path, &[header], "")
                        .unwrap();
                let what = format!("{method} {path} with {header}: {response:?}");
                assert_eq!(![401, 403].contains(&response.status), is_allowed, "{what}");
                let is_documented =
                    operation["security"].as_array().unwrap().contains(&json!({"token": [role]}));
                assert_eq!(is_documented, is_allowed && !is_public, "{what}");
                match (is_allowed, role) {
                    (true, _) => {}
                    (false, None) => drop(refusal(&response, 401, "unauthorized")),
                    (false, Some(role)) => assert!(refusal(&response, 403, "forbidden").contains(role)),
                }
            }
            checked += 1;
        }
    }
    assert!(checked > 35, "{checked}");
    assert_eq!(dashboard.get("/").status, 200);
}

#[test]
fn changes_are_recorded_with_their_callers_and_no_secret_gets_out() {
    let (secrets, webhook) = (Secrets::new(), slotway_harness::Port::reserve());
    let webhook_url = SecretFile::new(&format!("http://{webhook}/the-webhook-secret"));
    let dashboard = secrets.dashboard(&["--log-level", "trace", "--webhook-url-file", webhook_url.path()]);
    let [primary, replica] = [(); 2].map(|()| Server::start(Backend::Redis));
    let source = Server::start(Backend::Redis);
    source.client().ok("SET imported 1");
    source.client().ok("ACL SETUSER reader on >the@source:secret +@all ~* &*");
    let create = format!("create --yes --replicas 1 {} {}", primary.address(), replica.address());
    run_as(&dashboard, READER, &create).expect(1, "token:read_only_token has the role read-only");
    run_as(&dashboard, ADMIN, &create).success();

    let proxy = Proxy::start(&dashboard.url(), &["--dashboard-token-file", &secrets.path("proxy-token")]);
    proxy.client().ok("CONFIG SET maxmemory-policy allkeys-lru");
    let hash = "0123abcd".repeat(8);
    proxy.client().ok(["ACL", "SETUSER", "app", "on", &format!("#{hash}")]);
    let tokenless = Proxy::launch(&dashboard.url(), &[], |command| command);
    tokenless.wait_for_log("requires a login");
    run_as(&dashboard, READER, "verify --duration 200ms --clients 1").success();

    obtain(
        &dashboard,
        ADMIN,
        "POST /accounts",
        json!({"name": "maria", "role": "admin", "password": "maria's secret"}),
    );
    let cookie = log_in(&dashboard, "maria", "maria's secret");
    ask(&dashboard, &[], "POST /session", json!({"name": "mistyped secret", "password": "wrong secret"}));
    obtain(&dashboard, &cookie, "POST /groups/g1/failover", json!({"dry_run": true}));
    obtain(&dashboard, &cookie, "POST /groups/g1/failover", json!({}));
    // This route has no dry run, so claiming one must not hide the change.
    obtain(&dashboard, &cookie, "DELETE /scripts?dry_run=true", json!({"dry_run": true}));
    let token = run_as(&dashboard, ADMIN, "token add ci --role admin").success().trim().to_owned();
    let password = SecretFile::new("the@source:secret");
    let import = format!(
        "import redis://reader@{} --yes --once --password-file {}",
        source.address(),
        password.path()
    );
    run_as(&dashboard, &bearer(&token), import).success();
    proxy.client().expect("GET imported", "1");

    let expected = [
        "+monitor token:admin_token: the group was added",
        r#"+change token:proxy_token: every server was given maxmemory-policy "allkeys-lru""#,
        r#"+user token:proxy_token: user "app" was set"#,
        "+account token:admin_token: account maria was added, with the role admin",
        "+login maria: maria logged in",
        &format!("+try-failover maria: a planned failover to {} has begun", replica.address()),
        "+change maria: Flush every script: DELETE /api/v1/scripts",
        "+token token:admin_token: token ci was added, with the role admin",
        &format!("+job token:ci: job 1 (import {}) has started", source.address()),
    ];
    dashboard.wait_for_log("did not reach the webhook");
    // What was acknowledged had been stored.
    dashboard.restart();
    assert_eq!(audit(&dashboard), expected);

    let mut shown = dashboard.log() + &proxy.log();
    let document = dashboard.get(api::OPENAPI_ROUTE).json();
    for (path, _) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != api::OPENAPI_ROUTE)
    {
        shown += &http::request(&dashboard.address(), "GET", path, &[ADMIN], "").unwrap().body;
    }
    let records = fs::read_dir(dashboard.folder().join("store")).unwrap();
    let stored: String = records.filter_map(|record| fs::read_to_string(record.ok()?.path()).ok()).collect();
    assert!(stored.contains("$argon2id$") && shown.contains("maria") && !shown.contains("$argon2id$"));
    assert!(stored.contains(&hash) && !shown.contains(&hash));
    let session = cookie.rsplit('=').next().unwrap();
    let others =
        [PASSWORD, "the-token-of", "maria's secret", "mistyped secret", "wrong secret", "webhook-secret"];
    for secret in [&token, session, "source:secret", "source%3Asecret"].into_iter().chain(others) {
        assert!(!shown.contains(secret), "{secret} is shown");
        assert!(!stored.contains(secret), "{secret} is stored");
    }
}

#[test]
fn without_credentials_everyone_is_an_anonymous_admin() {
    let dashboard = slotway_harness::Dashboard::start(&[]);
    let open = json!({"name": null, "role": "admin", "login_required": false});
    for header in [NOBODY, PROXY] {
        assert_eq!(obtain(&dashboard, header, "GET /session", Value::Null), open);
    }
    dashboard.admin("colocate add --prefix a:").success();
    assert_eq!(audit(&dashboard), [r#"+change anonymous: the rule for prefix "a:" was added"#]);
}
