//! `config check`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Serialize;
use toml::Value;

use super::schema::Schema;
use super::{Layers, ServerConfig, file};
use crate::output::{answer, say, table};

const HIDDEN: &str = "(secret)";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Read a file and the SLOTWAY_* variables as a server would, and list the settings or name the fault
    ///
    /// Secrets and certificates are read too. Nothing is started, dialled or written.
    Check(CheckArguments),
}

#[derive(clap::Args)]
pub struct CheckArguments {
    /// A proxy's or a dashboard's TOML file, or a node's redis.conf
    #[arg(env = "SLOTWAY_CONFIG")]
    file: PathBuf,
    /// Whose file it is [default: judged by its name and its keys]
    #[arg(long = "for", value_name = "SERVER")]
    server: Option<Server>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Server {
    Proxy,
    Dashboard,
    Node,
}

#[derive(Serialize)]
struct Report {
    server: Server,
    settings: Vec<Row>,
    notices: Vec<String>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    value: Value,
    from: String,
}

pub fn run(Command::Check(arguments): Command) -> anyhow::Result<()> {
    let path = &arguments.file;
    let server = arguments.server.map_or_else(|| recognise(path), Ok)?;
    let (name, checked) = match server {
        Server::Proxy => ("proxy", check::<slotway_proxy::Config>(path)),
        Server::Dashboard => ("dashboard", check::<slotway_dashboard::Config>(path)),
        Server::Node => ("node", check_node(path)),
    };
    let (settings, notices) = checked.with_context(|| format!("a {name} would not start"))?;
    if arguments.json {
        return answer(&Report { server, settings, notices });
    }
    if !settings.is_empty() {
        let rows = settings.into_iter().map(|row| [row.name, row.value.to_string(), row.from]);
        table(["SETTING", "VALUE", "FROM"], rows);
    }
    notices.iter().for_each(|notice| say(format_args!("Note: {notice}.")));
    say(format_args!("These settings are good for a {name}."));
    Ok(())
}

fn recognise(path: &Path) -> anyhow::Result<Server> {
    if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("conf")) {
        return Ok(Server::Node);
    }
    let entries = file::read(path)?;
    let known = |schema: Schema| entries.iter().filter(|entry| schema.find(&entry.name).is_ok()).count();
    let named_dashboard = path.file_name().is_some_and(|name| name.to_string_lossy().contains("dashboard"));
    let as_dashboard = known(Schema::of::<slotway_dashboard::Config>()) + usize::from(named_dashboard);
    let is_dashboard = as_dashboard > known(Schema::of::<slotway_proxy::Config>());
    Ok(if is_dashboard { Server::Dashboard } else { Server::Proxy })
}

fn check<C: ServerConfig>(path: &Path) -> anyhow::Result<(Vec<Row>, Vec<String>)> {
    let values = Layers { file: Some(path.to_owned()), ..Layers::default() }.read::<C>()?;
    values.build::<C>()?;
    let rows = values.0.into_iter().map(|(name, given)| {
        let value = if given.is_secret { HIDDEN.into() } else { given.value };
        Row { name: name.to_owned(), value, from: given.place }
    });
    Ok((rows.collect(), Vec::new()))
}

fn check_node(path: &Path) -> anyhow::Result<(Vec<Row>, Vec<String>)> {
    let checked = slotway_node::check_config(path)?;
    let rows = checked.settings.into_iter().map(|(name, value)| Row {
        name: name.to_owned(),
        value: value.as_deref().unwrap_or(HIDDEN).into(),
        from: path.display().to_string(),
    });
    Ok((rows.collect(), checked.notices))
}
