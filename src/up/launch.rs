//! Bringing the parts up in order: data servers, dashboard, groups, proxies.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use slotway_link::http::{Client, Url};
use slotway_link::{Address, Connection};
use slotway_topology::api::{self, CreateRequest, NewGroups, ServerState, Session, Status};

use super::access::Tokens;
use super::layout::{Layout, store_folder};
use super::ports::Ports;
use super::processes::{Kind, Part, Processes};
use super::{Arguments, Backend};
use crate::output::{complain, count, list, say, table};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// Every group is down for a moment after a restart, until the dashboard has compared its servers.
const EXAMINATION_TIME: Duration = Duration::from_secs(3);
const API_TIMEOUT: Duration = Duration::from_secs(60);

/// Returns once clients can connect, having said how.
pub(super) async fn cluster(arguments: &Arguments, processes: &mut Processes) -> anyhow::Result<()> {
    let folder = &arguments.dir;
    let tokens = Tokens::from_variables()?;
    let mut layout = Layout::load(arguments)?;
    if layout.backend == Backend::Redis {
        require_redis_server()?;
    }
    let mut ports = Ports::default();
    ports.avoid(layout.servers.iter().map(|server| server.port));
    let first_port = ports.exactly(arguments.port, "--port").await?;
    let http_port = ports.exactly(arguments.http_port, "--http-port").await?;
    layout.place_servers(folder, &mut ports).await?;

    start_servers(&layout, folder, processes).await?;
    let url = Url::from(Address::loopback(http_port));
    let mut dashboard = slotway("dashboard")?;
    dashboard.args(["--listen", &url.address.to_string(), "--store"]).arg(store_folder(folder));
    tokens.give_to_dashboard(&mut dashboard);
    processes.start(Kind::Dashboard, "dashboard", http_port, dashboard)?;
    let client = Client::new(vec![url.clone()], API_TIMEOUT).with_token(tokens.admin.clone());
    let session = async || Ok(client.get::<Session>(api::SESSION_ROUTE).await?);
    ensure!(
        processes.wait_for("the dashboard", session).await?.role.is_some(),
        "this cluster requires a login: put a token of your choice, of 16 characters or more, in SLOTWAY_TOKEN"
    );
    let status = form_groups(&layout, &client, processes).await?;

    for number in 0..arguments.proxies {
        let port = match number {
            0 => first_port,
            _ => ports.preferably(first_port.saturating_add(number.into())).await?,
        };
        let mut proxy = slotway("proxy")?;
        proxy.args(["--listen", &Address::loopback(port).to_string(), "--dashboard", &url.to_string()]);
        proxy.args(["--admin-listen", &Address::loopback(ports.any().await?).to_string()]);
        tokens.give_to_proxy(&mut proxy);
        let name = format!("proxy-{}", number + 1);
        processes.start(Kind::Proxy, &name, port, proxy)?;
        let is_ready = async || match answers(port, &["EXISTS", "ready"]).await {
            Err(_) if !outages(&client).await?.is_empty() => answers(port, &["PING"]).await,
            outcome => outcome,
        };
        processes.wait_for(&name, is_ready).await?;
    }
    // Asked first, since a user may kill the dashboard as soon as the cluster is said to be ready.
    let outages = outages(&client).await?;
    announce(arguments, processes.parts(), &status, first_port, &url);
    if tokens.admin.is_some() {
        say("\nThe dashboard requires a login or a token: see `slotway account` and `slotway token`.");
    }
    outages.into_iter().for_each(complain);
    Ok(())
}

/// Groups whose servers came back without all their data. Ending such an outage takes a running dashboard,
/// so it is no reason not to start.
async fn outages(client: &Client) -> anyhow::Result<Vec<String>> {
    let status: Status = client.get(api::STATUS_ROUTE).await?;
    Ok(status
        .health
        .iter()
        .filter_map(|health| Some(api::outage_advice(&health.group, health.obstacle.as_ref()?)))
        .collect())
}

fn slotway(subcommand: &str) -> io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(subcommand);
    Ok(command)
}

/// Checked before the folder is tied to this backend.
fn require_redis_server() -> anyhow::Result<()> {
    Command::new("redis-server").arg("--version").output().map(drop).map_err(|error| match error.kind() {
        ErrorKind::NotFound => anyhow!("--backend redis needs redis-server on PATH"),
        _ => anyhow!("cannot run redis-server: {error}"),
    })
}

async fn start_servers(layout: &Layout, folder: &Path, processes: &mut Processes) -> anyhow::Result<()> {
    for server in &layout.servers {
        let data = folder.join(&server.name);
        std::fs::create_dir_all(&data)?;
        let mut command = match layout.backend {
            Backend::Node => slotway("node")?,
            Backend::Redis => Command::new("redis-server"),
        };
        command.args(["--port", &server.port.to_string(), "--bind", "127.0.0.1"]);
        command.args(["--repl-diskless-sync-delay", "0", "--dir"]).arg(data);
        processes.start(Kind::Server, &server.name, server.port, command)?;
    }
    for server in &layout.servers {
        // Unlike PING, this is refused by every version for as long as it is loading.
        processes.wait_for(&server.name, async || answers(server.port, &["DBSIZE"]).await).await?;
    }
    Ok(())
}

async fn answers(port: u16, command: &[&str]) -> anyhow::Result<()> {
    Connection::connect(&Address::loopback(port), None, PROBE_TIMEOUT).await?.call(command).await?;
    Ok(())
}

/// Creates the groups unless an earlier run did, and waits until this folder's servers are in sync. Servers
/// that the user added are not waited for, since `up` does not start them.
async fn form_groups(layout: &Layout, client: &Client, processes: &mut Processes) -> anyhow::Result<Status> {
    let status = async || Ok(client.get::<Status>(api::STATUS_ROUTE).await?);
    let ours: Vec<_> =
        layout.servers.iter().map(|server| Address::loopback(server.port).to_string()).collect();
    if processes.wait_for("the dashboard", status).await?.groups.is_empty() {
        let replicas = layout.replicas.into();
        let request =
            CreateRequest { servers: ours.clone(), replicas, adopt: false, dry_run: false, detach: false };
        client.post::<NewGroups>(api::CLUSTER_ROUTE, &request).await?;
    }
    let started = Instant::now();
    let in_sync = async || {
        let status = status().await?;
        let stays_down = |name: &String| {
            started.elapsed() > EXAMINATION_TIME
                && status.groups.iter().any(|group| group.name == *name && group.down)
        };
        for server in status
            .servers
            .iter()
            .filter(|server| ours.contains(&server.address) && !stays_down(&server.group))
        {
            ensure!(server.state == ServerState::Up, "{} {}", server.address, list(&server.problems));
        }
        Ok(status)
    };
    processes.wait_for("the replicas", in_sync).await
}

fn announce(arguments: &Arguments, parts: &[Part], status: &Status, port: u16, url: &Url) {
    let row = |part: &Part| {
        let address = Address::loopback(part.port).to_string();
        let server = status.servers.iter().find(|server| server.address == address);
        let role = server.map(|server| {
            format!("{} of {}", if server.primary { "primary" } else { "replica" }, server.group)
        });
        [part.name.clone(), part.pid().to_string(), address, role.unwrap_or_default()]
    };
    table(["PART", "PID", "ADDRESS", "ROLE"], parts.iter().map(row));
    say(format_args!(
        "\nSlotway is ready, with {groups} and {proxies}. Ctrl-C stops it.\n\n  \
         Connect:        redis-cli -p {port}\n  \
         Web page:       {url}/\n  \
         Inspect:        slotway status --dashboard {url}\n  \
         Data and logs:  {folder}",
        groups = count(status.groups.len(), "group", "groups"),
        proxies = count(arguments.proxies.into(), "proxy", "proxies"),
        folder = arguments.dir.display(),
    ));
}
