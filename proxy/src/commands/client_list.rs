//! The CLIENT subcommands that look at or act on this proxy's other connections.

use slotway_protocol::Request;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::number::parse_i64;

use crate::base::arguments;
use crate::base::fault::{Fault, Outcome, integer, ok};
use crate::client::{Client, Unblock, describe};
use crate::session::Session;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientType {
    Normal,
    Subscriber,
    /// A replica or a primary, which a proxy never has.
    Replication,
}

/// Conditions that a client must all meet.
#[derive(Default)]
struct Filter {
    ids: Option<Vec<i64>>,
    kind: Option<ClientType>,
    peer: Option<Vec<u8>>,
    local: Option<Vec<u8>>,
    user: Option<Vec<u8>>,
    min_age_seconds: u64,
    except: Option<u64>,
}

pub(super) async fn run(session: &mut Session, command: &Command, request: Request<'_>) -> Outcome {
    match command.id {
        CommandId::ClientInfo => session.text(describe(&session.client)),
        CommandId::ClientList => list(session, request).await,
        CommandId::ClientKill => kill(session, request).await,
        _ => unblock(session, request).await,
    }
}

async fn list(session: &Session, request: Request<'_>) -> Outcome {
    let mut filter = Filter::default();
    if request.len() == 4 && request.arg_is(2, "type") {
        filter.kind = Some(kind(request, 3)?);
    } else if request.len() > 3 && request.arg_is(2, "id") {
        let ids = request.args().skip(3).map(parse_i64).collect::<Option<_>>();
        filter.ids = Some(ids.ok_or_else(|| Fault::new("ERR Invalid client ID"))?);
    } else if request.len() != 2 {
        return Err(Fault::syntax());
    }
    let lines = session.clients().ask_all(move |clients| {
        clients
            .all()
            .iter()
            .filter(|client| filter.matches(client))
            .map(|client| (client.id, describe(client)))
            .collect::<Vec<_>>()
    });
    let mut lines = lines.await.concat();
    lines.sort();
    session.text(lines.into_iter().map(|(_, line)| line).collect::<String>())
}

async fn kill(session: &mut Session, request: Request<'_>) -> Outcome {
    let (own_id, by_address) = (session.client.id, request.len() == 3);
    let filter = if by_address {
        Filter { peer: Some(request.arg(2).to_vec()), ..Filter::default() }
    } else {
        kill_filter(session, request)?
    };
    // The killer itself is closed after its reply.
    session.quitting |= filter.matches(&session.client);
    let killed = session.clients().ask_all(move |clients| {
        let victims: Vec<_> = clients.all().into_iter().filter(|client| filter.matches(client)).collect();
        victims.iter().filter(|client| client.id != own_id).for_each(|client| client.close());
        victims.len()
    });
    match killed.await.into_iter().sum::<usize>() {
        0 if by_address => Err(Fault::new("ERR No such client")),
        _ if by_address => ok(),
        count => integer(count),
    }
}

fn kill_filter(session: &Session, request: Request<'_>) -> Result<Filter, Fault> {
    let own_id = session.client.id;
    let mut filter = Filter { except: Some(own_id), ..Filter::default() };
    for at in (2..request.len()).step_by(2) {
        let value = request.get(at + 1).ok_or_else(Fault::syntax)?;
        let positive = |what: &str| {
            parse_i64(value)
                .filter(|&number| number > 0)
                .ok_or_else(|| Fault::new(format!("ERR {what} should be greater than 0")))
        };
        match request.arg(at).to_ascii_lowercase().as_slice() {
            b"id" => filter.ids = Some(vec![positive("client-id")?]),
            b"maxage" => filter.min_age_seconds = positive("maxage")? as u64,
            b"type" => filter.kind = Some(kind(request, at + 1)?),
            b"addr" => filter.peer = Some(value.to_vec()),
            b"laddr" => filter.local = Some(value.to_vec()),
            b"user" if session.client.clients.accounts().get(value).is_some() => {
                filter.user = Some(value.to_vec())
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

fn kind(request: Request<'_>, position: usize) -> Result<ClientType, Fault> {
    use ClientType::{Normal, Replication, Subscriber};
    let kinds = [
        ("normal", Normal),
        ("pubsub", Subscriber),
        ("master", Replication),
        ("replica", Replication),
        ("slave", Replication),
    ];
    arguments::choice(request, position, &kinds)
        .ok_or_else(|| Fault::quoting("ERR Unknown client type '", request.arg(position), "'"))
}

async fn unblock(session: &Session, request: Request<'_>) -> Outcome {
    let how = match request.len() {
        3 => Unblock::Timeout,
        4 => arguments::choice(request, 3, &[("timeout", Unblock::Timeout), ("error", Unblock::Error)])
            .ok_or_else(|| Fault::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?,
        _ => return Err(arguments::subcommand_syntax(request)),
    };
    let id = arguments::integer(request.arg(2))? as u64;
    let unblocked = session
        .clients()
        .ask_all(move |clients| clients.get(id).is_some_and(|client| client.unblock(how)))
        .await;
    integer(u8::from(unblocked.contains(&true)))
}

impl Filter {
    fn matches(&self, client: &Client) -> bool {
        let kind =
            if client.profile.borrow().is_subscriber() { ClientType::Subscriber } else { ClientType::Normal };
        !client.is_closed()
            && self.except != Some(client.id)
            && self.ids.as_ref().is_none_or(|ids| ids.contains(&(client.id as i64)))
            && self.kind.is_none_or(|wanted| wanted == kind)
            && self.peer.as_ref().is_none_or(|peer| client.peer.to_string().as_bytes() == peer)
            && self.local.as_ref().is_none_or(|local| client.local.to_string().as_bytes() == local)
            && self.user.as_ref().is_none_or(|name| client.login.account().user.name == *name)
            && client.thread.now_seconds() - client.created_at >= self.min_age_seconds
    }
}
