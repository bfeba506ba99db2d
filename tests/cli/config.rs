//! Flags, variables and files.

use std::fs;
use std::process::Command;

use slotway_harness::{Port, Process, http, run, tools};
use tempfile::TempDir;

/// `slotway dashboard` with a configuration file that holds `text`, run in `folder`.
fn dashboard_with(folder: &TempDir, text: &str) -> Command {
    fs::write(folder.path().join("settings.toml"), text).unwrap();
    let mut command = tools::slotway();
    command.current_dir(folder).args(["dashboard", "--config", "settings.toml"]);
    command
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
        ("log_level = 'info'\n\nlisen = 'x'", "settings.toml: line 3: unknown field `lisen`"),
        ("down_after = 5", r#"line 1: "5" is not a duration"#),
        ("log_level = 'loud'", "log_level must be"),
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
    }
    run(dashboard_with(&folder, "").env("SLOTWAY_DOWN_AFTER", "soon")).expect(1, "SLOTWAY_DOWN_AFTER");
    run(tools::slotway().args(["dashboard", "--config", "/absent.toml"])).expect(1, "/absent.toml");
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
