//! Dials a server and logs in.

use slotway_link::{self as link, Address, CallError, Info, InvalidAddress, Stream};
use slotway_protocol::{Protocol, Value};
use slotway_topology::access::{Role, group_user_name, user_name};

use super::connection::{Connection, Spec};
use crate::base::buffer::Buffer;
use crate::base::version::Version;

/// Sockets that are ready for requests, each with the bytes that arrived after the handshake.
pub struct Sockets {
    pub main: (Stream, Buffer),
    /// Carries the pushes of a RESP2 connection.
    pub side: Option<(Stream, Buffer)>,
    pub server_id: i64,
}

/// Why a server cannot be used yet.
#[derive(Debug, thiserror::Error)]
pub enum Unready {
    #[error("it was removed")]
    Removed,
    #[error(transparent)]
    Address(#[from] InvalidAddress),
    #[error("{0} has not been cleared for this proxy by the dashboard")]
    NotAdmitted(Address),
    #[error(
        "{0} is not cleared for this group: it is another group's server, or has not been cleared for this proxy \
         by the dashboard"
    )]
    NotOfGroup(Address),
    #[error("{0} is not a primary")]
    NotPrimary(Address),
    #[error("{0} is not in sync")]
    NotInSync(Address),
    /// It runs a script, and says this to every request.
    #[error("{0}")]
    Busy(String),
    #[error("cannot use {0}: {1}")]
    Failed(Address, CallError),
}

impl Unready {
    /// Whether nothing listens at the address.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Failed(_, error) if error.is_refused())
    }
}

fn address(connection: &Connection) -> Result<Address, Unready> {
    Ok(match &connection.replica {
        Some(replica) => replica.address.parse()?,
        None => {
            connection.context.gate.routes().primary(connection.group).ok_or(Unready::Removed)?.parse()?
        }
    })
}

pub async fn connect(connection: &Connection) -> Result<Sockets, Unready> {
    let address = address(connection)?;
    let needs_side = connection.is_observed() && connection.spec.protocol == Protocol::Resp2;
    let side = if needs_side { Some(log_in(connection, &address, Spec::LISTENING).await?) } else { None };
    let (mut main, server_id) = log_in(connection, &address, connection.spec).await?;
    let side_id = side.as_ref().map(|(_, id)| *id);
    if let Some(setup) = connection.observer.as_ref().and_then(|observer| observer.setup(side_id)) {
        let args: Vec<_> = setup.view().args().collect();
        main.call(&args).await.map_err(|error| unready(&address, error))?;
    }
    let parts = |socket: link::Connection| {
        let (stream, input) = socket.into_parts();
        (stream, Buffer::from_slice(&input))
    };
    Ok(Sockets { main: parts(main), side: side.map(|(socket, _)| parts(socket)), server_id })
}

/// Another socket to the server of `connection`, for questions that cannot wait behind its requests.
pub async fn connect_aside(connection: &Connection) -> Result<link::Connection, Unready> {
    Ok(log_in(connection, &address(connection)?, Spec::CONTROL).await?.0)
}

fn unready(address: &Address, error: CallError) -> Unready {
    match error {
        _ if error.has_code("WRONGPASS") => Unready::NotAdmitted(address.clone()),
        _ if error.has_code("BUSY") => Unready::Busy(error.to_string()),
        _ => Unready::Failed(address.clone(), error),
    }
}

/// Returns the socket and the server's id for it.
async fn log_in(
    connection: &Connection,
    address: &Address,
    spec: Spec,
) -> Result<(link::Connection, i64), Unready> {
    let (thread, failed) = (&connection.context.thread, |error| unready(address, error));
    let (process, timeout) = (&thread.process, thread.config().connect_timeout.0);
    let mut socket = process.tls.backend.connect(address, None, timeout).await.map_err(failed)?;

    let (protocol, database) = (spec.protocol.number().to_string(), spec.database.to_string());
    let (id, secret) = (&process.identity.id, &process.identity.secret);
    let user = user_name(id, spec.role);
    let group_user = process.health.has_group_users().then(|| group_user_name(id, connection.group));
    // The rest runs even if this fails, but touches no data.
    let mut commands = Vec::from_iter(group_user.iter().map(|user| vec!["AUTH", user, secret]));
    commands.extend([vec!["HELLO", &protocol, "AUTH", &user, secret], vec!["PING"]]);
    commands.extend((spec.database != 0).then(|| vec!["SELECT", &database]));
    commands.extend(spec.no_touch.then(|| vec!["CLIENT", "NO-TOUCH", "ON"]));
    let is_refusal = |reply: &Value| {
        reply.as_error().is_some_and(|error| !error.starts_with(b"BUSY ") && !error.starts_with(b"MISCONF "))
    };
    let replies = socket.pipeline_until(&commands, is_refusal).await.map_err(failed)?;
    let mut replies = replies.into_iter().map(CallError::check);
    if group_user.is_some() {
        replies.next().expect("AUTH was sent").map_err(|error| match error.has_code("WRONGPASS") {
            true => Unready::NotOfGroup(address.clone()),
            false => failed(error),
        })?;
    }
    let hello = replies.next().expect("HELLO was sent").map_err(|error| match error.has_code("NOPERM") {
        // HELLO failed without a reply, and this is the answer to the group user's PING.
        true if group_user.is_some() => Unready::NotAdmitted(address.clone()),
        _ => failed(error),
    })?;
    // PING is there to find a server that is loading or busy. One that cannot save still serves reads, and a busy
    // one has to be reachable for SCRIPT KILL.
    let is_harmless = |error: &CallError| {
        error.has_code("MISCONF") || (error.has_code("BUSY") && spec.role == Role::Control)
    };
    let pinged = replies.next().and_then(Result::err).filter(|error| !is_harmless(error));
    if let Some(error) = pinged.or_else(|| replies.find_map(Result::err)) {
        return Err(failed(error));
    }

    let (Some(version), Some(id)) =
        (Version::from_hello(&hello), hello.field("id").and_then(Value::as_integer))
    else {
        return Err(failed(CallError::Reply("its answer to HELLO is not Redis's".into())));
    };
    if connection.replica.is_none() {
        if hello.field("role").and_then(Value::as_str) != Some("master") {
            return Err(Unready::NotPrimary(address.clone()));
        }
        connection.context.versions.borrow_mut().insert(connection.group, version);
    } else {
        // It may have restarted empty since it was found fresh.
        let info = socket.call(&["INFO", "replication"]).await.map_err(failed)?;
        if Info::new(info.as_bytes().unwrap_or_default()).field("master_link_status") != Some("up") {
            return Err(Unready::NotInSync(address.clone()));
        }
    }
    Ok((socket, id))
}
