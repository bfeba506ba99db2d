//! Sessions, accounts and tokens.

use serde_json::{Value, json};
use slotway_harness::{Dashboard, run, tools, wait_until};

use crate::protected::*;
use crate::support::refusal;

fn attempt(
    dashboard: &Dashboard,
    headers: &[&str],
    name: &str,
    password: &str,
) -> slotway_harness::http::Response {
    ask(dashboard, headers, "POST /session", json!({"name": name, "password": password}))
}

#[test]
fn a_session_lasts_from_login_to_logout() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&[]);
    let logged_out = json!({"name": null, "role": null, "login_required": true});
    assert_eq!(obtain(&dashboard, NOBODY, "GET /session", Value::Null), logged_out);
    let refusals = ["admin", "nobody"]
        .map(|name| refusal(&attempt(&dashboard, &[], name, "wrong"), 401, "unauthorized"));
    assert_eq!(refusals[0], refusals[1]);

    let response = attempt(&dashboard, &[], "admin", PASSWORD);
    assert_eq!(response.json(), json!({"name": "admin", "role": "admin", "login_required": true}));
    assert!(
        response
            .header("set-cookie")
            .unwrap()
            .ends_with("; Max-Age=43200; Path=/; HttpOnly; SameSite=Strict")
    );
    let origin = format!("Origin: https://{}", dashboard.address());
    assert!(
        attempt(&dashboard, &[&origin], "admin", PASSWORD)
            .header("set-cookie")
            .unwrap()
            .ends_with("; Secure")
    );

    let [ended, kept] = [(); 2].map(|()| log_in(&dashboard, "admin", PASSWORD));
    let response = ask(&dashboard, &[&ended], "DELETE /session", Value::Null);
    assert_eq!(
        (response.json(), response.header("set-cookie").unwrap().contains("Max-Age=0")),
        (logged_out, true)
    );
    dashboard.restart();
    assert_eq!([role(&dashboard, &ended), role(&dashboard, &kept)], [Value::Null, json!("admin")]);

    secrets.write("admin-password", "another password");
    secrets.write("proxy-token", "another-token-for-proxies");
    dashboard.hang_up();
    wait_until("the new password to end the session", || role(&dashboard, &kept).is_null());
    assert_eq!(
        [role(&dashboard, PROXY), role(&dashboard, &bearer("another-token-for-proxies"))],
        [Value::Null, json!("proxy")]
    );
    let cookies: Vec<_> = (0..17).map(|_| log_in(&dashboard, "admin", "another password")).collect();
    assert_eq!([role(&dashboard, &cookies[0]), role(&dashboard, &cookies[1])], [Value::Null, json!("admin")]);
}

#[test]
fn sessions_and_tokens_expire() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&["--session-lifetime", "1s"]);
    let cookie = log_in(&dashboard, "admin", PASSWORD);
    let [short, long] = ["1s", "1d"].map(|lifetime| {
        bearer(
            run_as(&dashboard, ADMIN, format!("token add {lifetime} --role proxy --expires-in {lifetime}"))
                .success()
                .trim(),
        )
    });
    wait_until("both to expire", || {
        role(&dashboard, &cookie).is_null() && role(&dashboard, &short).is_null()
    });
    assert_eq!(role(&dashboard, &long), "proxy");
}

#[test]
fn guesses_are_limited() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&[]);
    let statuses = std::thread::scope(|scope| {
        let guesses = [(); 12].map(|()| scope.spawn(|| attempt(&dashboard, &[], "admin", "a guess").status));
        guesses.map(|guess| guess.join().unwrap())
    });
    assert_eq!([401, 429].map(|status| statuses.iter().filter(|&&found| found == status).count()), [5, 7]);
    let response = attempt(&dashboard, &[], "admin", PASSWORD);
    refusal(&response, 429, "too_many_attempts");
    assert!((1..=300).contains(&response.header("retry-after").unwrap().parse::<u32>().unwrap()));
    // Only a dashboard may say that a request comes from elsewhere.
    let elsewhere = ["Slotway-Forwarded-For: 127.0.0.9", "Slotway-Forwarded-By: made-up"];
    assert!(
        refusal(&attempt(&dashboard, &elsewhere, "admin", PASSWORD), 503, "unavailable")
            .contains("not on this store")
    );
    assert_eq!(role(&dashboard, ADMIN), "admin");
}

#[test]
fn changes_to_an_account_reach_its_sessions() {
    let secrets = Secrets::new();
    let dashboard = secrets.dashboard(&[]);
    let account =
        |name: &str, role: &str, password: Value| json!({"name": name, "role": role, "password": password});
    obtain(&dashboard, ADMIN, "POST /accounts", account("maria@example.com", "admin", json!("pässwörd one")));
    let (cookie, path) =
        (log_in(&dashboard, "maria@example.com", "pässwörd one"), "/accounts/maria%40example.com");
    obtain(&dashboard, &cookie, &format!("PATCH {path}"), json!({"role": "read-only"}));
    assert_eq!(role(&dashboard, &cookie), "read-only");
    obtain(&dashboard, ADMIN, &format!("PATCH {path}"), json!({"password": "password two"}));
    assert_eq!(role(&dashboard, &cookie), Value::Null);
    assert_eq!(attempt(&dashboard, &[], "maria@example.com", "pässwörd one").status, 401);
    let cookie = log_in(&dashboard, "maria@example.com", "password two");

    for (request, body, status, cause) in [
        (
            "POST /accounts",
            account("maria@example.com", "admin", json!("long enough")),
            409,
            "exists already",
        ),
        ("POST /accounts", account("admin", "admin", json!("long enough")), 409, "configuration"),
        ("POST /accounts", account("token:ci", "admin", json!("long enough")), 400, "not a name"),
        ("POST /accounts", account("sentinel", "admin", json!("long enough")), 400, "reserved"),
        ("POST /accounts", account("a", "proxy", json!("long enough")), 400, "proxies use tokens"),
        ("POST /accounts", account("a", "admin", json!("short")), 400, "at least 8"),
        ("POST /accounts", account("a", "admin", json!(271828182)), 422, "a password is a string"),
        ("PATCH /accounts/a", json!({"role": "admin"}), 404, "no account"),
        ("DELETE /tokens/admin_token", Value::Null, 409, "configuration"),
    ] {
        let response = ask(&dashboard, &[ADMIN], request, body);
        assert!(response.status == status && response.body.contains(cause), "{request}: {response:?}");
        assert!(!response.body.contains("271828182"));
    }
    assert_eq!(role(&dashboard, &cookie), "read-only");
    obtain(&dashboard, ADMIN, &format!("DELETE {path}"), Value::Null);
    assert_eq!(role(&dashboard, &cookie), Value::Null);
}

#[test]
fn ports_beyond_loopback_need_credentials() {
    let folder = tempfile::tempdir().unwrap();
    let check = |lines: &[&str]| {
        let path = folder.path().join("dashboard.toml");
        std::fs::write(&path, format!("store = 'store'\n{}", lines.join("\n"))).unwrap();
        run(tools::slotway().args(["config", "check", "--for", "dashboard"]).arg(path))
    };
    let (http, sentinel) = ("listen = '0.0.0.0:0'", "sentinel_listen = '[::]:0'");
    let token = "admin_token = 'the-token-of-the-admin'";
    check(&[http]).expect(1, "set admin_password_file or admin_token_file");
    check(&[sentinel, token]).expect(1, "set sentinel_password_file");
    check(&[http, sentinel, token, "sentinel_password = 'secret'"]).success();
    check(&[http, sentinel, "allow_unprotected = true"]).success();
    check(&["admin_token = 'short'"]).expect(1, "admin_token must be at least 16");
    check(&["admin_password = 'short'"]).expect(1, "admin_password: a password has at least 8");
    check(&["proxy_token = 'the-token-of-the-proxies'"]).expect(1, "needs admin_password or admin_token");
    check(&[token, "proxy_token = 'the-token-of-the-admin'"]).expect(1, "must differ");
    check(&["allowed_hosts = ['https://example.com']"]).expect(1, "without scheme or port");
    run(tools::slotway().current_dir(&folder).args([
        "dashboard",
        "--listen",
        "0.0.0.0:0",
        "--store",
        "store",
    ]))
    .expect(1, "--allow-unprotected");
}
