//! The list of commands and the examples in `--help`, and `completions`.

use std::io::{self, Write};

use clap::Command;
use clap::builder::Styles;
use clap_complete::Shell;

/// The commands that `slotway --help` lists under each task.
const TASKS: &[(&str, &str)] = &[
    ("Run", "up proxy dashboard node"),
    ("Set up", "create apply describe config"),
    ("See what is going on", "status check events slowlog hotkeys bigkeys clients locate verify health"),
    ("Grow and shrink", "group replica rebalance move pin colocate jobs"),
    ("Move data in and out", "advise import export backup restore"),
    ("Repair", "failover fix server maintenance recover release store"),
    ("Control access", "account token whoami tenant"),
    ("Get help", "completions"),
];

/// Each example's comment and arguments. It is shown for every command on the way to its own.
const EXAMPLES: &[(&str, &str)] = &[
    ("Three groups with a replica each, and one proxy", "up"),
    ("On stock Redis, in a folder of its own", "up --backend redis --groups 2 --dir /tmp/try"),
    ("Keep the state in a folder", "dashboard --store /var/lib/slotway"),
    (
        "Serve other machines",
        "dashboard --listen 10.0.0.1:18080 --store store --admin-token-file admin.token",
    ),
    ("Follow the dashboard on this machine", "proxy"),
    ("Take every setting from a file", "proxy --config /etc/slotway/proxy.toml"),
    ("Two groups: the primaries, then their replicas", "create --replicas 1 a:6379 b:6379 c:6379 d:6379"),
    ("Start from a Redis that has data", "create --adopt old:6379"),
    ("See the whole cluster", "status"),
    ("The same for a script, from another machine", "status --json --dashboard http://10.0.0.1:18080"),
    ("Exit 1 if anything is wrong", "check"),
    ("See what would be done about stray keys", "fix --dry-run"),
    ("Watch what happens, and who asked for it", "events --follow"),
    ("Find the group that holds a key", "locate user:1000"),
    ("See the ten slowest commands", "slowlog --slowest -n 10"),
    ("See which keys are busiest", "hotkeys"),
    ("Look at a sample of each group's keys", "bigkeys --sample 10000"),
    ("See the subscribers of every proxy", "clients --type pubsub"),
    ("Close the connections of one user", "clients kill --user app"),
    ("See each group's servers and slots", "group list"),
    (
        "Add a primary and its replica; `slotway rebalance` then gives them slots",
        "group add g4 e:6379 f:6379",
    ),
    ("Acknowledge writes only once a replica has them", "group set g1 --durability replicated"),
    ("Give a larger machine twice the share in the next rebalance", "group set g4 --weight 2"),
    ("Empty a group, so that it can be removed", "group drain g2"),
    ("The same for a cache whose other groups are full", "group drain g2 --accept-eviction"),
    ("Take out a group that was drained", "group remove g2"),
    ("Give a group another replica", "replica add g1 g:6379"),
    ("Take a replica out", "replica remove g1 c:6379"),
    ("Hand over to the best replica, as before maintenance", "failover g1"),
    ("End an outage from a copy that may be stale", "failover g1 --accept-data-loss"),
    ("See what a file would change", "apply cluster.toml --dry-run"),
    ("Shrink the cluster to it, without asking", "apply cluster.toml --remove-groups --yes"),
    ("Start a file from the cluster as it is", "describe > cluster.toml"),
    (
        "Slow a user down past 5,000 requests a second on a proxy",
        "tenant set reports --requests-per-second 5000",
    ),
    ("See what each user takes", "tenant list"),
    ("Before `create`, so that each group spans the zones", "server zone eu-1a a:6379 b:6379"),
    ("Before you stop a server", "server hand-over a:6379 --wait 30s"),
    ("Before you stop the next", "server ready a:6379"),
    ("Ask a dashboard", "health http://127.0.0.1:18080"),
    ("Follow a disk to its new host", "server move a:6379 h:6379"),
    ("See what overwriting a replica in quarantine would cost", "server wipe c:6379 --dry-run"),
    ("Before you stop a primary to put a backup in its place", "maintenance g1 on"),
    ("Go on with that backup, and have the replicas copy it", "maintenance g1 off"),
    ("On a dashboard whose store is empty or old", "recover a:6379 b:6379 c:6379 d:6379"),
    ("Leave Slotway, once the other groups are drained and removed", "release g1"),
    ("Move a range, at up to 20 MiB a second", "move --slots 0-999 --to g4 --rate-limit 20mb"),
    ("Move some slots from one group to another", "move --count 100 --from g1 --to g4"),
    ("See the plan", "rebalance --dry-run"),
    ("Even out memory, without asking or waiting", "rebalance --by memory --yes --detach"),
    ("Even out the requests of the last minute", "rebalance --by load"),
    ("Give a hot slot a group of weight 0 to itself", "pin add --slots 5061 --to g4"),
    ("Let it be moved again", "pin remove --slots 5061"),
    (
        "Watch a Redis for ten seconds, and see how it would fare on six groups",
        "advise redis://old:6379 --groups 6",
    ),
    ("The same from what `redis-cli monitor` has saved", "advise monitor.log"),
    ("Copy, and follow until `slotway jobs finish`", "import redis://old:6379 --password-file old.password"),
    ("Copy one database, once", "import redis://old:6379/2 --once"),
    ("Copy everything out, and follow until `slotway jobs finish`", "export redis://single:6379"),
    ("Back up, while clients go on", "backup /var/backups/monday"),
    ("Check a backup, with no cluster", "backup --verify /var/backups/monday"),
    ("Load a backup, into any number of groups", "restore /var/backups/monday"),
    ("Bring some keys back from any Redis's snapshot", "restore dump.rdb --match user:* --replace"),
    ("See the latest jobs", "jobs list"),
    ("See one job", "jobs show 3"),
    ("Wait for a job that was detached", "jobs watch 3"),
    ("Slow a job down", "jobs limit 3 --rate-limit 5mb"),
    ("Keep BullMQ's keys together", "colocate add --prefix bull:"),
    ("Spread a database over the groups again", "colocate remove --db 1"),
    ("Add someone who may look; it asks for the password", "account add maria --role read-only"),
    ("Change a password from a script", "account password maria --password-file new.password"),
    ("Make a token for the proxies", "token add proxies --role proxy"),
    ("Trade an admin's password for a token", "token add laptop --role admin --expires-in 30d --login admin"),
    ("Revoke a token", "token remove laptop"),
    ("See what a token may do", "whoami --token-file ci.token"),
    ("Back up while the dashboard runs", "store copy --live /var/lib/slotway backup"),
    ("Count for a minute while you kill a primary", "verify --duration 1m"),
    ("For bash", "completions bash > ~/.local/share/bash-completion/completions/slotway"),
    ("For zsh, into a folder that is in $fpath", "completions zsh > ~/.zfunc/_slotway"),
    ("For fish", "completions fish > ~/.config/fish/completions/slotway.fish"),
];

/// What `slotway --help` itself ends with.
const FIRST_STEPS: &[(&str, &str)] = &[
    ("Try a whole cluster on this machine, with `redis-cli -p 19000`", "up"),
    ("Look at it from another terminal", "status"),
    ("See a command's flags and examples", "help rebalance"),
];

pub fn with_examples(command: Command) -> Command {
    let exits = "Exit codes: 0 for success, 1 for failure, 2 for wrong usage.";
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{}{}\n{{options}}{{after-help}}",
        tasks(&command),
        heading("Options")
    );
    let command =
        command.help_template(template).after_help(format!("{}\n{exits}", section(FIRST_STEPS.iter())));
    command.mut_subcommands(|subcommand| add_examples(subcommand, ""))
}

fn tasks(command: &Command) -> String {
    let literal = *Styles::default().get_literal();
    let line = |name: &str| {
        let about = command.find_subcommand(name).and_then(Command::get_about).expect("it is a command");
        format!("  {literal}{name:<12}{literal:#} {about}\n")
    };
    let task = |(task, names): &(&str, &str)| {
        format!("{}\n{}\n", heading(task), String::from_iter(names.split(' ').map(line)))
    };
    TASKS.iter().map(task).collect()
}

fn heading(text: &str) -> String {
    let style = *Styles::default().get_header();
    format!("{style}{text}:{style:#}")
}

fn add_examples(command: Command, parents: &str) -> Command {
    let path = format!("{parents}{} ", command.get_name());
    let mut own = EXAMPLES.iter().filter(|(_, line)| format!("{line} ").starts_with(&path)).peekable();
    let command = if own.peek().is_some() { command.after_help(section(own)) } else { command };
    command.mut_subcommands(|subcommand| add_examples(subcommand, &path))
}

fn section<'a>(examples: impl Iterator<Item = &'a (&'a str, &'a str)>) -> String {
    let lines: String =
        examples.map(|(comment, line)| format!("  # {comment}\n  slotway {line}\n")).collect();
    format!("{}\n{lines}", heading("Examples"))
}

pub fn completions(shell: Shell, command: Command) -> anyhow::Result<()> {
    // The generator offers hidden commands too.
    let visible = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()).cloned();
    let mut command = Command::new("slotway").version(env!("CARGO_PKG_VERSION")).subcommands(visible);
    // It would also panic if the reader went away.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "slotway", &mut script);
    let _ = io::stdout().write_all(&script);
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::Arguments;

    #[test]
    fn every_example_is_accepted() {
        for (_, line) in EXAMPLES {
            let words = line.split(' ').take_while(|word| *word != ">");
            let outcome = Arguments::command().try_get_matches_from(["slotway"].into_iter().chain(words));
            outcome.unwrap_or_else(|error| panic!("{line}: {error}"));
        }
    }

    #[test]
    fn every_command_is_under_one_task() {
        let mut listed = Vec::from_iter(TASKS.iter().flat_map(|(_, names)| names.split(' ')));
        let command = Arguments::command();
        let mut all =
            Vec::from_iter(command.get_subcommands().filter(|it| !it.is_hide_set()).map(Command::get_name));
        listed.sort_unstable();
        all.sort_unstable();
        assert_eq!(listed, all);
    }

    #[test]
    fn every_command_and_argument_is_explained() {
        let mut commands = vec![Arguments::command()];
        while let Some(command) = commands.pop() {
            assert!(command.get_about().is_some(), "{command}");
            for argument in command.get_arguments().filter(|_| !command.is_disable_help_flag_set()) {
                assert!(argument.get_help().is_some(), "{} of {command}", argument.get_id());
            }
            commands.extend(command.get_subcommands().filter(|command| !command.is_hide_set()).cloned());
        }
    }
}
