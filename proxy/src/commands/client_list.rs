//! The CLIENT subcommands that look at or act on other connections. They cover all proxies, except on the cluster port,
//! whose clients ask each node.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::number::parse_i64;
use slotway_topology::api::{ClientFilter, ClientType};

use crate::base::arguments;
use crate::base::fault::{Fault, Outcome, integer, ok};
use crate::client::{describe, kill_clients, list_clients, matches, unblock_client};
use crate::peers::Question;
use crate::session::Session;

pub(super) async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    match command.id {
        CommandId::ClientInfo => session.text(describe(&session.client)),
        CommandId::ClientList => list(session, request).await,
        CommandId::ClientKill => kill(session, request).await,
        _ => unblock(session, request).await,
    }
}

async fn list(session: &Session, request: Request<'_>) -> Outcome {
    let mut filter = ClientFilter::default();
    if request.len() == 4 && request.arg_is(2, "type") {
        filter.client_type = Some(client_type(request, 3)?);
    } else if request.len() > 3 && request.arg_is(2, "id") {
        let ids = request.args().skip(3).map(|id| Some(parse_i64(id)? as u64)).collect::<Option<_>>();
        filter.ids = Some(ids.ok_or_else(|| Fault::new("ERR Invalid client ID"))?);
    } else if request.len() != 2 {
        return Err(Fault::syntax());
    }
    let mut lines = list_clients(session.clients(), filter.clone()).await;
    if covers_others(session) && !has_found_all(&filter, lines.len()) {
        for answer in session.listeners.peers.ask::<Vec<_>>(Question::ListClients(filter)).await {
            lines.extend(answer?);
        }
        // In a takeover a client is on both proxies for a moment.
        lines.sort_unstable();
        lines.dedup_by_key(|(id, _)| *id);
    }
    session.text(lines.into_iter().map(|(_, line)| line).collect::<String>())
}

fn covers_others(session: &Session) -> bool {
    !session.is_cluster_client() && session.routes().topology.epoch > 0
}

fn has_found_all(filter: &ClientFilter, found: usize) -> bool {
    filter.ids.as_ref().is_some_and(|ids| found >= ids.len())
}

async fn kill(session: &mut Session, request: Request<'_>) -> Outcome {
    let (mut filter, by_address) = (ClientFilter::default(), request.len() == 3);
    if by_address {
        filter.address = Some(text(request.arg(2)));
    } else {
        filter = kill_filter(session, request)?;
    }
    // The killer itself is closed after its reply.
    let kills_itself = matches(&session.client, &filter);
    session.quitting |= kills_itself;
    filter.except = Some(session.client.id);
    let mut killed = usize::from(kills_itself) + kill_clients(session.clients(), filter.clone()).await;
    if covers_others(session) && !has_found_all(&filter, killed) {
        let answers = session.listeners.peers.ask::<usize>(Question::KillClients(filter.clone())).await;
        killed += answers.iter().flatten().sum::<usize>();
        if let Some(Err(fault)) = answers.iter().find(|it| it.is_err() && !has_found_all(&filter, killed)) {
            let cause = fault.cause();
            return Err(Fault::in_doubt(format_args!(
                "{killed} were closed, but {}",
                cause.trim_start_matches("ERR ")
            )));
        }
    }
    match killed {
        0 if by_address => Err(Fault::new("ERR No such client")),
        _ if by_address => ok(),
        count => integer(count),
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn kill_filter(session: &Session, request: Request<'_>) -> Result<ClientFilter, Fault> {
    let own_id = session.client.id;
    let mut filter = ClientFilter::default();
    filter.except = Some(own_id);
    for at in (2..request.len()).step_by(2) {
        let value = request.get(at + 1).ok_or_else(Fault::syntax)?;
        let positive = |what: &str| {
            parse_i64(value)
                .filter(|&number| number > 0)
                .ok_or_else(|| Fault::new(format!("ERR {what} should be greater than 0")))
        };
        match request.arg(at).to_ascii_lowercase().as_slice() {
            b"id" => filter.ids = Some(vec![positive("client-id")? as u64]),
            b"maxage" => filter.min_age_seconds = positive("maxage")? as u64,
            b"type" => filter.client_type = Some(client_type(request, at + 1)?),
            b"addr" => filter.address = Some(text(value)),
            b"laddr" => filter.local_address = Some(text(value)),
            b"user" if session.client.clients.accounts().get(value).is_some() => {
                filter.user = Some(value.into())
            }
            b"user" => return Err(Fault::quoting("ERR No such user '", value, "'")),
            b"skipme" => {
                let skip = arguments::choice(request, at + 1, &[("yes", true), ("no", false)])
                    .ok_or_else(Fault::syntax)?;
                filter.except = skip.then_some(own_id);
            }
            _ => return Err(Fault::syntax()),
        }
    }
    Ok(filter)
}

fn client_type(request: Request<'_>, position: usize) -> Result<ClientType, Fault> {
    use ClientType::{Normal, Pubsub, Replication};
    let kinds = [
        ("normal", Normal),
        ("pubsub", Pubsub),
        ("master", Replication),
        ("replica", Replication),
        ("slave", Replication),
    ];
    arguments::choice(request, position, &kinds)
        .ok_or_else(|| Fault::quoting("ERR Unknown client type '", request.arg(position), "'"))
}

async fn unblock(session: &Session, request: Request<'_>) -> Outcome {
    let with_error = match request.len() {
        3 => false,
        4 => arguments::choice(request, 3, &[("timeout", false), ("error", true)])
            .ok_or_else(|| Fault::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?,
        _ => return Err(arguments::subcommand_syntax(request)),
    };
    let client = arguments::integer(request.arg(2))? as u64;
    let mut was_blocked = unblock_client(session.clients(), client, with_error).await;
    if was_blocked.is_none() && covers_others(session) {
        was_blocked = session.listeners.peers.find(Question::Unblock { client, with_error }).await?;
    }
    integer(u8::from(was_blocked.unwrap_or(false)))
}
