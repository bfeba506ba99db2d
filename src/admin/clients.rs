//! `clients` and `clients kill`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::ensure;
use slotway_topology::Blob;
use slotway_topology::api::{
    self, ClientFilter, ClientList, ClientType, ClientsRequest, KillClientsRequest, ListedClient,
};

use super::{Consent, Target};
use crate::output::{answer, complain, count, list, plain, say, table};

/// How many of the clients a plan shows.
const SHOWN_IN_PLAN: usize = 10;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    filter: Filter,
    /// How many to show, up to 5000
    #[arg(long, short = 'n', value_name = "N", default_value_t = api::DEFAULT_LISTED_CLIENTS)]
    limit: usize,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Close the connections of the clients that match
    Kill {
        /// Allow it without a filter, which closes every client
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        consent: Consent,
    },
}

// They are global, so that one which is given before `kill` narrows it too.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters, which must all match")]
struct Filter {
    /// The client's id, or several with commas between them
    #[arg(long, global = true, value_delimiter = ',')]
    id: Option<Vec<u64>>,
    /// The client's own address
    #[arg(long, global = true, value_name = "HOST:PORT")]
    address: Option<String>,
    /// The user as which it is logged in
    #[arg(long, global = true)]
    user: Option<OsString>,
    /// What it gave to CLIENT SETNAME
    #[arg(long, global = true)]
    name: Option<String>,
    /// Whether it is a subscriber
    #[arg(long = "type", global = true, value_name = "TYPE")]
    client_type: Option<Type>,
    /// The address or id of its proxy
    #[arg(long, global = true)]
    proxy: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Type {
    Normal,
    Pubsub,
}

pub async fn run(Arguments { command, filter: given, limit, target }: Arguments) -> anyhow::Result<()> {
    let mut filter = ClientFilter::default();
    (filter.ids, filter.address, filter.name) = (given.id, given.address, given.name);
    filter.user = given.user.map(|user| Blob(user.into_vec()));
    filter.client_type = given.client_type.map(|wanted| match wanted {
        Type::Normal => ClientType::Normal,
        Type::Pubsub => ClientType::Pubsub,
    });
    if let Some(Command::Kill { all, consent }) = command {
        let mut request = KillClientsRequest::default();
        (request.filter, request.proxy, request.all, request.dry_run) = (filter, given.proxy, all, true);
        return kill(request, &consent, &target).await;
    }
    let mut request = ClientsRequest::default();
    (request.filter, request.proxy, request.limit) = (filter, given.proxy, Some(limit));
    let found: ClientList = target.patient()?.post(api::CLIENTS_ROUTE, &request).await?;
    if target.json {
        answer(&found)?;
    } else {
        show(&found.clients);
        match (found.matched, found.clients.len()) {
            (all, shown) if all == shown => say(format_args!("{}.", clients(all))),
            (all, shown) => say(format_args!("{shown} of {}. Use a filter, or --limit.", clients(all))),
        }
    }
    name_unanswered(&found);
    ensure!(found.unanswered.is_empty(), "the list is incomplete");
    Ok(())
}

async fn kill(mut request: KillClientsRequest, consent: &Consent, target: &Target) -> anyhow::Result<()> {
    let client = target.patient()?;
    let plan: ClientList = client.post(api::KILL_CLIENTS_ROUTE, &request).await?;
    show(&plan.clients[..plan.clients.len().min(SHOWN_IN_PLAN)]);
    let (verb, rest) = (if consent.dry_run { "Would" } else { "Will" }, plan.matched > SHOWN_IN_PLAN);
    let shown = if rest { ", of which these are the first" } else { "" };
    say(format_args!("{verb} close {}{shown}.", clients(plan.matched)));
    name_unanswered(&plan);
    if consent.dry_run || plan.matched == 0 {
        answer(&plan)?;
        ensure!(plan.unanswered.is_empty(), "the plan is incomplete, and nothing was changed");
        return Ok(());
    }
    consent.confirm()?;
    request.dry_run = false;
    let killed: ClientList = client.post(api::KILL_CLIENTS_ROUTE, &request).await?;
    say(format_args!("Closed {}.", clients(killed.matched)));
    answer(&killed)?;
    name_unanswered(&killed);
    ensure!(killed.unanswered.is_empty(), "clients that match may still be connected");
    Ok(())
}

fn clients(number: usize) -> String {
    count(number, "client", "clients")
}

fn show(clients: &[ListedClient]) {
    let row = |client: &ListedClient| {
        let field = |name| list(client.fields.get(name).filter(|value| !value.is_empty()));
        let [address, user, name, age, idle, flags, database, command] =
            ["addr", "user", "name", "age", "idle", "flags", "db", "cmd"].map(field);
        [
            client.id.to_string(),
            client.proxy.clone(),
            address,
            user,
            age,
            idle,
            flags,
            database,
            command,
            name,
        ]
    };
    if !clients.is_empty() {
        let headings = ["ID", "PROXY", "ADDRESS", "USER", "AGE", "IDLE", "FLAGS", "DB", "COMMAND", "NAME"];
        table(headings, clients.iter().map(row));
        say("");
    }
}

fn name_unanswered(list: &ClientList) {
    for proxy in &list.unanswered {
        complain(plain(&format!("The proxy at {} {}.", proxy.address, proxy.cause)));
    }
}
