//! Copying function libraries between primaries.
//!
//! Unlike scripts, functions are part of a server's data: they are saved and replicated. So the primaries
//! are their store, and the dashboard only carries them to one that lacks them. They go one by one, as source
//! code, so that the stamp stays behind.

use std::collections::BTreeMap;

use slotway_link::CallError;
use slotway_protocol::Value;
use slotway_topology::stamp;

use super::{Contact, Servers};
use crate::drivers::permit::{Guarded, Permit};

/// How often a copy is repeated because the source changed under it.
const MAX_COPY_ATTEMPTS: usize = 5;

/// Each library's code, by name.
pub(crate) type Libraries = BTreeMap<Vec<u8>, Vec<u8>>;

/// The users' libraries on a server that has been examined.
pub(crate) async fn libraries(connection: &mut Guarded) -> Result<Libraries, CallError> {
    if !connection.has_functions() {
        return Ok(Libraries::new());
    }
    Ok(libraries_in(&connection.call(&["FUNCTION", "LIST", "WITHCODE"]).await?))
}

/// From the reply to FUNCTION LIST WITHCODE. A stamp says whose the server's own data is, and so is left out.
pub(crate) fn libraries_in(listed: &Value) -> Libraries {
    let text = |library: &Value, field| Some(library.field(field)?.as_bytes()?.to_vec());
    let all = listed.as_array().unwrap_or_default().iter();
    let all = all.filter_map(|library| text(library, "library_name").zip(text(library, "library_code")));
    all.filter(|(name, _)| name != stamp::LIBRARY.as_bytes()).collect()
}

/// Makes the libraries of a server that is joining the same as the source's. It brought none of its own.
///
/// A library that a client loads on both meanwhile would be deleted from the target, so the source is read again
/// until it has not changed.
pub(crate) async fn copy(source: &mut Guarded, target: &mut Permit<'_>) -> Result<(), CallError> {
    for _ in 0..MAX_COPY_ATTEMPTS {
        let (present, wanted) = (libraries(target.guarded()).await?, libraries(source).await?);
        if present == wanted {
            break;
        }
        for name in present.keys().filter(|name| !wanted.contains_key(*name)) {
            target.call(&[b"FUNCTION", &b"DELETE"[..], name]).await?;
        }
        for (_, code) in wanted.iter().filter(|(name, code)| present.get(*name) != Some(code)) {
            target.call(&[b"FUNCTION", &b"LOAD"[..], b"REPLACE", code]).await?;
        }
    }
    Ok(())
}

/// Gives a restarted primary that has no functions those of another primary. Returns whether the matter is
/// settled, which it is not while no other primary can be asked.
pub(super) async fn restore_if_lost(
    servers: &Servers,
    address: &str,
    target: &mut Permit<'_>,
) -> Result<bool, CallError> {
    let state = servers.cluster.state();
    let primaries = state.topology.groups.iter().map(|group| &group.primary);
    let mut donors: Vec<_> = primaries.filter(|primary| *primary != address).collect();
    let mut settled = donors.is_empty();
    donors
        .retain(|donor| matches!(servers.observation(donor).contact, Contact::Answering | Contact::Unknown));
    if !donors.is_empty() && !libraries(target.guarded()).await?.is_empty() {
        return Ok(true);
    }
    for donor in donors {
        match async { libraries(&mut servers.connect(donor).await?).await }.await {
            Ok(libraries) if libraries.is_empty() => settled = true,
            Ok(libraries) => {
                for code in libraries.values() {
                    target.call(&[b"FUNCTION", &b"LOAD"[..], b"REPLACE", code]).await?;
                }
                tracing::info!(server = address, %donor, "restored functions");
                return Ok(true);
            }
            Err(error) => tracing::debug!(%donor, %error, "cannot read functions"),
        }
    }
    Ok(settled)
}
