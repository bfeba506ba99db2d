//! Makes a connection fit for a lane.

use std::fmt;

use slotway_link::{Address, CallError, Connection, Info, InvalidAddress, Stream};
use slotway_protocol::{Protocol, Value};
use slotway_topology::access::{group_user_name, user_name};

use super::lane::{Lane, Spec};
use crate::buffer::Buffer;

/// A server's major, minor and patch version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16, pub u16, pub u16);

impl Version {
    /// The oldest Redis that a cluster accepts.
    pub const OLDEST: Self = Self(6, 2, 0);
    /// The first with functions and ACL selectors.
    pub const REDIS_7: Self = Self(7, 0, 0);
    /// What every Valkey reports as its `redis_version`.
    const VALKEY: Self = Self(7, 2, 4);

    fn from_hello(hello: &Value) -> Option<Self> {
        if hello.field("server")?.as_str()? == "valkey" {
            return Some(Self::VALKEY);
        }
        let mut parts = hello.field("version")?.as_str()?.split('.').map(|part| part.parse().ok());
        Some(Self(parts.next()??, parts.next()??, parts.next()??))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}.{}", self.0, self.1, self.2)
    }
}

/// Sockets that are ready for requests, each with the bytes that arrived after the handshake.
pub struct Link {
    pub main: (Stream, Buffer),
    /// Carries the pushes of a RESP2 lane.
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
    #[error("cannot use {0}: {1}")]
    Failed(Address, CallError),
}

impl Unready {
    /// Whether nothing listens at the address.
    pub fn is_refused(&self) -> bool {
        matches!(self, Self::Failed(_, error) if error.is_refused())
    }
}

pub async fn connect(lane: &Lane) -> Result<Link, Unready> {
    let address: Address = match &lane.replica {
        Some(replica) => replica.address.parse()?,
        None => lane.worker.routes().group(lane.group).ok_or(Unready::Removed)?.primary.parse()?,
    };
    let needs_side = lane.observer.is_some() && lane.spec.protocol == Protocol::Resp2;
    let side = if needs_side { Some(log_in(lane, &address, Spec::LISTENING).await?) } else { None };
    let (mut connection, server_id) = log_in(lane, &address, lane.spec).await?;
    let side_id = side.as_ref().map(|(_, id)| *id);
    if let Some(setup) = lane.observer.as_ref().and_then(|observer| observer.setup(side_id)) {
        let args: Vec<_> = setup.view().args().collect();
        connection.call(&args).await.map_err(|error| Unready::Failed(address, error))?;
    }
    let parts = |connection: Connection| {
        let (stream, input) = connection.into_parts();
        (stream, Buffer::from_slice(&input))
    };
    Ok(Link { main: parts(connection), side: side.map(|(connection, _)| parts(connection)), server_id })
}

/// Returns the connection and the server's id for it.
async fn log_in(lane: &Lane, address: &Address, spec: Spec) -> Result<(Connection, i64), Unready> {
    let failed = |error: CallError| match error.has_code("WRONGPASS") {
        true => Unready::NotAdmitted(address.clone()),
        false => Unready::Failed(address.clone(), error),
    };
    let (identity, timeout) = (&lane.worker.shared.identity, lane.worker.config().connect_timeout.0);
    let mut connection =
        lane.worker.shared.tls.backend.connect(address, None, timeout).await.map_err(failed)?;

    let (protocol, database) = (spec.protocol.number().to_string(), spec.database.to_string());
    let user = user_name(&identity.id, spec.role);
    let group_user =
        lane.worker.shared.dashboard.has_group_users().then(|| group_user_name(&identity.id, lane.group));
    // The rest runs even if this fails, but touches no data.
    let mut commands = Vec::from_iter(group_user.iter().map(|user| vec!["AUTH", user, &identity.secret]));
    commands.extend([vec!["HELLO", &protocol, "AUTH", &user, &identity.secret], vec!["PING"]]);
    commands.extend((spec.database != 0).then(|| vec!["SELECT", &database]));
    commands.extend(spec.no_touch.then(|| vec!["CLIENT", "NO-TOUCH", "ON"]));
    let is_refusal = |reply: &Value| reply.as_error().is_some_and(|error| !error.starts_with(b"BUSY "));
    let replies = connection.pipeline_until(&commands, is_refusal).await.map_err(failed)?;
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
    for (index, reply) in replies.enumerate() {
        match reply {
            // PING is there to find a server that is loading. A busy one is left to say so to clients
            // itself, and has to be reachable for SCRIPT KILL.
            Err(error) if index > 0 || !error.has_code("BUSY") => return Err(failed(error)),
            _ => {}
        }
    }

    let (Some(version), Some(id)) =
        (Version::from_hello(&hello), hello.field("id").and_then(Value::as_integer))
    else {
        return Err(failed(CallError::Reply("its answer to HELLO is not Redis's".into())));
    };
    if lane.replica.is_none() {
        if hello.field("role").and_then(Value::as_str) != Some("master") {
            return Err(Unready::NotPrimary(address.clone()));
        }
        lane.worker.backends.versions.borrow_mut().insert(lane.group, version);
    } else {
        // It may have restarted empty since it was found fresh.
        let info = connection.call(&["INFO", "replication"]).await.map_err(failed)?;
        if Info::new(info.as_bytes().unwrap_or_default()).field("master_link_status") != Some("up") {
            return Err(Unready::NotInSync(address.clone()));
        }
    }
    Ok((connection, id))
}
