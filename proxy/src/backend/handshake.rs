//! Dials a server and logs in.

use slotway_link::{self as link, Address, CallError, Info, InvalidAddress, Stream};
use slotway_protocol::Value;
use slotway_topology::access::{Role, group_user_name, user_name};

use super::connection::{Connection, Spec};
use crate::base::buffer::Buffer;
use crate::base::version::Version;

/// Ends the error for a server that takes no more connections.
pub const FULL: &str = "has no connection left: it is at its maxclients";

/// Sockets that are ready for requests, each with the bytes that arrived after the handshake.
pub struct Sockets {
    pub main: (Stream, Buffer),
    /// Carries the pushes, if the observer wants them apart.
    pub side: Option<(Stream, Buffer)>,
    pub name: SocketName,
}

/// How a server knows a socket.
#[derive(Clone)]
pub struct SocketName {
    pub id: i64,
    /// A filter for CLIENT KILL, by which another server's socket with the same id is spared.
    pub filter: (&'static str, String),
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
    #[error("{0} {FULL}")]
    Full(Address),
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
    let needs_side = connection.observer.as_ref().is_some_and(|observer| observer.has_side_socket());
    let side = if needs_side { Some(log_in(connection, &address, Spec::LISTENING).await?) } else { None };
    let (mut main, name) = log_in(connection, &address, connection.spec).await?;
    let side_id = side.as_ref().map(|(_, name)| name.id);
    let version =
        connection.context.versions.borrow().get(&connection.group).copied().unwrap_or(Version::OLDEST);
    if let Some(setup) = connection.observer.as_ref().and_then(|observer| observer.setup(version, side_id)) {
        let args: Vec<_> = setup.view().args().collect();
        main.call(&args).await.map_err(|error| unready(&address, error))?;
    }
    let parts = |socket: link::Connection| {
        let (stream, input) = socket.into_parts();
        (stream, Buffer::from_slice(&input))
    };
    Ok(Sockets { main: parts(main), side: side.map(|(socket, _)| parts(socket)), name })
}

/// Another socket to the server of `connection`, for questions that cannot wait behind its requests.
pub async fn connect_aside(connection: &Connection) -> Result<link::Connection, Unready> {
    Ok(log_in(connection, &address(connection)?, Spec::CONTROL).await?.0)
}

fn unready(address: &Address, error: CallError) -> Unready {
    match error {
        _ if error.has_code("WRONGPASS") => Unready::NotAdmitted(address.clone()),
        _ if error.has_code("BUSY") => Unready::Busy(error.to_string()),
        _ if error.to_string().contains("ERR max number of clients") => Unready::Full(address.clone()),
        _ => Unready::Failed(address.clone(), error),
    }
}

async fn log_in(
    connection: &Connection,
    address: &Address,
    spec: Spec,
) -> Result<(link::Connection, SocketName), Unready> {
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
    commands.push(vec!["CLIENT", "INFO"]);
    let is_refusal = |reply: &Value| {
        reply.as_error().is_some_and(|error| !error.starts_with(b"BUSY ") && !error.starts_with(b"MISCONF "))
    };
    let mut replies = socket.pipeline_until(&commands, is_refusal).await.map_err(failed)?;
    let about_socket = (replies.len() == commands.len()).then(|| replies.pop()).flatten();
    let mut fields = about_socket.as_ref().and_then(Value::as_str).unwrap_or_default().split(' ');
    let seen_address = fields.find_map(|field| field.strip_prefix("addr="));
    let filter = seen_address.map_or_else(|| ("USER", user.clone()), |address| ("ADDR", address.into()));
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
        let info = Info::fetch_replication(&mut socket).await.map_err(failed)?;
        if info.field("master_link_status") != Some("up") {
            return Err(Unready::NotInSync(address.clone()));
        }
    }
    Ok((socket, SocketName { id, filter }))
}
