//! FUNCTION's subcommands, as if the stamp's library were not there.

use futures_util::future::{join, join_all, try_join_all};
use slotway_protocol::{Request, Value, encode, reply};
use slotway_topology::stamp::LIBRARY;

use super::payload::{self, Payload};
use crate::base::fault::{self, Fault, Outcome, Reply, build, bulk, checked, ok, request};
use crate::session::{Groups, Pass, Session, end_change};

const NOT_FOUND: &str = "ERR Library not found";

fn name(library: &Value) -> Option<&[u8]> {
    library.field("library_name")?.as_bytes()
}

pub fn is_stamp(library: &Value) -> bool {
    name(library) == Some(LIBRARY.as_bytes())
}

/// The entries of one group's answer to a FUNCTION LIST.
async fn libraries(cluster: &Groups, group: u16, question: &[u8]) -> Result<Vec<Value>, Fault> {
    match fault::decode(&cluster.ask(&[group], question).await?[0])? {
        Value::Array(libraries) => Ok(libraries),
        _ => Err(Fault::unexpected_reply()),
    }
}

/// Whether a group has the library. One that is running a long script does not say, and is taken to have it if
/// the dashboard writes stamps.
pub(super) async fn exists(cluster: &Groups, group: u16) -> bool {
    match libraries(cluster, group, &request!("FUNCTION", "LIST", "LIBRARYNAME", LIBRARY)).await {
        Ok(found) => found.iter().any(is_stamp),
        Err(_) => cluster.client.thread.process.health.has_group_users(),
    }
}

pub async fn list(cluster: &Groups, request: Request<'_>) -> Outcome {
    let answer = cluster.ask_any(request.bytes()).await?;
    let mut entries = fault::elements(&answer)?;
    entries.retain(|entry| !Value::decode(entry).is_ok_and(|library| is_stamp(&library)));
    fault::array(&entries)
}

pub async fn dump(cluster: &Groups, request: Request<'_>) -> Outcome {
    let answer = checked(cluster.ask_any(request.bytes()).await?)?;
    let payload = reply::string(&answer).and_then(Payload::open).ok_or_else(Fault::unexpected_reply)?;
    bulk(payload.with_stamp(None)?)
}

/// Answers for a group that is running a function, if one is. Their libraries are the same.
pub async fn stats(session: &Session, request: Request<'_>) -> Outcome {
    let (cluster, all) = (&session.groups.in_first_database(), session.routes().all_groups()?);
    let stamps = join_all(all.iter().map(|&group| exists(cluster, group)));
    let (replies, stamps) = join(cluster.ask(&all, request.bytes()), stamps).await;
    let is_idle = |(reply, _): &(Reply, bool)| {
        Value::decode(reply).is_ok_and(|stats| stats.field("running_script").is_none_or(Value::is_null))
    };
    let (reply, has_stamp) = replies?.into_iter().zip(stamps).min_by_key(is_idle).expect("there is a group");
    if !has_stamp {
        return Ok(reply);
    }
    let mut stats = fault::decode(&reply)?;
    for count in ["libraries_count", "functions_count"] {
        if let Some(Value::Integer(count)) =
            ["engines", "LUA", count].into_iter().try_fold(&mut stats, field_mut)
        {
            *count = (*count - 1).max(0);
        }
    }
    session.encode(&stats)
}

/// [`Value::field`], to be changed.
fn field_mut<'a>(value: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    let position = value.pairs().position(|(key, _)| key.as_str() == Some(name))?;
    match value {
        Value::Map(pairs) => Some(&mut pairs[position].1),
        Value::Array(items) => items.get_mut(2 * position + 1),
        _ => None,
    }
}

pub async fn load(cluster: &Groups, request: Request<'_>) -> Outcome {
    if payload::has_reserved_name(request.arg(request.len() - 1)) {
        return Err(Fault::new(format!(
            "ERR the library name '{LIBRARY}' is Slotway's own. Use another name"
        )));
    }
    cluster.change_all(request.bytes()).await
}

pub async fn delete(cluster: &Groups, request: Request<'_>) -> Outcome {
    if request.arg(2) == LIBRARY.as_bytes() {
        return Err(Fault::new(NOT_FOUND));
    }
    cluster.change_all(request.bytes()).await
}

/// Deletes the other libraries one by one, since a full server would refuse to take the stamp back after a flush.
pub async fn flush(cluster: &Groups, request: Request<'_>) -> Outcome {
    let has_mode = request.len() == 3 && (request.arg_is(2, "sync") || request.arg_is(2, "async"));
    if request.len() > 2 && !has_mode {
        // The server refuses it in its own words.
        return cluster.ask_any(request.bytes()).await;
    }
    let change = async |pass: &Pass<'_>, all: &[u16]| {
        let question = request!("FUNCTION", "LIST");
        let listed = try_join_all(all.iter().map(|&group| libraries(cluster, group, &question))).await?;
        let deletions = all.iter().zip(&listed).flat_map(|(&group, libraries)| {
            let names = libraries.iter().filter(|library| !is_stamp(library)).filter_map(name);
            names.map(move |name| (group, request!("FUNCTION", "DELETE", name)))
        });
        let mut outcomes = join_all(deletions.map(async |(group, it)| pass.change(group, &it).await)).await;
        // Another client may have deleted one since it was listed.
        let is_gone = |reply: &Reply| reply[1..].starts_with(NOT_FOUND.as_bytes());
        outcomes.retain(|outcome| !outcome.as_ref().is_ok_and(is_gone));
        if outcomes.is_empty() { ok() } else { end_change(outcomes) }
    };
    cluster.change_each(change).await
}

/// Restores the client's libraries without any stamp among them. Where the payload replaces all libraries, each
/// group's own stamp is put into it, so that the server still does all or nothing.
pub async fn restore(cluster: &Groups, request: Request<'_>) -> Outcome {
    let Some(payload) = Payload::open(request.arg(2)) else {
        // The server refuses it in its own words.
        return cluster.change_all(request.bytes()).await;
    };
    let with_stamp = |code: Option<&[u8]>| {
        let (payload, mut args) = (payload.with_stamp(code)?, request.args().collect::<Vec<_>>());
        args[2] = &payload;
        Ok::<_, Fault>(build(|out| encode::command(out, &args)))
    };
    if request.len() != 4 || !request.arg_is(3, "flush") {
        return cluster.change_all(&with_stamp(None)?).await;
    }
    // If slots move, and so outdate a stamp, before it is written back, this starts again.
    let change = async |pass: &Pass<'_>, all: &[u16]| {
        let question = request!("FUNCTION", "LIST", "LIBRARYNAME", LIBRARY, "WITHCODE");
        let listed = try_join_all(all.iter().map(|&group| libraries(cluster, group, &question))).await?;
        let requests = listed.iter().map(|libraries| {
            let stamp = libraries.iter().find(|library| is_stamp(library));
            with_stamp(stamp.and_then(|stamp| stamp.field("library_code")?.as_bytes()))
        });
        let requests = requests.collect::<Result<Vec<_>, _>>()?;
        end_change(join_all(all.iter().zip(&requests).map(|(&group, it)| pass.change(group, it))).await)
    };
    cluster.change_each(change).await
}
