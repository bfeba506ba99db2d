//! Flags, variables and files.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use slotway_harness::{Backend, Output, Port, Process, Server, http, run, tools};
use tempfile::TempDir;

/// `slotway dashboard` with a configuration file that holds `text`, run in `folder`.
fn dashboard_with(folder: &TempDir, text: &str) -> Command {
    fs::write(folder.path().join("settings.toml"), text).unwrap();
    let mut command = tools::slotway();
    command.current_dir(folder).args(["dashboard", "--config", "settings.toml"]);
    command
}

fn check(folder: &TempDir, arguments: &str) -> Output {
    run(tools::slotway().current_dir(folder).args(["config", "check"]).args(arguments.split(' ')))
}

fn serving(command: Command, port: &Port) -> Process {
    let process = Process::start("dashboard", command);
    process.wait_until("/readyz", || http::is_ok(&port.to_string(), "/readyz"));
    process
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = TempDir::new().unwrap();
    let [from_file, from_variable, from_flag] = [(); 3].map(|()| Port::reserve());
    let file = format!("store = 'state'\nlisten = '{from_file}'\nlog_level = 'warn'\n");

    let quiet = serving(dashboard_with(&folder, &file), &from_file);
    assert!(quiet.terminate().success());
    assert_eq!(quiet.log(), "");
    assert!(folder.path().join("state/cluster.record").exists());

    let with_variables = || {
        let mut command = dashboard_with(&folder, &file);
        command.env("SLOTWAY_LISTEN", from_variable.to_string()).env("SLOTWAY_LOG_LEVEL", "info");
        command
    };
    serving(with_variables(), &from_variable).wait_for_log("INFO dashboard is listening");

    let mut command = with_variables();
    command.args(["--listen", &from_flag.to_string(), "--log-level", "off"]);
    assert_eq!(serving(command, &from_flag).log(), "");
}

#[test]
fn a_bad_setting_is_named() {
    let folder = TempDir::new().unwrap();
    for (file, complaint) in [
        (
            "log_level = 'info'\n\nlisen = 'x'",
            r#"settings.toml, line 3: unknown setting "lisen"; the nearest is listen"#,
        ),
        ("Down-After = '1s'", "the nearest is down_after"),
        ("backend_pasword_file = 'x'", "the nearest is backend_password_file"),
        ("down_after = 5", r#"line 1: down_after: "5" is not a duration"#),
        ("down_after = 5s", "goes in quotes"),
        ("down_after: 5s", r#"name = "value""#),
        ("store = “state”", "straight quotes"),
        (r#"store = "C:\state""#, "single quotes"),
        ("store = 'a'\nstore = 'b'", "line 2: this setting is given twice"),
        ("[dashboard]\nstore = 'state'", "line 1: settings have no sections"),
        ("resume_empty = 'perhaps'", "expected true or false"),
        ("log_level = 'loud'", "is not off, error"),
        ("advertise = 'redis://:hunter2@host:1'", "settings of their own"),
        ("backend_password = hunter2", "goes in quotes"),
        ("backend_password = ['hunter2']", "a secret is text"),
        ("backend_password = 'hunter2'\nbackend_password_file = 'x'", "line 2: give backend_password or"),
        ("backend_password_file = 'absent'", "cannot read absent"),
        ("backend_password_file = '/dev/null'", "/dev/null is empty"),
        ("\nbackend_password_file = 'settings.toml'\n# hunter2", "has 2 lines"),
        ("store = 'state'\ntls_cert_file = 'a.pem'", "must be given together"),
        ("store = 'state'\ntls_cert_file = 'a.pem'\ntls_key_file = 'a.key'", "cannot use a.pem"),
        ("store = 'state'\ntls_client_certificates = 'required'", "needs TLS"),
        ("store = 'state'\nbackend_tls_ca_file = 'ca.pem'", "backend_tls is not true"),
        ("", "pass --store DIR"),
        ("store = 'zk://127.0.0.1:1'", "zk:// stores are not supported"),
        ("store = 'state'\nbackend_user = 'me'", "backend_user needs backend_password"),
        ("store = 'state'\nproxy_timeout = '1s'", "at least 2s"),
        ("store = 'settings.toml'", "cannot use settings.toml"),
        ("\nbackend_password = 'hunter2", "line 2"),
    ] {
        let output = run(dashboard_with(&folder, file).args(["--listen", "127.0.0.1:0"]));
        output.expect(1, complaint);
        assert!(!output.stderr.contains("hunter2"));
        // Only a start opens the store.
        if !complaint.starts_with("cannot use settings") {
            check(&folder, "settings.toml --for dashboard").expect(1, complaint);
        }
    }
    run(dashboard_with(&folder, "").env("SLOTWAY_DOWN_AFTER", "soon")).expect(1, "SLOTWAY_DOWN_AFTER");
    run(tools::slotway().args(["dashboard", "--config", "/absent.toml"])).expect(1, "/absent.toml");
}

/// The ways in which editors save `text`.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    let (little, big) = (wide(u16::to_le_bytes), wide(u16::to_be_bytes));
    vec![text.into(), text.replace('\n', "\r").into(), windows.into(), little, big]
}

fn checked_values(folder: &TempDir, name: &str) -> (Value, Value) {
    let report: Value = serde_json::from_str(&check(folder, &format!("{name} --json")).success()).unwrap();
    let rows = report["settings"].as_array().unwrap().iter();
    (
        report["server"].clone(),
        rows.map(|row| (row["name"].as_str().unwrap(), row["value"].clone())).collect(),
    )
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let folder = TempDir::new().unwrap();
    let proxy = "# Grüße\nlisten = 'redis://localhost:7000'\nadmin_listen = '[::1]:7001'\nthreads = '2'\n\
                 dashboard = 'a.example:1, [::1]:2'\nhold_timeout = '500ms'\npassword = 'hunter2'\n";
    let expected = json!({
        "listen": "redis://localhost:7000", "admin_listen": "[::1]:7001", "threads": 2,
        "dashboard": ["a.example:1", "[::1]:2"], "hold_timeout": "500ms", "password": "(secret)",
    });
    for bytes in encodings(proxy) {
        fs::write(folder.path().join("a.toml"), bytes).unwrap();
        assert_eq!(checked_values(&folder, "a.toml"), (json!("proxy"), expected.clone()));
    }
    for bytes in encodings("# Grüße\nmaxmemory 64mb\nrequirepass hunter2\n") {
        fs::write(folder.path().join("a.conf"), bytes).unwrap();
        let expected = json!({"maxmemory": "67108864", "requirepass": "(secret)"});
        assert_eq!(checked_values(&folder, "a.conf"), (json!("node"), expected));
    }
    // The last was UTF-16, which a rewrite must not turn into a mixture.
    let node = Server::with_flags(Backend::Node, &[folder.path().join("a.conf").to_str().unwrap()]);
    let mut client = node.client();
    client.ok("AUTH hunter2");
    client.ok("CONFIG REWRITE");
    assert!(fs::read_to_string(folder.path().join("a.conf")).unwrap().starts_with("# Grüße"));

    for (file, cause) in [
        ("user me on >hunter2 +gett", "user 'me'"),
        ("aclfile absent.acl", "absent.acl"),
        ("dir absent", "no directory absent"),
        ("tls-port 6380", "needs tls-cert-file"),
    ] {
        fs::write(folder.path().join("a.conf"), file).unwrap();
        check(&folder, "a.conf").expect(1, cause);
    }
    fs::write(folder.path().join("B.CONF"), b"# Gr\xfc\xdfe\nmasteruser j\xf6rg\n").unwrap();
    check(&folder, "B.CONF").expect(0, "line 2 has typographic quotes or is not UTF-8");
    fs::write(folder.path().join("a.toml"), b"store = 'state'\n# Gr\xfc\xdfe\n").unwrap();
    check(&folder, "a.toml").expect(1, "line 2 is not UTF-8");
    fs::write(folder.path().join("a.toml"), "store = 'state'\n").unwrap();
    check(&folder, "a.toml").expect(0, "good for a dashboard");
    assert!(!folder.path().join("state").exists());
}

#[test]
fn a_proxy_beyond_loopback_needs_credentials_or_consent() {
    let folder = TempDir::new().unwrap();
    for (file, code, text) in [
        ("listen = '0.0.0.0:1'", 1, "set allow_unprotected"),
        ("cluster_listen = '[::]:1'", 1, "anyone who can reach [::]:1"),
        ("listen = '0.0.0.0:1'\npassword = 'x'", 0, "good for a proxy"),
        ("listen = '0.0.0.0:1'\nallow_unprotected = true", 0, "good for a proxy"),
        ("dashboard_ca_file = 'ca.pem'", 1, "write https://"),
    ] {
        fs::write(folder.path().join("proxy.toml"), file).unwrap();
        check(&folder, "proxy.toml").expect(code, text);
    }
}

#[test]
fn a_taken_port_is_named() {
    let (folder, port) = (TempDir::new().unwrap(), Port::reserve());
    let file = |store| format!("store = '{store}'\nlisten = '{port}'");
    let _first = serving(dashboard_with(&folder, &file("first")), &port);
    run(&mut dashboard_with(&folder, &file("second"))).expect(1, &format!("cannot listen on {port}"));
}

#[cfg(target_os = "linux")]
#[test]
fn the_soft_limit_on_descriptors_is_raised() {
    let port = Port::reserve();
    let mut command = tools::on_path("sh");
    command.args(["-c", r#"ulimit -Sn 64 && ulimit -Hn 512 && exec "$@""#, "sh"]);
    command.arg(tools::slotway().get_program());
    command.args(["dashboard", "--store", "store", "--listen", &port.to_string()]);
    let process = serving(command, &port);
    let limits = fs::read_to_string(format!("/proc/{}/limits", process.pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(line.split_whitespace().collect::<Vec<_>>(), ["512", "512", "files"]);
}
