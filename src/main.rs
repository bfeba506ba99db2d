//! The `slotway` binary: the servers, `up` and the admin commands.

mod admin;
mod config;
mod health;
mod output;
mod servers;
mod store;
mod up;
mod verify;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use slotway_node::MeteredAllocator;

#[global_allocator]
static ALLOCATOR: MeteredAllocator = MeteredAllocator;

/// The exit status for wrong usage, which clap uses too.
const USAGE_STATUS: u8 = 2;

/// A gateway that makes a sharded cluster look like one Redis
#[derive(Parser)]
#[command(name = "slotway", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine, until Ctrl-C
    Up(up::Arguments),
    /// Run a proxy, which clients use as if it were one Redis
    Proxy(Box<servers::ProxyArguments>),
    /// Run the dashboard, which keeps the topology and looks after the servers
    Dashboard(Box<servers::DashboardArguments>),
    /// Run a Redis-compatible data server, configured as redis-server is
    #[command(disable_help_flag = true)]
    Node {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    #[command(flatten)]
    Admin(admin::Command),
    /// Check a configuration file
    #[command(subcommand)]
    Config(config::check::Command),
    /// Back up, restore or move the dashboard's store
    #[command(subcommand)]
    Store(store::Command),
    /// Count through a proxy, and show each second's reads, writes, errors and lost writes
    Verify(verify::Arguments),
    /// Exit 1 unless a proxy, a dashboard or a data server answers
    Health(health::Arguments),
    /// Print the script that lets a shell complete these commands
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    #[command(name = up::watchdog::COMMAND, hide = true)]
    Watchdog(up::watchdog::Arguments),
}

fn main() -> ExitCode {
    let matches = admin::help::with_examples(Arguments::command()).get_matches();
    if wants_json(&matches) {
        output::use_json();
    }
    let outcome = match Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command {
        Command::Up(arguments) => block_on(up::run(arguments)),
        Command::Proxy(arguments) => servers::proxy(*arguments),
        Command::Dashboard(arguments) => servers::dashboard(*arguments),
        Command::Node { arguments } => slotway_node::run(arguments).map_err(Into::into),
        Command::Admin(command) => block_on(admin::run(command)),
        Command::Config(command) => config::check::run(command),
        Command::Store(command) => block_on(store::run(command)),
        Command::Verify(arguments) => block_on(verify::run(arguments)),
        Command::Health(arguments) => block_on(health::run(arguments)),
        Command::Completions { shell } => admin::help::completions(shell, Arguments::command()),
        Command::Watchdog(arguments) => block_on(up::watchdog::run(arguments)),
    };
    let Err(error) = outcome.map_err(admin::with_remedy) else { return ExitCode::SUCCESS };
    output::complain(format_args!("error: {error:#}"));
    if admin::is_wrong_usage(&error) { ExitCode::from(USAGE_STATUS) } else { ExitCode::FAILURE }
}

fn wants_json(matches: &ArgMatches) -> bool {
    matches!(matches.try_get_one("json"), Ok(Some(true)))
        || matches.subcommand().is_some_and(|(_, inner)| wants_json(inner))
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_are_consistent() {
        super::Arguments::command().debug_assert();
    }
}
