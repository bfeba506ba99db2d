//! Help, completions, `--json` and hostile names.

use serde_json::Value;
use slotway_harness::{Backend, Cluster, run, run_with_input, tools};

#[test]
fn help_ends_with_the_commands_own_examples() {
    let help = |words: &[&str]| {
        run(tools::slotway().args(words).arg("--help").env("SLOTWAY_TOKEN", "hidden")).success()
    };
    assert!(help(&[]).contains("slotway up\n"));
    let (group, drain) = (help(&["group"]), help(&["group", "drain"]));
    assert!(group.contains("slotway group add g4") && group.contains("slotway group drain g2"));
    assert!(
        drain.contains("slotway group drain g2") && !drain.contains("group add") && !drain.contains("hidden")
    );
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let script = run(tools::slotway().args(["completions", "bash"])).success();
    let complete = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        let (last, previous) = (words[words.len() - 1], words[words.len() - 2]);
        let call = format!(
            "COMP_WORDS=({line}); COMP_CWORD={}; _slotway slotway {last} {previous}; echo ${{COMPREPLY[*]}}",
            words.len() - 1
        );
        run_with_input(&mut tools::on_path("bash"), format!("{script}\n{call}").as_bytes()).success()
    };
    assert_eq!(complete("slotway reb"), "rebalance\n");
    assert_eq!(complete("slotway group drain --dr"), "--dry-run\n");
    assert_eq!(complete("slotway token add --role rea"), "read-only\n");
    assert!(!script.contains("watchdog"));
    for shell in ["zsh", "fish"] {
        run(tools::slotway().args(["completions", shell])).expect(0, "rebalance");
    }
}

#[test]
fn json_is_all_that_standard_output_holds() {
    let mut cluster = Cluster::builder(Backend::Redis).groups(1).replicas(1).start();
    cluster.add_group(0);
    let json = |arguments: &str| {
        let output = cluster.admin(format!("{arguments} --json")).success();
        serde_json::from_str::<Value>(&output)
            .unwrap_or_else(|error| panic!("{arguments}: {error} in {output}"))
    };
    assert_eq!(json("rebalance --dry-run")["plan"]["transfers"][0]["to"], "g2");
    assert_eq!(json("move --slots 0-9 --to g2 --yes")["job"]["state"], "done");
    assert_eq!(json("failover g1 --dry-run")["to"], cluster.servers[1].address());
    assert_eq!(json("group set g2 --quorum 1")["quorum"], 1);
    assert_eq!(json("group list")[1]["slots"][0][1], 9);
    assert_eq!(
        [json("jobs show 1"), json("jobs watch 1")],
        [json("jobs")[0].take(), json("jobs list")[0].take()]
    );
    assert_eq!(json("token add ci --role proxy")["name"], json("token list")[0]["name"]);
    for arguments in
        ["status", "check", "fix", "locate a", "colocate list", "account list", "whoami", "slowlog"]
    {
        json(arguments);
    }
    let counts = cluster.admin("verify --duration 200ms --clients 1 --json").success();
    let total: Value = serde_json::from_str(counts.lines().last().unwrap()).unwrap();
    assert!(total["time"] == "total" && total["lost"] == 0, "{total}");
}

#[test]
fn names_cannot_steer_a_terminal() {
    const NAME: &str = "a\x1b[2J\u{9b}2J\r\x07\u{202e}z";
    let cluster = Cluster::builder(Backend::Redis).groups(2).start();
    cluster.admin(["colocate", "add", "--yes", "--prefix", NAME]).success();
    let mut client = cluster.client();
    client.ok("CONFIG SET slowlog-log-slower-than 0");
    client.ok(["SET", NAME, "1"]);
    // On one of the two, it is a stray.
    cluster.servers.iter().for_each(|server| server.client().ok(["SET", NAME, "1"]));
    for words in [
        &["status"][..],
        &["check"],
        &["events"],
        &["jobs"],
        &["bigkeys"],
        &["colocate", "list"],
        &["locate", NAME],
        &["group", "drain", NAME],
        &["token", "remove", NAME],
    ] {
        for flags in [&[][..], &["--json"]] {
            let output = cluster.admin([words, flags].concat());
            let text = output.stdout + &output.stderr;
            assert!(text.contains("[2J"), "{words:?} {flags:?}: {text}");
            assert!(
                !text.contains(['\x1b', '\u{9b}', '\r', '\x07', '\u{202e}']),
                "{words:?} {flags:?}: {text:?}"
            );
        }
    }
}
