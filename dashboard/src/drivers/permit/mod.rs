//! The one way to delete or overwrite data.
//!
//! Every connection to a data server is [`Guarded`], and refuses whatever could cost data: writes, scripts and
//! REPLICAOF. Only a [`Permit`] can send those, and the functions here are the only ones that make a permit. Each
//! demands proof, read on that same connection, that the data is the cluster's own to change, or else an
//! operator's `Consent` to its loss.

mod guarded;
mod info;
mod stamping;

use slotway_coordination::failover::{Ownership, ProbeResult, Role, ownership};
use slotway_coordination::state::Departure;
use slotway_link::{CallError, Connection, DialError};
use slotway_protocol::Value;
use slotway_topology::Group;

pub(crate) use guarded::{Guarded, is_destructive};

use crate::state::cluster::Cluster;

/// The right to change the data of the server at the other end of one connection.
pub(crate) struct Permit<'a>(&'a mut Guarded);

/// What is left of a [`Permit`] when its connection is taken apart. It is kept with the parts.
pub(crate) struct Receipt(());

impl Receipt {
    /// For a server that is known not to be the cluster's, and so has no stamp to go by.
    pub(crate) fn for_outsider() -> Self {
        Self(())
    }
}

/// Why a server may not be used, in the form of a failed dial: no command that matters was sent.
pub(crate) fn refusal(cause: impl ToString) -> CallError {
    DialError::Failed(std::io::Error::other(cause.to_string())).into()
}

impl<'a> Permit<'a> {
    /// For the server that is listed under `address`, and was just `seen` on this connection. What it holds is its
    /// group's data, or nothing, or was given up.
    pub(crate) async fn as_member(
        cluster: &Cluster,
        connection: &'a mut Guarded,
        address: &str,
        seen: &ProbeResult,
    ) -> Result<Self, CallError> {
        assert_eq!(seen.run_id, connection.run_id, "the proof must come from the same process");
        cluster.term.confirm().await;
        require_member(cluster, address, seen).await?;
        Ok(Self(connection))
    }

    /// For the keys of a group's working primary. Its stamp must be the current one, so that the server agrees
    /// with the store on which slots are its own, and on which jobs may have left copies there. `stamping` gives
    /// a stamp that has just changed the time to get there.
    pub(crate) async fn as_primary(
        cluster: &Cluster,
        connection: &'a mut Guarded,
        group: &Group,
        stamping: impl Future,
    ) -> Result<Self, CallError> {
        let earlier = cluster.state();
        stamping.await;
        let seen = require_primary(cluster, connection, group).await?;
        if !seen.stamp.stamp().is_some_and(|stamp| earlier.is_caught_up(group, stamp)) {
            return Err(refusal("its stamp is not up to date"));
        }
        Ok(Self(connection))
    }

    /// For a server that is joining, and has no keys.
    pub(crate) async fn as_newcomer(connection: &'a mut Guarded) -> Result<Self, CallError> {
        let (_, seen) = connection.examine().await?;
        if seen.is_loading || seen.keys > 0 {
            return Err(refusal("it holds data"));
        }
        Ok(Self(connection))
    }

    /// For a server that has left the cluster, and is to lose Slotway's marks. It may have lost some already.
    pub(crate) async fn as_leaver(
        cluster: &Cluster,
        connection: &'a mut Guarded,
        address: &str,
        Departure { group, record, .. }: &Departure,
    ) -> Result<Self, CallError> {
        let (_, seen) = connection.examine().await?;
        cluster.freshness.require_current().await.map_err(refusal)?;
        let topology = &cluster.state().topology;
        match ownership(&topology.cluster_id, group, record, address, &seen) {
            _ if topology.group_of_server(address).is_some() => Err(refusal("it has joined a group again")),
            _ if seen.is_loading => Err(refusal("it is loading its data")),
            Ownership::Quarantined(_) => {
                Err(refusal(format!("it holds {}", seen.stamp.owner(&topology.cluster_id))))
            }
            _ => Ok(Self(connection)),
        }
    }

    /// [`Connection::call`].
    pub(crate) async fn call<A: AsRef<[u8]>>(&mut self, args: &[A]) -> Result<Value, CallError> {
        self.connection().call(args).await
    }

    /// [`Connection::pipeline`].
    pub(crate) async fn pipeline<C: AsRef<[A]>, A: AsRef<[u8]>>(
        &mut self,
        commands: &[C],
    ) -> Result<Vec<Value>, CallError> {
        self.connection().pipeline(commands).await
    }

    /// For a job, which does its own pipelining on the connection from here on.
    pub(crate) fn into_receipt(self) -> Receipt {
        Receipt(())
    }

    /// The connection, for what takes no permit.
    pub(crate) fn guarded(&mut self) -> &mut Guarded {
        self.0
    }

    fn connection(&mut self) -> &mut Connection {
        &mut self.0.connection
    }
}

/// Fails unless the group's working primary is at the other end.
pub(crate) async fn require_primary(
    cluster: &Cluster,
    connection: &mut Guarded,
    group: &Group,
) -> Result<ProbeResult, CallError> {
    let (_, seen) = connection.examine().await?;
    require_member(cluster, &group.primary, &seen).await?;
    if !cluster.state().record(group.id).clears(&seen) || seen.role != Role::Primary {
        return Err(refusal("it is not the group's working primary"));
    }
    Ok(seen)
}

/// Fails unless the store is current, and the server that it lists under `address` is not in quarantine.
pub(crate) async fn require_member(
    cluster: &Cluster,
    address: &str,
    seen: &ProbeResult,
) -> Result<(), CallError> {
    notice_newer_stamp(cluster, address, seen);
    cluster.freshness.require_current().await.map_err(refusal)?;
    match cluster.state().ownership(address, seen) {
        None => Err(refusal("it is no longer part of the cluster")),
        _ if seen.is_loading => Err(refusal("it is loading its data")),
        Some(Ownership::Quarantined(_)) => Err(refusal("it is in quarantine")),
        Some(_) => Ok(()),
    }
}

/// Stops every change if the server's stamp is newer than the store.
pub(crate) fn notice_newer_stamp(cluster: &Cluster, address: &str, seen: &ProbeResult) {
    let state = cluster.state();
    if let Some(stamp) = seen.stamp.stamp().filter(|stamp| state.is_behind(stamp)) {
        cluster.freshness.fall_behind(format!(
            "the stamp on {address} shows a change to group {} in epoch {}, which the store, at epoch {}, \
             does not know of",
            stamp.group.name, stamp.epoch, state.topology.epoch
        ));
    }
}
