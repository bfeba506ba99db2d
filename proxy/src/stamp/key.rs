//! The stamp as a key, which is how Redis 6.2 holds it.

use std::rc::Rc;

use futures_util::future::{join_all, try_join_all};
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, encode, reply};
use slotway_topology::access::Role;
use slotway_topology::stamp::{DATABASE, KEY};

use crate::backend::{Backends, Effect, LaneSet, Spec, Version};
use crate::client::Session;
use crate::commands::{arguments, groups};
use crate::fault::{Fault, Outcome, build, checked, request};
use crate::placement::destination_database;

/// Runs the command in ARGV while the stamp is out of its way. A full server refuses any transaction, but lets a
/// script that has written once go on writing. The last DEL is for a key of that name that SWAPDB brought along.
const KEEPING_SCRIPT: &str = "\
local stamp = redis.pcall('GET', KEYS[1])
local removed = redis.pcall('DEL', KEYS[1])
if type(removed) == 'table' then return removed end
local reply = redis.pcall(unpack(ARGV))
if type(stamp) == 'string' then redis.call('SET', KEYS[1], stamp) else redis.call('DEL', KEYS[1]) end
return reply";

/// Never exists. Deleting it shows whether a server accepts writes.
const PROBE_SUFFIX: &[u8] = b":probe";

/// Whether a request in the stamp's database needs [`check`]. It errs toward yes.
pub fn may_name(request: &Request<'_>) -> bool {
    request.args().any(|argument| argument == KEY)
}

/// Refuses `keys` of `database` if the stamp is among them.
#[inline]
pub fn check<'a>(database: u8, keys: impl IntoIterator<Item = &'a [u8]>) -> Result<(), Fault> {
    if database == DATABASE && keys.into_iter().any(|key| key == KEY) {
        return Err(Fault::quoting("ERR the key '", KEY, "' is Slotway's own. Use another name"));
    }
    Ok(())
}

/// [`check`] for the keys of a request.
#[inline]
pub fn check_request(database: u8, command: &Command, request: &Request<'_>) -> Result<(), Fault> {
    if database != DATABASE {
        return Ok(());
    }
    check(database, command.keys(request).map(|position| request.arg(position)))
}

/// [`check`] for the key that MOVE or COPY makes in another database.
pub fn check_destination(command: &Command, request: &Request<'_>) -> Result<(), Fault> {
    let key = request.arg(if command.id == CommandId::Move { 1 } else { 2 });
    destination_database(command, request).map_or(Ok(()), |database| check(database, [key]))
}

fn lanes(session: &Session) -> Rc<LaneSet> {
    Backends::shared(&session.worker, Spec { database: DATABASE, role: Role::Control, ..Spec::INITIAL })
}

/// Whether a group has the key.
pub(super) async fn exists(session: &Session, group: u16) -> Result<bool, Fault> {
    let answer = lanes(session).lane(group).call(&request!("EXISTS", KEY), Effect::Read).await?;
    Ok(reply::integer(&checked(answer)?) == Some(1))
}

/// How many of the keys that `groups` have in `database` are stamps.
pub async fn count(session: &Session, groups: &[u16], database: u8) -> Result<i64, Fault> {
    if database != DATABASE {
        return Ok(0);
    }
    let found = try_join_all(groups.iter().map(|&group| exists(session, group))).await?;
    Ok(found.into_iter().map(i64::from).sum())
}

/// Runs FLUSHALL, FLUSHDB or SWAPDB on every group, and leaves each group's key where it is.
pub async fn keep_through(session: &Session, command: &Command, request: Request<'_>) -> Outcome {
    let is_endangered = match command.id {
        CommandId::Flushdb => session.spec.database == DATABASE,
        CommandId::Swapdb => request.args().skip(1).any(|it| arguments::database(it).ok() == Some(DATABASE)),
        _ => true,
    };
    // The server refuses a flush with more arguments, which a script could not even pass on.
    if !is_endangered || request.len() > 3 {
        return groups::change_all(session, request.bytes()).await;
    }
    let (_lease, all) = groups::begin_change(session).await?;
    let needs = try_join_all(all.iter().map(|&group| needs_script(session, group))).await?;
    let args: Vec<&[u8]> =
        [b"EVAL", KEEPING_SCRIPT.as_bytes(), b"1", KEY].into_iter().chain(request.args()).collect();
    let script = build(|out| encode::command(out, &args));
    let calls = all.iter().zip(needs).map(|(&group, needs_script)| match needs_script {
        true => session.call_on(&lanes(session).lane(group), &script, 0, Effect::Script),
        false => {
            session.call_on(&session.lanes_as(Role::Control).lane(group), request.bytes(), 0, Effect::Write)
        }
    });
    groups::end_change(join_all(calls).await)
}

/// Whether a group has the key, or may be given it at any moment.
async fn needs_script(session: &Session, group: u16) -> Result<bool, Fault> {
    let is_old = session.worker.backends.version(group).is_some_and(|version| version < Version::REDIS_7);
    if !is_old {
        return exists(session, group).await;
    }
    // Redis 6.2 lets a script write even when too few replicas are in touch.
    let probe = request!("DEL", [KEY, PROBE_SUFFIX].concat());
    checked(lanes(session).lane(group).call(&probe, Effect::Read).await?).and(Ok(true))
}
