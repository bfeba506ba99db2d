//! SIGHUP, secrets in files, and the log's formats.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use slotway_harness::{Backend, Cluster, Dashboard, Error, Process, Server, wait_until};
use tempfile::TempDir;

const RELOADED: &str = "reloaded the settings";
const REFUSED: &str = "the old settings stay in force";

struct File {
    path: PathBuf,
    _folder: TempDir,
}

impl File {
    fn new(text: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("file");
        fs::write(&path, text).unwrap();
        Self { path, _folder: folder }
    }

    fn path(&self) -> &str {
        self.path.to_str().unwrap()
    }

    /// Rewrites the file and sends SIGHUP. Returns what is logged from then until `outcome` is.
    #[track_caller]
    fn reload(&self, process: &Process, text: &str, outcome: &str) -> String {
        let earlier_bytes = process.log().len();
        fs::write(&self.path, text).unwrap();
        process.hang_up();
        let news = || process.log().split_off(earlier_bytes);
        process
            .wait_until(outcome, || news().split_once(outcome).is_some_and(|(_, rest)| rest.contains('\n')));
        news()
    }
}

#[test]
fn a_reload_applies_what_it_can_and_a_bad_file_changes_nothing() {
    let file = File::new("log_level = 'warn'\ndown_after = '1h'");
    let cluster = Cluster::builder(Backend::Node).groups(1).proxies(0);
    let cluster = cluster.dashboard_flags(&["--config", file.path()]).start();
    let dashboard = &cluster.dashboard;
    dashboard.allow_error(REFUSED);
    assert!(!dashboard.log().contains("INFO"));
    let down_after_ms = || dashboard.get("/api/v1/topology").json()["down_after_ms"].as_u64();
    assert_eq!(down_after_ms(), Some(3_600_000));

    let log = file.reload(dashboard, "down_after = '2h'\ncluster_name = 'other'", RELOADED);
    assert!(log.contains(r#"only after a restart settings="cluster_name""#), "{log}");
    assert!(log.contains(r#"changed="down_after, log_level""#), "{log}");
    wait_until("proxies to be told", || down_after_ms() == Some(7_200_000));
    assert_eq!(cluster.status()["cluster_name"], "slotway");

    for (text, cause) in [
        ("log_level = 'off'\ndown_after = '3h'\nquorun = 1", "line 3"),
        ("log_level = 'off'\ndown_after = '1ms'", "down_after must be from"),
        (
            "down_after = '3h'\ntls_cert_file = 'absent.pem'\ntls_key_file = 'absent.key'",
            "cannot use absent.pem",
        ),
    ] {
        assert!(file.reload(dashboard, text, REFUSED).contains(cause), "{}", dashboard.log());
    }
    let log = file.reload(dashboard, "down_after = '2h'\ncluster_name = 'other'", RELOADED);
    assert!(log.contains(r#"settings="cluster_name""#) && log.contains(r#"changed="""#), "{log}");
    assert_eq!(down_after_ms(), Some(7_200_000));
}

#[test]
fn a_secret_comes_from_its_file_and_shows_nowhere() {
    let password = File::new("\u{feff}first secret\r\n");
    let settings = File::new("password = 'overridden secret'\nlog_level = 'trace'");
    let flags = ["--config", settings.path(), "--password-file", password.path()];
    let cluster = Cluster::builder(Backend::Node).groups(1).proxy_flags(&flags).start();
    let proxy = cluster.proxy();
    proxy.allow_error(REFUSED);
    let mut client = cluster.client();
    client.expect("AUTH 'overridden secret'", Error("WRONGPASS"));
    client.ok("AUTH 'first secret'");

    assert!(password.reload(proxy, "\n", REFUSED).contains("is empty"));
    cluster.client().expect("PING", Error("NOAUTH"));
    assert!(password.reload(proxy, "second secret", RELOADED).contains(r#"changed="password""#));

    let arguments = fs::read_to_string(format!("/proc/{}/cmdline", proxy.pid())).unwrap();
    for text in [arguments, proxy.log(), proxy.get("/metrics").body, cluster.status().to_string()] {
        assert!(!text.contains(" secret"), "{text}");
    }
}

#[test]
fn logs_can_be_json() {
    let file = File::new("log_format = 'json'");
    let dashboard = Dashboard::start(&["--config", file.path()]);
    file.reload(&dashboard, r#""a\nb\u001b" = 1"#, REFUSED);
    let node = Server::with_flags(Backend::Node, &["--log-format", "json"]);
    let parse =
        |log: String| log.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    assert!(dashboard.terminate().success() && node.terminate().success());

    let lines = parse(dashboard.log());
    let listening = lines.iter().find(|line| line["message"] == "dashboard is listening").unwrap();
    assert_eq!((&listening["level"], &listening["address"]), (&"INFO".into(), &dashboard.address().into()));
    assert!(lines.iter().any(|line| line["level"] == "ERROR" && line["cause"].is_string()));
    assert!(
        parse(node.log()).iter().any(|line| line["message"] == "stopped" && line["timestamp"].is_string())
    );
}
