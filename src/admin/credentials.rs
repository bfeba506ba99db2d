//! `account`, `token` and `whoami`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::de::IgnoredAny;
use slotway_link::Secret;
use slotway_link::http::{self, Client};
use slotway_topology::api::{
    self, AccountChange, Credential, IssuedToken, Login, NewAccount, NewToken, Role, Session, code,
};

use super::Target;
use crate::output::{self, complain, say, table};

#[derive(clap::Args)]
pub struct AccountArguments {
    #[command(subcommand)]
    command: AccountCommand,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum AccountCommand {
    /// Show the accounts
    List,
    /// Add an account. The first admin makes a login necessary
    Add {
        /// The name to log in with
        name: String,
        /// What the account may do
        #[arg(long, value_parser = roles(&["admin", "read-only"]))]
        role: Role,
        #[command(flatten)]
        password: PasswordSource,
        #[command(flatten)]
        force: Force,
    },
    /// Give an account a new password, which ends its sessions
    Password {
        /// The account's name
        name: String,
        #[command(flatten)]
        password: PasswordSource,
    },
    /// Change an account's role, at once for its sessions too
    Set {
        /// The account's name
        name: String,
        /// What the account may do
        #[arg(long, value_parser = roles(&["admin", "read-only"]))]
        role: Role,
        #[command(flatten)]
        force: Force,
    },
    /// Remove an account, and end its sessions
    Remove {
        /// The account's name
        name: String,
        #[command(flatten)]
        force: Force,
    },
}

#[derive(clap::Args)]
pub struct TokenArguments {
    #[command(subcommand)]
    command: TokenCommand,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum TokenCommand {
    /// Show the tokens' names and roles
    List,
    /// Make a token and print it, this once. The first admin makes a login necessary
    Add {
        /// Stands for the token in the list and in the event history
        name: String,
        /// What the token may do
        #[arg(long, value_parser = roles(&["admin", "read-only", "proxy"]))]
        role: Role,
        /// How long it works, such as 12h or 90d [default: until it is removed]
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        expires_in: Option<Duration>,
        /// Use this admin account's password instead of a token
        #[arg(long, value_name = "ACCOUNT")]
        login: Option<String>,
        /// Holds that password [default: ask, or read standard input]
        #[arg(long, value_name = "FILE", requires = "login")]
        password_file: Option<PathBuf>,
        #[command(flatten)]
        force: Force,
    },
    /// Remove a token, which stops working at once
    Remove {
        /// The token's name
        name: String,
        #[command(flatten)]
        force: Force,
    },
}

#[derive(clap::Args)]
struct Force {
    /// Go ahead even if that shuts out the last admin, or proxies that have no token
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
struct PasswordSource {
    /// Holds the password [default: ask, or read standard input]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

fn roles(names: &'static [&'static str]) -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Role>())
}

impl PasswordSource {
    fn read(&self, prompt: &str, is_new: bool) -> anyhow::Result<String> {
        if let Some(path) = &self.password_file {
            return Ok(Secret::read(path).map_err(|cause| anyhow!(cause))?.expose().to_owned());
        }
        if !io::stdin().is_terminal() {
            let line = io::stdin().lines().next().transpose()?;
            return line
                .ok_or_else(|| anyhow!("there is no password on standard input: see --password-file"));
        }
        let terminal = console::Term::stderr();
        ensure!(terminal.is_term(), "there is no terminal to ask on: see --password-file");
        let ask = |prompt| terminal.write_str(prompt).and_then(|()| terminal.read_secure_line());
        let password = ask(prompt)?;
        ensure!(
            !is_new || ask("Once more: ")? == password,
            "the two passwords differ, so nothing was changed"
        );
        Ok(password)
    }
}

pub async fn account(AccountArguments { command, target }: AccountArguments) -> anyhow::Result<()> {
    let client = target.patient()?;
    let (account, what): (Credential, _) = match command {
        AccountCommand::List => return list(&target, api::ACCOUNTS_ROUTE, "ACCOUNT").await,
        AccountCommand::Add { name, role, password, force: Force { force } } => {
            let password = password.read(&format!("Password for {name}: "), true)?;
            (client.post(api::ACCOUNTS_ROUTE, &NewAccount { name, role, password, force }).await?, "Added")
        }
        AccountCommand::Password { name, password } => {
            let password = Some(password.read(&format!("New password for {name}: "), true)?);
            let change = AccountChange { password, ..AccountChange::default() };
            (client.patch(&api::account_path(&name), &change).await?, "Changed the password of")
        }
        AccountCommand::Set { name, role, force: Force { force } } => {
            let change = AccountChange { role: Some(role), password: None, force };
            (client.patch(&api::account_path(&name), &change).await?, "Changed")
        }
        AccountCommand::Remove { name, force: Force { force } } => {
            (client.delete(&format!("{}?force={force}", api::account_path(&name))).await?, "Removed")
        }
    };
    say(format_args!("{what} the account {} ({}).", account.name, account.role));
    advise(&client).await;
    output::answer(&account)
}

pub async fn token(TokenArguments { command, target }: TokenArguments) -> anyhow::Result<()> {
    let client = target.patient()?;
    match command {
        TokenCommand::List => list(&target, api::TOKENS_ROUTE, "TOKEN").await,
        TokenCommand::Add { name, role, expires_in, login, password_file, force: Force { force } } => {
            let lifetime_ms = expires_in.map(|time| time.as_millis().try_into().unwrap_or(u64::MAX));
            let request = NewToken { name, role, lifetime_ms, force };
            let issued: IssuedToken = match login {
                Some(name) => add_as(client, name, PasswordSource { password_file }, &request).await?,
                None => client.post(api::TOKENS_ROUTE, &request).await?,
            };
            // Only the token goes to standard output, so that it can be sent to a file.
            if !target.json {
                say(&issued.token);
            }
            complain(format_args!("Added the token {} ({role}). It cannot be shown again.", request.name));
            advise(&target.quick()?.with_token(Some(issued.token.as_str().into()))).await;
            output::answer(&issued)
        }
        TokenCommand::Remove { name, force: Force { force } } => {
            let token: Credential =
                client.delete(&format!("{}?force={force}", api::token_path(&name))).await?;
            say(format_args!("Removed the token {} ({}).", token.name, token.role));
            advise(&client).await;
            output::answer(&token)
        }
    }
}

/// Logs in for the length of one request.
async fn add_as(
    client: Client,
    name: String,
    password: PasswordSource,
    request: &NewToken,
) -> anyhow::Result<IssuedToken> {
    let password = password.read(&format!("Password for {name}: "), false)?;
    let cookie = match client.post_for_cookie(api::SESSION_ROUTE, &Login { name, password }).await {
        // Advice about tokens would be beside the point.
        Err(http::Error::Api { code, message, .. }) if code == code::UNAUTHORIZED => bail!(message),
        outcome => outcome?,
    };
    let client = client.with_token(Some(cookie));
    let issued = client.post(api::TOKENS_ROUTE, request).await;
    // A session that is left behind expires.
    let _ = client.delete::<IgnoredAny>(api::SESSION_ROUTE).await;
    Ok(issued?)
}

/// Says so if a change has left the dashboard open, or has shut this command out.
async fn advise(client: &Client) {
    match client.get(api::SESSION_ROUTE).await {
        Ok(Session { login_required: false, .. }) => {
            complain("The dashboard requires no login until an account or a token has the admin role.");
        }
        Ok(Session { role: None, .. }) => complain(
            "Admin commands now need a token: `slotway token add NAME --role admin --login ACCOUNT` makes one.",
        ),
        _ => {}
    }
}

async fn list(target: &Target, route: &str, heading: &str) -> anyhow::Result<()> {
    let credentials: Vec<Credential> = target.quick()?.get(route).await?;
    if target.json {
        return output::answer(&credentials);
    }
    if credentials.is_empty() {
        say(format_args!("There are no {}s.", heading.to_lowercase()));
        return Ok(());
    }
    let row = |Credential { name, role, created_unix_ms, expires_unix_ms }| {
        let added = created_unix_ms.map_or("in the configuration".into(), output::time);
        [name, role.to_string(), added, expires_unix_ms.map_or("never".into(), output::time)]
    };
    table([heading, "ROLE", "ADDED", "EXPIRES"], credentials.into_iter().map(row));
    Ok(())
}

pub async fn whoami(target: Target) -> anyhow::Result<()> {
    let client = target.quick()?;
    let session: Session = client.get(api::SESSION_ROUTE).await?;
    output::answer(&session)?;
    match session {
        // A route that needs a login tells why this caller has none.
        Session { role: None, .. } => drop(client.get::<IgnoredAny>(api::COLOCATION_ROUTE).await?),
        _ if target.json => {}
        Session { name: Some(name), role: Some(role), .. } => say(format_args!("{name} ({role})")),
        Session { name: None, .. } => say("anonymous (admin, since the dashboard requires no login)"),
    }
    Ok(())
}
