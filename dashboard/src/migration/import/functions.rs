//! Importing function libraries. They go as source code, which every version reads.

use std::collections::BTreeMap;

use slotway_protocol::Value;

use super::Origin;
use crate::migration::part::Attempt;
use crate::migration::setback::{Outcome, Setback};
use crate::migration::wire::{Endpoint, Wire};

/// Loads the origin's libraries on every group. One that differs there is a conflict, unless `replace`.
pub(super) async fn copy(attempt: &Attempt<'_>, origin: &Origin, replace: bool) -> Outcome<()> {
    let wanted = libraries(&mut Endpoint::Outside(attempt.part.dashboard, origin).connect().await?).await?;
    for group in attempt.groups.iter().filter(|_| !wanted.is_empty()) {
        let mut wire = Endpoint::Primary(attempt.part.dashboard, group).connect().await?;
        let present = libraries(&mut wire).await?;
        for (name, code) in wanted.iter().filter(|(name, code)| present.get(*name) != Some(code)) {
            if present.contains_key(name) && !replace {
                return Err(Setback::Stop(format!(
                    "another library called \"{}\" exists already: delete it, or cancel and import with --replace",
                    name.escape_ascii()
                )));
            }
            wire.call(&[b"FUNCTION", b"LOAD", b"REPLACE", code]).await?;
        }
    }
    Ok(())
}

/// Each library's code, by name.
async fn libraries(wire: &mut Wire) -> Outcome<BTreeMap<Vec<u8>, Vec<u8>>> {
    let listed = match wire.call(&[b"FUNCTION", b"LIST", b"WITHCODE"]).await {
        Err(Setback::Stop(cause)) if cause.contains("ERR unknown command") => Value::Null,
        listed => listed?,
    };
    let text = |library: &Value, field| Some(library.field(field)?.as_bytes()?.to_vec());
    let libraries = listed.as_array().unwrap_or_default().iter();
    Ok(libraries
        .filter_map(|library| text(library, "library_name").zip(text(library, "library_code")))
        .collect())
}
