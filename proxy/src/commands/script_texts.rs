//! Gets hold of the text of a script or function, from which the proxy decides where it runs.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use hashbrown::HashMap;
use slotway_protocol::command::Command;
use slotway_protocol::{Request, Value};
use slotway_script::{digest, parse_digest};
use slotway_topology::Blob;

use super::stamp;
use crate::base::fault::{self, Fault, request};
use crate::base::threads::compute;
use crate::peers::Question;
use crate::routing::venues::{has_source, is_function};
use crate::scripting::KnownScript;
use crate::session::Session;

/// Analysing takes about as long as reading this many times the text.
const ANALYSIS_COST: usize = 16;

/// The script or library that a request names, or the error that Redis gives for one that it lacks.
pub async fn find(
    session: &Session,
    command: &Command,
    request: Request<'_>,
) -> Result<Arc<KnownScript>, Fault> {
    if let Some(script) = session.caches.venues.find(&session.client.thread, command, &request) {
        return Ok(script);
    }
    if has_source(command) {
        return Ok(learn(session, request.arg(1)).await);
    }
    if is_function(command) {
        let library = list_functions(session).await?.remove(&request.arg(1).to_ascii_lowercase());
        return library.ok_or_else(|| Fault::new("ERR Function not found"));
    }
    find_by_digest(session, request.arg(1))
        .await
        .ok_or_else(|| Fault::new("NOSCRIPT No matching script. Please use EVAL."))
}

pub(super) async fn learn(session: &Session, source: &[u8]) -> Arc<KnownScript> {
    let known = &session.process().scripts;
    let script = match known.get(&digest(source)) {
        Some(script) => script,
        None => known.add(analyse(source).await),
    };
    session.caches.venues.add(script.clone());
    script
}

async fn analyse(source: &[u8]) -> Arc<KnownScript> {
    let source = source.to_vec();
    compute(source.len() * ANALYSIS_COST, move || KnownScript::new(&source)).await
}

/// A script that came through another proxy is known to that, and a moment later to the dashboard.
pub(super) async fn find_by_digest(session: &Session, name: &[u8]) -> Option<Arc<KnownScript>> {
    let wanted = parse_digest(name)?;
    if let Some(script) = session.process().scripts.get(&wanted) {
        session.caches.venues.add(script.clone());
        return Some(script);
    }
    let sha1 = String::from_utf8_lossy(&wanted).into_owned();
    let from_proxy = async {
        Some(session.listeners.peers.find::<Blob>(Question::FindScript { sha1: sha1.clone() }).await.ok()??.0)
    };
    let source = tokio::select! {
        Some(source) = from_proxy => source,
        Some(source) = session.dashboard.find_script(sha1.clone()) => source,
        else => return None,
    };
    Some(learn(session, &source).await).filter(|script| script.digest == wanted)
}

async fn list_functions(session: &Session) -> Result<HashMap<Vec<u8>, Arc<KnownScript>>, Fault> {
    let (version, venues) =
        (session.process().scripts.functions_version.load(Ordering::Relaxed), &session.caches.venues);
    let listed = fault::decode(&session.groups.ask_any(&request!("FUNCTION", "LIST", "WITHCODE")).await?)?;
    let mut functions = HashMap::new();
    for library in listed.as_array().unwrap_or_default().iter().filter(|it| !stamp::library::is_stamp(it)) {
        let source =
            library.field("library_code").and_then(Value::as_bytes).ok_or_else(Fault::unexpected_reply)?;
        let known = match venues.library(source) {
            Some(known) => known,
            None => analyse(source).await,
        };
        let described = library.field("functions").and_then(Value::as_array).unwrap_or_default();
        let names = described.iter().filter_map(|function| function.field("name")?.as_bytes());
        functions.extend(names.map(|name| (name.to_ascii_lowercase(), known.clone())));
    }
    venues.set_functions(&session.client.thread, version, functions.clone());
    Ok(functions)
}

/// Has every proxy list the functions again before it calls one.
pub(super) async fn announce_functions(session: &Session) {
    session.process().scripts.functions_version.fetch_add(1, Ordering::Relaxed);
    session.listeners.peers.ask::<u64>(Question::FunctionsChanged).await;
}
