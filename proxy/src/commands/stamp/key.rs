//! The stamp as a key, which is how Redis 6.2 holds it.

use std::rc::Rc;

use futures_util::future::{join_all, try_join_all};
use slotway_coordination::commit::{RECORDS_DATABASE, RECORDS_KEY};
use slotway_coordination::proxy::Slots;
use slotway_protocol::command::{Command, CommandId};
use slotway_protocol::{Request, encode, reply};
use slotway_topology::stamp::{DATABASE, KEY};

use crate::backend::{ConnectionSet, Spec};
use crate::base::arguments;
use crate::base::effect::Effect;
use crate::base::fault::{self, Fault, Outcome, build, checked, request};
use crate::base::version::Version;
use crate::locks::journal_key;
use crate::session::{Groups, Needs, Pass, end_change};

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

fn connections(cluster: &Groups) -> Rc<ConnectionSet> {
    cluster.backends.shared(Spec { database: DATABASE, ..Spec::CONTROL })
}

/// Whether a group has the key.
pub(super) async fn exists(cluster: &Groups, group: u16) -> Result<bool, Fault> {
    let answer = connections(cluster).to(group).call(&request!("EXISTS", KEY), Effect::Read).await?;
    Ok(reply::integer(&checked(answer)?) == Some(1))
}

/// How many of the keys that `groups` have in `database` are stamps, or the records of the transaction that asks.
pub async fn count(cluster: &Groups, groups: &[u16], database: u8) -> Result<i64, Fault> {
    if let Some(work) = cluster.work.as_ref().filter(|_| database == RECORDS_DATABASE) {
        let found = cluster
            .in_first_database()
            .ask(groups, &request!("EXISTS", RECORDS_KEY, journal_key(&work.id)))
            .await?;
        return Ok(fault::integers(&found)?.into_iter().sum());
    }
    if database != DATABASE {
        return Ok(0);
    }
    let found = try_join_all(groups.iter().map(|&group| exists(cluster, group))).await?;
    Ok(found.into_iter().map(i64::from).sum())
}

/// Runs FLUSHALL, FLUSHDB or SWAPDB on every group, and leaves each group's key where it is.
pub async fn keep_through(cluster: &Groups, command: &Command, request: Request<'_>) -> Outcome {
    let routes = cluster.gate.snapshot();
    // A server refuses a flush with more arguments.
    let is_across_groups = cluster.is_atomic(&routes) && routes.topology.groups.len() > 1;
    if (is_across_groups || cluster.work.is_some()) && request.len() <= 3 {
        return Box::pin(run_atomically(cluster, request)).await;
    }
    let is_endangered = match command.id {
        CommandId::Flushdb => cluster.spec.database == DATABASE,
        CommandId::Swapdb => request.args().skip(1).any(|it| arguments::database(it).ok() == Some(DATABASE)),
        _ => true,
    };
    // The server refuses a flush with more arguments, which a script could not even pass on.
    if !is_endangered || request.len() > 3 {
        return cluster.change_all(request.bytes()).await;
    }
    let args: Vec<&[u8]> =
        [b"EVAL", KEEPING_SCRIPT.as_bytes(), b"1", KEY].into_iter().chain(request.args()).collect();
    let script = build(|out| encode::command(out, &args));
    let change = async |pass: &Pass<'_>, all: &[u16]| {
        let needs = try_join_all(all.iter().map(|&group| needs_script(cluster, group))).await?;
        let calls = all.iter().zip(needs).map(async |(&group, needs_script)| match needs_script {
            true => pass.call_on(&connections(cluster).to(group), &script, 0, Effect::Script).await,
            false => pass.change(group, request.bytes()).await,
        });
        end_change(join_all(calls).await)
    };
    cluster.change_each(change).await
}

async fn run_atomically(cluster: &Groups, request: Request<'_>) -> Outcome {
    let run = async |pass: &Pass<'_>| {
        let calls =
            pass.routes.all_groups()?.into_iter().map(|group| pass.on(group, request.bytes().to_vec()));
        end_change(pass.write(calls.collect()).await?)
    };
    // Every slot would be closed while it waited for a group that does not answer.
    if cluster.work.is_none() {
        let all = cluster.gate.routes().all_groups()?;
        try_join_all(all.into_iter().map(|group| check_ready(cluster, group))).await?;
    }
    cluster
        .run_locked(Needs { effect: Effect::Write, memory: false, growth: false }, |_| Slots::All, run)
        .await
}

/// Whether a group has the key, or may be given it at any moment.
async fn needs_script(cluster: &Groups, group: u16) -> Result<bool, Fault> {
    if is_old(cluster, group) {
        check_ready(cluster, group).await.and(Ok(true))
    } else {
        exists(cluster, group).await
    }
}

fn is_old(cluster: &Groups, group: u16) -> bool {
    cluster.backends.version(group).is_some_and(|version| version < Version::REDIS_7)
}

/// Redis 6.2 lets a script write even when too few replicas are in touch, so there this is a write.
async fn check_ready(cluster: &Groups, group: u16) -> Result<(), Fault> {
    let probe =
        if is_old(cluster, group) { request!("DEL", [KEY, PROBE_SUFFIX].concat()) } else { request!("PING") };
    checked(connections(cluster).to(group).call(&probe, Effect::Read).await?).map(drop)
}
