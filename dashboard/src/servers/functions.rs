//! Copying function libraries between primaries.
//!
//! Unlike scripts, functions are part of a server's data: they are saved and replicated. So the primaries
//! are their store, and the dashboard only carries them to one that lacks them.

use slotway_link::{CallError, Connection};

use crate::Dashboard;
use crate::servers::Contact;

/// How often a copy is repeated because the source changed under it.
const MAX_COPY_ATTEMPTS: usize = 5;

/// All of a server's libraries as one payload. `None` if it has none, or is too old to have any.
async fn dump(connection: &mut Connection) -> Result<Option<Vec<u8>>, CallError> {
    match connection.call(&["FUNCTION", "LIST"]).await {
        Ok(libraries) if libraries.as_array().unwrap_or_default().is_empty() => Ok(None),
        Ok(_) => Ok(connection.call(&["FUNCTION", "DUMP"]).await?.as_bytes().map(<[u8]>::to_vec)),
        Err(CallError::Reply(message)) if message.starts_with("ERR unknown command") => Ok(None),
        Err(error) => Err(error),
    }
}

/// Makes the target's libraries the same as the source's.
///
/// A library that a client loads on both between the dump and the restore would be wiped from the target, so
/// the source is read again until it has not changed.
pub(crate) async fn copy(source: &mut Connection, target: &mut Connection) -> Result<(), CallError> {
    let mut copied = dump(target).await?;
    for _ in 0..MAX_COPY_ATTEMPTS {
        let wanted = dump(source).await?;
        match &wanted {
            _ if wanted == copied => break,
            Some(payload) => target.call(&[b"FUNCTION", &b"RESTORE"[..], payload, b"FLUSH"]).await?,
            None => target.call(&["FUNCTION", "FLUSH"]).await?,
        };
        copied = wanted;
    }
    Ok(())
}

/// Gives a restarted primary that has no functions those of another primary. Returns whether the matter is
/// settled, which it is not while no other primary can be asked.
pub(super) async fn restore_if_lost(
    dashboard: &Dashboard,
    address: &str,
    target: &mut Connection,
) -> Result<bool, CallError> {
    let state = dashboard.cluster.state();
    let primaries = state.topology.groups.iter().map(|group| &group.primary);
    let mut donors: Vec<_> = primaries.filter(|primary| *primary != address).collect();
    let mut settled = donors.is_empty();
    donors.retain(|donor| {
        matches!(dashboard.fleet.observation(donor).contact, Contact::Answering | Contact::Unknown)
    });
    if !donors.is_empty() && dump(target).await?.is_some() {
        return Ok(true);
    }
    for donor in donors {
        match async { dump(&mut dashboard.fleet.connect(donor).await?).await }.await {
            Ok(Some(payload)) => {
                target.call(&[b"FUNCTION", &b"RESTORE"[..], &payload, b"REPLACE"]).await?;
                tracing::info!(server = address, %donor, "restored functions");
                return Ok(true);
            }
            Ok(None) => settled = true,
            Err(error) => tracing::debug!(%donor, %error, "cannot read functions"),
        }
    }
    Ok(settled)
}
