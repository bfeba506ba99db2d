//! The admin commands. Each but `advise` is a few calls to the dashboard's HTTP API.

pub mod help;

mod advise;
mod apply;
mod backups;
mod clients;
mod colocate;
mod credentials;
mod events;
mod groups;
mod insight;
mod inspect;
mod jobs;
mod lifecycle;
mod patience;
mod pins;
mod progress;
mod recovery;
mod reshard;
mod roles;
mod target;
mod tenants;

use std::io::{self, IsTerminal, Write};

use anyhow::ensure;
use slotway_link::http;
use slotway_topology::api::{Loss, code};

use crate::output::{plain, say};

pub use target::{TOKEN_VARIABLE, Target, with_remedy};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make the first groups out of empty servers
    Create(groups::CreateArguments),
    /// Bring the cluster to the groups, servers, zones, settings, rules and limits in a file
    Apply(apply::Arguments),
    /// Print the cluster as a file for `apply`
    Describe(Target),
    /// Show the groups, servers, proxies and problems
    Status(Target),
    /// Probe every server, read every key's name and list the problems; exit 1 unless all are warnings
    Check(Target),
    /// Show what has happened to the cluster
    Events(events::Arguments),
    /// Put right roles, users, settings, scripts and stray keys; exit 1 if a fault remains
    Fix(inspect::FixArguments),
    /// Show a key's slot, rule and group
    Locate(inspect::LocateArguments),
    /// Show the commands that the servers found slow
    Slowlog(insight::SlowLogArguments),
    /// Show the keys that get the most requests
    Hotkeys(insight::HotKeysArguments),
    /// Look for the keys that take the most memory, gently and on replicas where there are any
    Bigkeys(insight::BigKeysArguments),
    /// List the clients of all proxies, or close their connections
    Clients(clients::Arguments),
    /// Show what each user takes, or limit it
    Tenant(tenants::Arguments),
    /// List, add, change, drain or remove groups
    Group(groups::GroupArguments),
    /// Add a replica to a group or remove one
    Replica(roles::ReplicaArguments),
    /// Make a replica the primary, without losing a write
    Failover(roles::FailoverArguments),
    /// Give a server a zone or a new address, prepare to stop it, or overwrite one that is in quarantine
    Server(recovery::ServerArguments),
    /// Keep the dashboard's hands off a group, for instance to put a backup in place
    Maintenance(recovery::MaintenanceArguments),
    /// Rebuild a lost or old store from the stamps on the servers
    Recover(recovery::RecoverArguments),
    /// Give a group's servers back as an ordinary primary and replicas, with their data
    Release(recovery::ReleaseArguments),
    /// Move slots to a group
    Move(reshard::MoveArguments),
    /// Bring the groups to their weighted shares, with the fewest moves
    Rebalance(reshard::RebalanceArguments),
    /// Keep slots on their group, so that a hot slot can have a server to itself
    Pin(pins::Arguments),
    /// Say how a Redis's traffic would fare on Slotway; this needs no cluster
    Advise(advise::Arguments),
    /// Copy a running Redis into the cluster, and follow its changes
    Import(reshard::ImportArguments),
    /// Copy the cluster into one plain Redis, and follow its changes
    Export(reshard::ExportArguments),
    /// Write all the cluster's data, as of one moment, into a folder
    Backup(backups::BackupArguments),
    /// Load a backup or an RDB file into the cluster
    Restore(backups::RestoreArguments),
    /// Show the jobs that move data, or steer one
    Jobs(jobs::Arguments),
    /// Keep a key prefix or a database in one slot
    Colocate(colocate::Arguments),
    /// Manage the accounts with which people log in to the dashboard
    Account(credentials::AccountArguments),
    /// Manage the tokens with which commands, proxies and other programs call the dashboard
    Token(credentials::TokenArguments),
    /// Show who the dashboard takes this command for; exit 1 if it is not let in
    Whoami(Target),
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Create(arguments) => groups::create(arguments).await,
        Command::Apply(arguments) => apply::apply(arguments).await,
        Command::Describe(target) => apply::describe(target).await,
        Command::Tenant(arguments) => tenants::run(arguments).await,
        Command::Status(arguments) => inspect::status(arguments).await,
        Command::Check(arguments) => inspect::check(arguments).await,
        Command::Fix(arguments) => inspect::fix(arguments).await,
        Command::Events(arguments) => events::run(arguments).await,
        Command::Locate(arguments) => inspect::locate(arguments).await,
        Command::Slowlog(arguments) => insight::slow_log(arguments).await,
        Command::Hotkeys(arguments) => insight::hot_keys(arguments).await,
        Command::Bigkeys(arguments) => insight::big_keys(arguments).await,
        Command::Clients(arguments) => clients::run(arguments).await,
        Command::Group(arguments) => groups::group(arguments).await,
        Command::Replica(arguments) => roles::replica(arguments).await,
        Command::Failover(arguments) => roles::failover(arguments).await,
        Command::Server(arguments) => recovery::server(arguments).await,
        Command::Maintenance(arguments) => recovery::maintenance(arguments).await,
        Command::Recover(arguments) => recovery::recover(arguments).await,
        Command::Release(arguments) => recovery::release(arguments).await,
        Command::Move(arguments) => reshard::move_slots(arguments).await,
        Command::Rebalance(arguments) => reshard::rebalance(arguments).await,
        Command::Pin(arguments) => pins::run(arguments).await,
        Command::Advise(arguments) => advise::run(arguments).await,
        Command::Import(arguments) => reshard::import(arguments).await,
        Command::Export(arguments) => reshard::export(arguments).await,
        Command::Backup(arguments) => backups::backup(arguments).await,
        Command::Restore(arguments) => backups::restore(arguments).await,
        Command::Jobs(arguments) => jobs::run(arguments).await,
        Command::Colocate(arguments) => colocate::run(arguments).await,
        Command::Account(arguments) => credentials::account(arguments).await,
        Command::Token(arguments) => credentials::token(arguments).await,
        Command::Whoami(target) => credentials::whoami(target).await,
    }
}

/// Whether the dashboard found the arguments themselves wrong, whatever the state of the cluster.
pub fn is_wrong_usage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(http::Error::Api { code, .. }) if code == code::INVALID)
}

/// Says what a plan destroys.
fn show_losses(losses: &[Loss]) {
    losses.iter().for_each(|loss| say(format_args!("{}.", plain(&loss.to_string()))));
}

/// The flags of a command that has a plan.
#[derive(clap::Args)]
struct Consent {
    /// Do not ask before going ahead
    #[arg(long, short)]
    yes: bool,
    /// Show what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Consent {
    /// Asks, unless given `--yes`. Anything but a yes is an error, and so is having nobody to ask.
    fn confirm(&self) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        write!(io::stderr(), "Go ahead? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !io::stdin().is_terminal() || !answer.ends_with('\n') {
            writeln!(io::stderr())?;
        }
        let agreed = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
        ensure!(agreed, "not confirmed, so nothing was changed; --yes goes ahead without asking");
        Ok(())
    }
}
